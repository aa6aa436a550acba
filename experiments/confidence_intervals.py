"""Shinotsuka et al.'s simulation of two equal peaks: when they are told apart, and how well they are known.

It draws the map of P(K = 2), sets the reconstructed formula beside our sampler's deviations, and refits the
formula's constants from those deviations.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import curve_fit

import torchspec as ts
from experiments.banks import pseudo_voigt
from torchspec.bayes.config import read_config
from torchspec.fitting.errors.formula import expected_errors

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "sample_shinotsuka.toml"
X, FWHM = np.linspace(0, 3, 301), 0.2
PAPER = {
    "height": (0.355, -5.756, -0.540),
    "position": (0.324, -3.271, -0.216),
    "fwhm": (0.504, -3.158, -0.760),
    "mixing": (1.708, -4.626, -1.394),
}
# What each deviation is divided by. A full width's, over the full width, is the half width's over itself.
UNITS = {"height": 1.0, "position": FWHM / 2, "fwhm": FWHM, "mixing": 1.0}
SNR = (0.2, 1, 2, 5, 10, 20, 50, 100, 500)
APART = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 8)  # in half widths


def formula(apart, B, C, E):
    return B * (((apart - E) / 2.5) ** C + 1)


def simulate(snr, apart, sweeps, rng):
    """P(K = 2), whether that count's runs agree, and its scaled deviations, each (len(apart),)."""
    offsets = np.asarray(apart)[:, None] * FWHM / 4
    y = sum(pseudo_voigt(X, 1.0, 1.5 + side * offsets, FWHM, 0.5) for side in (-1, 1))
    y = y + rng.standard_normal(y.shape) / snr
    config = read_config(CONFIG)
    config["ladder"]["replicas"] = 32 if snr <= 20 else 44 if snr <= 100 else 64
    keywords = {
        "background": "none",
        "noise": 1 / snr,
        "config": config,
        "sweeps": sweeps,
        "drop_minority": True,
    }
    one, two = (ts.sample(X, y, peaks=count, **keywords) for count in (1, 2))
    chance = torch.sigmoid(one.free_energy - two.free_energy)[:, 0].numpy()
    scaled = {name: getattr(two, f"{name}_std").mean(-1).numpy() / unit for name, unit in UNITS.items()}
    return chance, two.r_hat[:, 0].numpy() < 1.1, scaled


def refit(apart, values, start):
    """B, C and E by least squares on the logarithm, as in the paper's Appendix D."""
    bounds = ([0, -20, -10], [100, 0, apart.min() * 0.999])
    return curve_fit(lambda *v: np.log(formula(*v)), apart, np.log(values), start, bounds=bounds)[0]


def compare(snr, apart, usable, scaled):
    """Prints the constants and the ratios. Returns, for each parameter, the points and our constants."""
    print("\nConstants, ours (paper), and the sampler's deviation over the formula's: median (10% to 90%)")
    found = {}
    for name, paper in PAPER.items():
        where = usable & (snr >= (20 if name == "mixing" else 5))
        values = (scaled[name] * snr)[where]
        ours = refit(apart[where], values, (1.0, -3.0, 0.0))
        expected = getattr(expected_errors(snr[where], FWHM, apart[where] * FWHM / 2), name).numpy()
        low, middle, high = np.percentile(scaled[name][where] * UNITS[name] / expected, [10, 50, 90])
        constants = "  ".join(
            f"{key} {a:7.3f} ({b:6.3f})" for key, a, b in zip("BCE", ours, paper, strict=True)
        )
        print(f"  {name:9}{constants}   {middle:.2f} ({low:.2f} to {high:.2f}) on {where.sum()} spectra")
        found[name] = where, ours, middle
    return found


def draw(folder, snr, apart, chance, scaled, found):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(chance.T, origin="lower", vmin=0, vmax=1, aspect="auto"), label="P(K = 2)")
    for (column, row), value in np.ndenumerate(chance):
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color="k" if value > 0.6 else "w")
    axes.set_xticks(range(len(snr)), [f"{value:g}" for value in snr[:, 0]])
    axes.set_yticks(range(apart.shape[1]), [f"{value:g}" for value in apart[0]])
    axes.set(xlabel="Signal-to-noise ratio", ylabel="Separation in half widths")
    figure.savefig(folder / "confidence_map.png", dpi=90)

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    line = np.linspace(1, apart.max(), 200)
    for axes, (name, (where, ours, _)) in zip(figure.subplots(2, 2).flat, found.items(), strict=True):
        dots = axes.scatter(
            apart[where], (scaled[name] * snr)[where], 14, snr[where], norm=LogNorm(5, snr.max())
        )
        axes.semilogy(line, formula(line, *PAPER[name]), "k", label="the paper's constants")
        axes.semilogy(line, formula(line, *ours), "C3--", label="refitted")
        axes.set(title=name, xlabel="Separation in half widths", ylabel="Scaled deviation × signal-to-noise")
    axes.legend()
    figure.colorbar(dots, ax=figure.axes, label="Signal-to-noise ratio")
    figure.savefig(folder / "confidence_formula.png", dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse grid and short runs")
    parser.add_argument("--sweeps", type=int, default=3000, help="the paper has 80,000")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("experiments/output"))
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    ratios, gaps = ((0.2, 50), (0.25, 1.5, 2, 3, 5)) if options.quick else (SNR, APART)
    sweeps, rng = 900 if options.quick else options.sweeps, np.random.default_rng(options.seed)
    print("P(K = 2), with the separation in half widths across and the signal-to-noise ratio down")
    print(" " * 6 + "".join(f"{gap:6g}" for gap in gaps))
    rows = []
    for ratio in ratios:
        rows.append(simulate(ratio, gaps, sweeps, rng))
        print(f"{ratio:6g}" + "".join(f"{value:6.2f}" for value in rows[-1][0]), flush=True)
    print("The paper: undecided below a ratio of 0.5; above it, one peak when close and two when apart.")
    chance, agreed = (np.array([row[index] for row in rows]) for index in (0, 1))
    scaled = {name: np.array([row[2][name] for row in rows]) for name in UNITS}
    snr, apart = np.meshgrid(np.array(ratios, float), gaps, indexing="ij")
    resolved = (chance > 0.99) & (apart >= 1)
    print(f"Of {resolved.sum()} resolved spectra, {(resolved & ~agreed).sum()} are left out for R-hat > 1.1.")
    found = compare(snr, apart, resolved & agreed, scaled)
    draw(options.output, snr, apart, chance, scaled, found)
    return chance, {name: middle for name, (_, _, middle) in found.items()}


if __name__ == "__main__":
    main()
