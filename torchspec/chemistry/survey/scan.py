"""A survey on an even grid, with its noise, its resolution and a first estimate of its lines."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

FWHM_IN_SIGMAS = 2.3548
VALENCE_BAND = 22.0  # eV: below this, lines belong to the compound more than to an element
_FINEST_STEP = 0.75  # eV; finer data are binned, since elements lie further apart
_WIDEST_LINE = 35.0  # eV
_SMOOTHING = 0.6  # steps
_MEDIAN_OF_CHI2 = 0.455


@dataclass(frozen=True)
class Scan:
    """`y`, `variance` and `signal` are in units of `scale`. A gap in the data has a huge variance."""

    x: np.ndarray  # binding energy, ascending
    y: np.ndarray
    variance: np.ndarray
    signal: np.ndarray  # what stands clear of the noise and of a rough background
    humps: np.ndarray  # the part of the signal that is too broad for a sharp line
    slope: np.ndarray  # of the rough background
    resolution: float  # the full width of the sharpest strong line
    scale: float

    @property
    def step(self) -> float:
        return float(self.x[1] - self.x[0])


def gaussian(offset: np.ndarray, fwhm: np.ndarray | float) -> np.ndarray:
    """A line of unit area."""
    sigma = fwhm / FWHM_IN_SIGMAS
    # Clipped, because subnormal numbers slow every later product.
    return np.exp(-0.5 * np.minimum((offset / sigma) ** 2, 50)) / (sigma * np.sqrt(2 * np.pi))


def make_scan(x: np.ndarray, y: np.ndarray) -> Scan:
    """From finite points in any order."""
    scale = float(np.ptp(y))
    quantum = np.diff(np.unique(y)).min() / scale  # where most points are zero, one count is still noise
    x, y, measured = _on_even_grid(x, y / scale)
    step = x[1] - x[0]
    variance = np.maximum(_noise_variance(y, measured), quantum**2)
    smooth = ndimage.gaussian_filter1d(y, _SMOOTHING, mode="nearest")
    floor = ndimage.grey_opening(smooth, size=int(_WIDEST_LINE / step) | 1, mode="nearest")
    above = np.maximum(smooth - floor - 2 * np.sqrt(variance), 0)
    resolution = _resolution(smooth - floor, variance, step)
    humps = ndimage.grey_opening(above, size=int(3 * resolution / step) | 1)
    humps = ndimage.gaussian_filter1d(humps, 2 / step)
    slope = ndimage.gaussian_filter1d(floor, 2 / step, order=1, mode="nearest") / step
    return Scan(x, y, np.where(measured, variance, 1.0), above, humps, slope, resolution, scale)


def _on_even_grid(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    own = float(np.median(np.diff(np.unique(x))))
    step = own * np.ceil(_FINEST_STEP / own - 1e-6)
    bins = np.floor((x - x.min() + own / 2) / step).astype(int)
    count = np.bincount(bins)
    measured = count > 0
    centres, means = (np.bincount(bins, values)[measured] / count[measured] for values in (x, y))
    grid = x.min() + (step - own) / 2 + step * np.arange(len(count))
    return grid, np.interp(grid, centres, means), measured


def _noise_variance(y: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """In proportion to the intensity, as for counts, or what the neighbourhood shows if that is more."""
    level = ndimage.uniform_filter1d(np.abs(y), 3, mode="nearest")
    level = np.maximum(level, 0.02 * level.mean())

    def gains(size: int) -> np.ndarray:
        """The variance over the level, as means of `size` points show it."""
        taps = np.repeat([1.0, -4, 6, -4, 1], size)
        squares = ndimage.convolve1d(y, taps, mode="mirror") ** 2 / (taps @ taps * _MEDIAN_OF_CHI2)
        return (squares / level)[measured]

    # Smoothing, or a detector with several channels, hides noise from neighbours and not from a line.
    gain = float(np.median(gains(1)))
    for size in (2, 3, 4, 6):
        last, gain = gain, max(gain, float(np.median(gains(size))))
        if gain < 2 * last:
            break
    nearby = ndimage.median_filter(gains(1), 101, mode="mirror")
    nearby = np.interp(np.arange(len(y)), np.flatnonzero(measured), nearby)
    return np.maximum(gain, 0.7 * nearby) * level + 1e-10


def _resolution(lines: np.ndarray, variance: np.ndarray, step: float) -> float:
    """From the curvature at the tips of the smoothed `lines`, which a neighbour can only lessen."""
    tips = (lines == ndimage.maximum_filter1d(lines, 5)) & (lines > 15 * np.sqrt(variance))
    tips &= lines > 0.02 * lines.max()
    curvature = -ndimage.convolve1d(np.log(np.maximum(lines, 1e-9)), [1, -2, 1])[tips]
    if not (curvature > 0).any():
        return 2.5
    width = FWHM_IN_SIGMAS * step * np.sqrt(max(1 / curvature.max() - _SMOOTHING**2, 0))
    return max(min(float(width), 3.5), 1.5 * step)
