"""Series with known truth: the count of components, their labels, and how often the error bars hold.

python -m experiments.series [--seeds 4] [--speed] [--depth] [--flake] [--data FOLDER]
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import voigt_profile

import torchspec as ts
from experiments import banks

X = np.linspace(280, 296, 161)
SCENES = (
    "drift",
    "jumps",
    "mover",
    "conversion",
    "drifting_conversion",
    "overlap",
    "weak",
    "flash",
    "breathing",
)


@dataclass
class Series:
    """Spectra `y` (B, N) on `X`, and the true parameters (B, K) of lines that ascend in position."""

    y: np.ndarray
    height: np.ndarray
    position: np.ndarray
    fwhm: np.ndarray
    mixing: np.ndarray
    area = banks.Bank.area


def simulate(scene, noise=15.0, seed=0, size=40, x=X):
    """Lines about 1 eV wide and up to 1,000 high, on a Shirley step."""
    rng, t, one = np.random.default_rng(seed), np.linspace(0, 1, size), np.ones(size)
    fading = np.clip(1.6 - 2.2 * t, 0, 1)
    jumps = rng.choice([-2.0, 0.0, 1.7], size) + rng.normal(0, 0.2, size)
    lines = {
        "drift": [(900, 284.5 + 3 * t, 1.0), (500, 286 + 3 * t, 1.1), (300, 288.5 + 3 * t, 1.2)],
        "jumps": [(700, 286 + jumps, 1.0), (800, 289 + jumps, 1.0)],
        "mover": [(600, 284, 1.0), (800, 286 + 5 * t, 1.1), (400, 293, 1.0)],
        "conversion": [(1000 * fading, 286, 1.0), (900 * (1 - fading), 287.3, 1.1), (300, 291, 1.2)],
        "drifting_conversion": [(1000 * fading, 285 + 2 * t, 1.0), (900 * (1 - fading), 287 + 2 * t, 1.2)],
        "overlap": [(900 - 700 * t, 287, 1.1), (200 + 700 * t, 287.8, 1.1)],
        # About two standard errors high in each spectrum.
        "weak": [(30 * noise, 285.5 + t, 1.0), (0.75 * noise, 290 + t, 1.2)],
        "flash": [(1000, 286, 1.0), (8 * noise * (np.arange(size) == size // 3), 290, 1.0)],
        "breathing": [(800, 286, 0.8 + 0.8 * t), (500, 289, 1.5 - 0.5 * t)],
    }[scene]
    height, position, fwhm = (
        np.stack([value * one for value in column], 1) for column in zip(*lines, strict=True)
    )
    position = position + rng.uniform(-0.3, 0.3)
    mixing = rng.uniform(0.15, 0.45, len(lines)) * np.ones_like(height)
    peaks = banks.pseudo_voigt(x, *(values[..., None] for values in (height, position, fwhm, mixing))).sum(1)
    clean = banks.on_shirley(x, peaks, 300, 60)
    return Series(clean + noise * rng.standard_normal(clean.shape), height, position, fwhm, mixing)


def pulls(result, truth, name):
    """The errors in units of their error bars, where there is one."""
    values = (getattr(result, name).numpy() - getattr(truth, name)) / getattr(result, f"{name}_std").numpy()
    return values[np.isfinite(values)]


def mislabelled(result, truth):
    """The spectra in which a line that is truly there lies nearer to another's place, or is missed."""
    distance = np.abs(result.position.numpy()[:, :, None] - truth.position[:, None])
    elsewhere = distance.argmin(-1) != np.arange(distance.shape[1])
    lost = ~result.present.numpy() & (truth.height > 8 * result.height_std.numpy())
    return ((elsewhere & (truth.height > 0)) | lost).any(-1)


def accuracy(scenes, noises, seeds, size, shared):
    print(f"shared={shared}; within 2 standard errors (95.4% is honest)")
    print(
        f"{'scene':20}{'right count':>12}{'mislabelled':>13}{'area':>8}"
        f"{'position':>10}{'fwhm':>8}{'good':>8}{'s':>6}"
    )
    for scene in scenes:
        runs, started = [], time.process_time()
        for noise in noises:
            for seed in range(seeds):
                truth = simulate(scene, noise, 1000 * seed + int(noise), size)
                runs.append((ts.fit(X, truth.y, series=True, shared=shared), truth))
        seconds = (time.process_time() - started) / len(runs)
        right = [(result, truth) for result, truth in runs if result.area.shape == truth.area.shape]
        row = f"{scene:20}{f'{len(right)}/{len(runs)}':>12}"
        if right:
            row += f"{f'{sum(mislabelled(*run).sum() for run in right)}/{size * len(right)}':>13}"
            for name, width in (("area", 8), ("position", 10), ("fwhm", 8)):
                row += (
                    f"{np.mean(np.abs(np.concatenate([pulls(*run, name) for run in right])) < 2):{width}.1%}"
                )
            row += f"{np.mean([(result.status == 0).double().mean() for result, _ in right]):8.1%}"
        print(f"{row}{seconds:6.1f}", flush=True)


def depth_profile(seed, size=30):
    """Three overlapping states of O 1s that change smoothly, with a Voigt shape and a tail that no fit has.

    Returns the spectra, and each state's true share (B, 3).
    """
    rng, x, t = np.random.default_rng(seed), np.linspace(525, 538, 131), np.linspace(0, 1, size)[:, None]
    fwhm = rng.uniform(1.1, 1.4)
    position = 529.8 + fwhm * np.cumsum([0, *rng.uniform(0.8, 1.2, 2)]) + 0.2 * t
    rising = 1 / (1 + np.exp(-(t - rng.uniform(0.3, 0.6)) / 0.15))
    area = np.hstack([0.1 + rising, 0.9 - 0.6 * rising, 0.6 * np.exp(-3 * t)])
    lines = voigt_profile(x - position[..., None], 0.37 * fwhm, 0.12 * fwhm)
    lines = 0.85 * lines + 0.15 * lfilter([0.15], [1, -0.85], lines)
    peaks = (area[..., None] * lines).sum(1)
    expected = 10 ** rng.uniform(3.5, 5.5) * (0.15 + peaks + 0.005 * peaks.cumsum(-1))
    return ts.Spectra(x, rng.poisson(expected), "O 1s"), area / area.sum(-1, keepdims=True)


def depth(seeds):
    print("A smooth depth profile. Errors of the shares are in points; a step is between neighbours.")
    print(f"{'seed':>5}{'lines':>7}{'error':>8}{'step':>7}{'in 2 total errors':>19}{'good':>7}")
    for seed in range(seeds):
        spectra, share = depth_profile(seed)
        result = ts.fit(spectra, series=True)
        row = f"{seed:5}{result.area.shape[1]:7}"
        if result.area.shape == share.shape:
            found, std = (values.numpy() for values in result.fractions(errors="total"))
            error = 100 * (found - share)
            row += f"{np.abs(error).max():8.1f}{np.abs(np.diff(error, axis=0)).max():7.1f}"
            row += f"{np.mean(np.abs(error) < 200 * std):19.0%}{np.mean(result.status.numpy() == 0):7.0%}"
        print(row, flush=True)


FLAKE_BANDS = (1583.0, 2680.0)


def flake_map(seed, side=14, points=500):
    """Two bands on a round flake. The bare substrate glows, more in one corner, and has a hump of its own.

    Returns the spectra, and which of them show the flake.
    """
    rng, x = np.random.default_rng(seed), np.linspace(1200, 2900, points)
    across, down = (v.reshape(-1, 1) for v in np.meshgrid(*[np.linspace(-1, 1, side)] * 2))
    on_flake = np.hypot(across - 0.2, down) < 0.6
    bands = sum(
        height / (1 + (2 * (x - position - rng.normal(0, 1.5, across.shape)) / fwhm) ** 2)
        for height, position, fwhm in zip((500, 1100), FLAKE_BANDS, (16, 32), strict=True)
    )
    glow = (1.2 + across * down) * 500 * np.exp(-(((x - rng.uniform(1800, 2800)) / 600) ** 2))
    hump = rng.uniform(40, 120) * np.exp(-(((x - rng.uniform(1500, 1650)) / 250) ** 2))
    expected = 200 + np.where(on_flake, bands * rng.uniform(0.7, 1.3, across.shape) + 0.2 * glow, glow + hump)
    return ts.Spectra(x, rng.poisson(expected), axis="shift"), on_flake[:, 0]


def flake(seeds):
    print("A flake's map with two bands. The target: each is present on under 2% of the bare substrate.")
    for seed in range(seeds):
        spectra, on_flake = flake_map(seed)
        result = ts.fit(spectra, series=True)
        present, good = result.present.numpy(), np.mean(result.status.numpy() == 0)
        print(
            f"seed {seed}: bands at {result.position.nanmean(0).numpy().round()}, present on "
            f"{present[on_flake].mean(0).round(3)} of the flake and {present[~on_flake].mean(0).round(3)} "
            f"of the substrate; {good:.0%} good",
            flush=True,
        )


def speed(size):
    """The cost of a spectrum once the components are known, beside a fit from known start values."""
    from torchspec.fitting.series import find_components

    bank = banks.known_bank(size)

    def seconds(**keywords):
        ts.fit(bank.x, bank.y[:8], **keywords)
        started = time.process_time()
        ts.fit(bank.x, bank.y, **keywords)
        return time.process_time() - started

    for label, keywords in (("defaults", {}), ("Shirley, uniform noise", banks.PAPER_MODEL)):
        components = find_components(bank.x, bank.y[:60], peaks=3, **keywords)
        own, peer = seconds(series=components, **keywords), seconds(start=banks.known_start(), **keywords)
        print(f"{label}: {1e6 * own / size:.0f} µs a spectrum, {own / peer:.1f} times a known-model fit")


def measured(folder, output):
    import matplotlib.pyplot as plt

    frames = np.load(folder / "series" / "als_time_resolved.npy")
    scans = [ts.read(path)[0] for path in sorted((folder / "series" / "GaN_O1s").iterdir())]
    gold = np.load(folder.parent / "measured" / "series" / "au4f_time_resolved.npz")
    results = {
        "Au 4f": ts.fit(gold["x"], gold["y"], series=True),
        "ALS": ts.fit(np.arange(frames.shape[1]), frames, series=True),
        "GaN O 1s": ts.fit(scans, series=True, axis="kinetic"),
        "GaN O 1s, read as binding": ts.fit(scans, series=True),
    }
    for region in ts.read(folder / "vamas" / "kratos_ARXPS_map.vms"):
        results[f"ARXPS {region.name}"] = ts.fit(region, series=True)
    figure, rows = plt.subplots(len(results), 5, figsize=(22, 3.2 * len(results)), layout="tight")
    for panels, (label, result) in zip(rows, results.items(), strict=True):
        print(f"{label}: lines at {result.position.nanmean(0).numpy().round(2)}; {result}")
        for panel, row in zip(panels, (1, -1), strict=False):
            ground = result.background()[row]
            panel.plot(result.x, result.y[row], "k.", result.x, ground, "gray", markersize=2)
            panel.plot(result.x, (result.components()[row] + ground).T)
            panel.plot(result.x, result.curve()[row], "k", linewidth=0.5)
            panel.set_title(label)
        for panel, name in zip(panels[2:], ("area", "position", "fwhm"), strict=True):
            for values, std in zip(result.fields[name].T, result.fields[f"{name}_std"].T, strict=True):
                panel.errorbar(range(len(result)), values, std, fmt=".-", linewidth=0.6)
            panel.set_title(name)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "series.png", dpi=75)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=SCENES)
    parser.add_argument("--shared", nargs="+", default=())
    parser.add_argument("--speed", action="store_true", help="measure the cost of a spectrum instead")
    parser.add_argument("--depth", action="store_true", help="fit smooth depth profiles instead")
    parser.add_argument("--flake", action="store_true", help="fit Raman maps of a flake instead")
    parser.add_argument("--data", type=Path, help="plot the measured series in this folder instead")
    parser.add_argument("--output", type=Path, default=Path("experiments/output"))
    options = parser.parse_args(argv)
    if options.data:
        measured(options.data, options.output)
    elif options.depth:
        depth(options.seeds)
    elif options.flake:
        flake(options.seeds)
    elif options.speed:
        speed(100 if options.quick else 4000)
    elif options.quick:
        accuracy(["jumps"], [15.0], 1, 8, tuple(options.shared))
    else:
        accuracy(options.scenes, [4.0, 20.0, 80.0], options.seeds, 40, tuple(options.shared))


if __name__ == "__main__":
    main()
