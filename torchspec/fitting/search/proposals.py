"""Start values one peak away from a fit: add, split, merge and drop.

Lines are (B, K, M): height, position, full width and extras. Each move returns candidates (B, C, K ± 1, M).
"""

import math

import numpy as np
from numpy import ndarray

from torchspec.fitting.search import thresholds
from torchspec.host.arrays import either_kind
from torchspec.host.loops import loop, place_of
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH


@either_kind
def add(lines: ndarray, new: ndarray) -> ndarray:
    """One candidate for each of the `new` lines (B, C, M)."""
    grown = np.empty((*new.shape[:2], lines.shape[1] + 1, new.shape[2]), np.result_type(lines, new))
    grown[:, :, :-1], grown[:, :, -1] = lines[:, None], new
    return grown


def _take(lines: ndarray, index: ndarray) -> ndarray:
    """The lines at `index` (B, ...)."""
    return lines[np.arange(len(lines)).reshape(-1, *[1] * (index.ndim - 1)), index]


@either_kind
def without(lines: ndarray, first: ndarray, count: int) -> ndarray:
    """Candidates that lack `count` lines from each index in `first` (B, C)."""
    index = np.arange(lines.shape[1] - count)
    return _take(lines, index + count * (index >= first[..., None]))


def _lowest(values: ndarray, most: int) -> ndarray:
    most = most if values.shape[1] <= thresholds.MANY_LINES else thresholds.MOST_STARTS_AMONG_MANY
    return values.argsort(kind="stable")[:, :most]


@loop(500)
def _misfit_under(first: int, stop: int, lines: ndarray, x: ndarray, white: ndarray, misfit: ndarray) -> None:
    sums = np.zeros(len(x) + 1)
    for b in range(first, stop):
        for i in range(len(x)):
            sums[i + 1] = sums[i] + white[b, i] * white[b, i]
        for k in range(lines.shape[1]):
            position, fwhm = lines[b, k, POSITION], lines[b, k, WIDTH]
            low, high = place_of(x, position - fwhm), place_of(x, position + fwhm)
            misfit[b, k] = (sums[high] - sums[low] - (high - low) * sums[-1] / len(x)) / math.sqrt(
                high - low + 1
            )


def split(lines: ndarray, x: ndarray, white_residual: ndarray, most: int = thresholds.MOST_STARTS) -> ndarray:
    """Two narrower lines in place of one, for those with most misfit under them."""
    misfit = np.empty(lines.shape[:2])
    _misfit_under(len(lines), np.ascontiguousarray(lines), x, white_residual, misfit)
    return halved(lines, _lowest(-misfit, most))


@either_kind
def halved(lines: ndarray, chosen: ndarray) -> ndarray:
    """Candidates with two narrower lines in place of each of those `chosen` (B, C)."""
    halves = _take(lines, chosen)[:, :, None].repeat(2, 2)
    halves[..., AMPLITUDE] *= thresholds.HALF_HEIGHT
    halves[..., POSITION] += halves[..., WIDTH] * (-thresholds.HALF_OFFSET, thresholds.HALF_OFFSET)
    halves[..., WIDTH] *= thresholds.HALF_WIDTH
    return np.concatenate([without(lines, chosen, 1), halves], 2)


@either_kind
def drop(lines: ndarray, most: int = thresholds.MOST_STARTS, like: ndarray | None = None) -> ndarray:
    """Without one of the least significant lines. Lines `like` them may choose in their place."""
    like = lines if like is None else like
    return without(lines, _lowest(like[..., AMPLITUDE] * np.sqrt(like[..., WIDTH]), most), 1)


@either_kind
def merge(lines: ndarray, most: int = thresholds.MOST_STARTS, like: ndarray | None = None) -> ndarray:
    """One line with the area, centre and spread of a close pair of neighbours."""
    order = (lines if like is None else like)[..., POSITION].argsort(kind="stable")
    lines = _take(lines, order)
    like = lines if like is None else _take(like, order)
    low, high = like[:, :-1], like[:, 1:]
    chosen = _lowest((high - low)[..., POSITION] / (high + low)[..., WIDTH], most)
    pairs = _take(lines, chosen[..., None] + np.arange(2))
    area = pairs[..., AMPLITUDE] * pairs[..., WIDTH] + 1e-20
    total = area.sum(-1)
    share = area / total[..., None]
    merged = (pairs * share[..., None]).sum(2)
    spread = 8 * math.log(2) * np.square(pairs[..., POSITION] - merged[..., POSITION, None])
    merged[..., WIDTH] = np.sqrt((share * (np.square(pairs[..., WIDTH]) + spread)).sum(-1))
    merged[..., AMPLITUDE] = total / merged[..., WIDTH]
    return np.concatenate([without(lines, chosen, 2), merged[:, :, None]], 2)
