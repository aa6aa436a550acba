"""Raman spectra: the default fit on spectra with known truth, beside pybaselines, and on measured files.

The measured files are read from ../shared where it exists, and their fits are drawn into experiments/output.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import voigt_profile

import torchspec as ts

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
X = np.linspace(200, 2000, 1200)
KINDS = ("level", "decay", "fluorescence", "waves", "laser wing", "filter edge")
# The bands of polystyrene in ASTM E1840, and DiadFit's splitting of each CO2 diad, in 1/cm.
POLYSTYRENE = (620.9, 795.8, 1001.4, 1031.8, 1155.3, 1450.5, 1583.1, 1602.3, 2852.4, 2904.5, 3054.3)
SPLITTINGS = {"co2_diad_POC3.txt": 104.8019, "co2_diad_POC30.txt": 103.1252}
METHODS, PENALTIES = ("asls", "arpls", "aspls"), 10.0 ** np.arange(4, 10)


class Truth(NamedTuple):
    y: np.ndarray
    background: np.ndarray
    position: np.ndarray
    fwhm: np.ndarray
    area: np.ndarray


def draw_background(kind, rng):
    size, t = 10 ** rng.uniform(3, 4.3), (X - X[0]) / (X[-1] - X[0])
    if kind == "level":
        return np.full_like(X, size / 4)
    if kind == "decay":
        return size * (0.1 + np.exp(-t * rng.uniform(1, 6)))
    if kind == "laser wing":
        return size * (0.2 + 3 * (1 + (X - X[0]) / rng.uniform(20, 100)) ** -2)
    if kind == "waves":
        return size * (1 + 0.4 * t + 0.1 * np.sin(2 * np.pi * (t * rng.uniform(1, 2.5) + rng.uniform())))
    humps = [
        rng.uniform(0.3, 1) * np.exp(-(((t - rng.uniform()) / rng.uniform(0.2, 0.6)) ** 2)) for _ in "ab"
    ]
    return size * (0.1 + sum(humps))


def draw_spectrum(kind, rng):
    """Three to ten true Voigt bands, at least 1.2 widths apart and 10 to 200 times the noise high."""
    while True:
        count = rng.integers(3, 11)
        position, fwhm = (
            np.sort(rng.uniform(420, 1900, count)),
            np.exp(rng.uniform(np.log(6), np.log(40), count)),
        )
        if (np.diff(position) > 1.2 * np.maximum(fwhm[1:], fwhm[:-1])).all():
            break
    background, lorentzian = draw_background(kind, rng), fwhm * rng.uniform(0.2, 0.95, count)
    gaussian = np.sqrt((fwhm - 0.5346 * lorentzian) ** 2 - 0.2166 * lorentzian**2)  # Olivero and Longbothum
    widths = gaussian[:, None] / np.sqrt(8 * np.log(2)), lorentzian[:, None] / 2
    height = np.exp(rng.uniform(np.log(10), np.log(200), count)) * np.sqrt(np.interp(position, X, background))
    area = height / voigt_profile(0.0, *widths)[:, 0]
    if kind == "filter edge":
        background = 20 + background / (1 + np.exp((rng.uniform(250, 320) - X) / rng.uniform(2, 8)))
    y = rng.poisson(background + area @ voigt_profile(X - position[:, None], *widths))
    return Truth(y.astype(float), background, position, fwhm, area)


def background_error(truth, background):
    """Its root mean square under the bands, in standard deviations of the noise."""
    under = (np.abs(X - truth.position[:, None]) < truth.fwhm[:, None]).any(0)
    return np.sqrt(np.mean(((background - truth.background) ** 2 / truth.background)[under]))


def score(truths, fits, backgrounds):
    right, errors, pulls = [], [], []
    for truth, fit in zip(truths, fits, strict=True):
        count = int(fit.n_peaks)
        position, area = fit.position[:count].numpy(), fit.area[:count].numpy()
        stds = np.stack([fit.area_std[:count], fit.area_std_total[:count]], -1)
        distance = np.abs(position[:, None] - truth.position) / truth.fwhm
        found = (distance < 0.3).any(0)
        right.append(found.all() and count == len(found))
        nearest = distance.argmin(0)[found] if count else []
        errors += list(np.abs(area[nearest] / truth.area[found] - 1))
        pulls += list(np.abs(area[nearest] - truth.area[found])[:, None] / stds[nearest])
    return {
        "background": np.median([background_error(*pair) for pair in zip(truths, backgrounds, strict=True)]),
        "right": np.mean(right),
        "area": np.median(errors),
        "covered": np.mean(np.array(pulls)[:, 0] < 1.96),
        "covered in total": np.mean(np.array(pulls)[:, 1] < 1.96),
    }


def with_pybaselines(truths):
    """The method and penalty that the truth shows to be best for these spectra, and then a fit."""
    from pybaselines import Baseline

    tool = Baseline(X)
    tried = {
        (method, penalty): [getattr(tool, method)(truth.y, lam=penalty)[0] for truth in truths]
        for method in METHODS
        for penalty in PENALTIES
    }
    best = min(tried, key=lambda key: np.median(list(map(background_error, truths, tried[key]))))
    fits = [
        ts.fit(X, truth.y - baseline, axis="shift", background="none", noise=np.sqrt(truth.y.clip(1)))
        for truth, baseline in zip(truths, tried[best], strict=True)
    ]
    return best[0], score(truths, fits, tried[best])


def known_truth(count, seed=0, compare=True):
    """By kind of background and method: the scores on `count` spectra."""
    rng, table = np.random.default_rng(seed), {}
    for kind in KINDS:
        truths = [draw_spectrum(kind, rng) for _ in range(count)]
        result = ts.fit(X, np.stack([truth.y for truth in truths]), axis="shift")
        table[kind, "spline"] = score(
            truths, [result[row] for row in range(count)], result.background().numpy()
        )
        if compare:
            method, table[kind, method] = with_pybaselines(truths)
    return table


def draw(axes, fit):
    x, y, background = fit.x.numpy(), fit.y.numpy(), fit.background().numpy()
    axes.plot(x, y, "k", x, fit.curve(), "r", x, background, "b", linewidth=0.6)
    for band in fit.components()[: int(fit.n_peaks)].numpy():
        axes.plot(x, np.where(band > 0.02 * band.max(), band + background, np.nan), linewidth=0.6)
    axes.set_ylim(y.min(), min(y.max(), y.min() + 6 * (np.quantile(y, 0.93) - y.min())))


def measured():
    from matplotlib.figure import Figure

    files = sorted(SHARED.glob("*/raman/*"))
    figure = Figure(figsize=(20, 1.3 * len(files)), layout="tight")
    for axes, path in zip(figure.subplots(-(-len(files) // 2), 2).flat, files, strict=False):
        region, began = ts.read(path)[0], time.process_time()
        fit = ts.fit(region.x, region.y[region.y.amax(-1).argmax()], axis=region.axis)
        position, note = fit.position.numpy(), ""
        if "polystyrene" in path.name:
            # The ring-breathing band corrects an axis that was not calibrated.
            ring = (fit.height.numpy() * (np.abs(position - POLYSTYRENE[2]) < 20)).argmax()
            position = position - position[ring] + POLYSTYRENE[2]
            note = f"{sum(np.abs(position - band).min() < 5 for band in POLYSTYRENE)} of 11 standard bands"
        elif path.name in SPLITTINGS:
            splitting = np.ptp(position[fit.height.numpy().argsort()[-2:]])
            note = f"splitting {splitting - SPLITTINGS[path.name]:+.3f} 1/cm from DiadFit's"
        seconds = time.process_time() - began
        print(f"{path.name:32} {int(fit.n_peaks):3} bands {seconds:5.1f} s  {fit.status_name:19} {note}")
        draw(axes, fit)
        axes.set_title(path.name)
    sheet = ROOT / "experiments" / "output" / "raman.png"
    sheet.parent.mkdir(exist_ok=True)
    figure.savefig(sheet)
    print(f"The fits are drawn in {sheet}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=40, help="of each kind of background")
    print(
        "background    method  its error / noise  bands right  area's error  in area_std  in area_std_total"
    )
    for (kind, method), row in known_truth(parser.parse_args().spectra).items():
        figures = f"{row['background']:17.2f} {row['right']:12.0%} {row['area']:13.1%} {row['covered']:12.0%}"
        figures += f" {row['covered in total']:18.0%}"
        print(f"{kind:13} {method:7} {figures}")
    if SHARED.is_dir():
        measured()


if __name__ == "__main__":
    main()
