"""Simulated spectra with known truth, written in NumPy so that they do not depend on the package."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

X = np.linspace(275, 300, 251)
PAPER_MODEL = {"background": "shirley", "noise": "uniform"}
PARAMETERS = ("height", "position", "fwhm", "mixing")


@dataclass
class Bank:
    """Spectra `y` (B, N) and their truth. Peak parameters are (B, K), NaN past `n_peaks`."""

    x: np.ndarray
    y: np.ndarray
    clean: np.ndarray
    n_peaks: np.ndarray
    noise: np.ndarray
    height: np.ndarray
    position: np.ndarray
    fwhm: np.ndarray
    mixing: np.ndarray

    @property
    def area(self):
        return (
            self.height
            * self.fwhm
            / 2
            * (self.mixing * np.pi + (1 - self.mixing) * np.sqrt(np.pi / np.log(2)))
        )

    def start(self, rows, count):
        return {name: getattr(self, name)[rows, :count] for name in PARAMETERS}


def pseudo_voigt(x, height, position, fwhm, mixing):
    squared = (2 * (x - position) / fwhm) ** 2
    return height * (mixing / (1 + squared) + (1 - mixing) * 2.0**-squared)


def on_shirley(x, peaks, offset, step):
    below = cumulative_trapezoid(peaks, x, initial=0)
    return peaks + offset + step * below / below[..., -1:]


def _bank(rng, x, parameters, offset, step, noise):
    peaks = np.zeros((len(noise), len(x)))
    for one in zip(*(values.T[..., None] for values in parameters), strict=True):
        peaks += np.nan_to_num(pseudo_voigt(x, *one))
    clean = on_shirley(x, peaks, offset, step)
    y = clean + noise[:, None] * rng.standard_normal(clean.shape)
    return Bank(x, y, clean, np.isfinite(parameters[0]).sum(1), noise, *parameters)


def search_bank(size, seed=0):
    """The test bank: one to five overlapping peaks on a Shirley step, at signal-to-noise 7 to 300."""
    rng = np.random.default_rng(seed)
    present = np.where(np.arange(5) <= np.arange(size)[:, None] % 5, 1.0, np.nan)
    half_width = rng.uniform(0.4, 0.9, (size, 5)) * present
    gaps = rng.uniform(2, 4, (size, 4)) * (half_width[:, 1:] + half_width[:, :-1]) / 2
    position = np.concatenate([np.zeros((size, 1)), gaps.cumsum(1)], 1)
    position += rng.uniform(286, 289, (size, 1)) - np.nanmax(position, 1, keepdims=True) / 2
    height, mixing = rng.uniform(200, 1000, (size, 5)) * present, rng.uniform(0.1, 0.6, (size, 5)) * present
    noise = np.exp(rng.uniform(np.log(3), np.log(30), size))
    return _bank(
        rng, X, (height, position, 2 * half_width, mixing), 400, rng.uniform(10, 150, (size, 1)), noise
    )


# On an axis from -1 to 1. The last two are not polynomials, so no background of a fit is exactly like them.
BENDS = {
    "hollow": lambda u: u**2,
    "arch": lambda u: 1 - u**2,
    "wave": lambda u: 0.6 * u**3,
    "decay": lambda u: np.exp(-2 * (u + 1)),
    "hill": lambda u: np.cos(1.3 * (u - 0.3)),
}


def bent_bank(size, bend, seed=0):
    """The test bank on a baseline that also bends, by 5% to 60% of the tallest peak."""
    bank = search_bank(size, seed)
    depth = np.random.default_rng([seed, 1]).uniform(0.05, 0.6, size) * np.nanmax(bank.height, 1)
    added = depth[:, None] * BENDS[bend](np.linspace(-1, 1, len(X)))
    return replace(bank, y=bank.y + added, clean=bank.clean + added)


def known_start(peaks=3):
    position = (284 + 2.5 * np.arange(peaks)).tolist()
    return {"height": [600.0] * peaks, "position": position, "fwhm": [1.5] * peaks, "mixing": [0.3] * peaks}


def known_bank(size, seed=0, points=251, peaks=3):
    """Peaks 2.5 eV apart near `known_start`, with noise of 10. The axis grows with their number."""
    rng = np.random.default_rng(seed)
    shape = (size, peaks)
    position = np.array(known_start(peaks)["position"]) + rng.uniform(-0.3, 0.3, shape)
    parameters = (
        rng.uniform(300, 1000, shape),
        position,
        rng.uniform(1.2, 1.8, shape),
        rng.uniform(0.2, 0.6, shape),
    )
    x = np.linspace(275, 300 + 2.5 * max(peaks - 3, 0), points)
    return _bank(rng, x, parameters, 200, 100, np.full(size, 10.0))


def correlated_noise(rng, shape, coefficients):
    """Stationary autoregressive noise of unit variance."""
    from scipy.signal import lfilter

    denominator = [1, *(-np.asarray(coefficients))]
    gain = np.linalg.norm(lfilter([1], denominator, np.eye(1, 2000)[0]))
    return lfilter([1], denominator, rng.standard_normal((*shape[:-1], shape[-1] + 500)))[..., 500:] / gain
