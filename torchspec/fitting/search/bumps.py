"""The most significant bumps of a residual, which are where a new line may belong."""

import functools
import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import blank, or_empty
from torchspec.host.loops import helper, loop

_LEAST_MASS = 1e-6


@functools.cache
def _reaches(points: int, widest: float) -> ndarray:
    """How far each box extends on either side of its middle."""
    reaches = sorted(
        {round(1.7**power) for power in range(max(1, int(math.log(max(points / 7, 1), 1.7)) + 1))}
    )
    return np.array([reach for reach in reaches if reach == 1 or 4 * reach < widest * points / 2])


@helper
def _box(sums: ndarray, middle: int, reach: int) -> tuple[float, float]:
    """From running sums: the sum over a box, and over the points around it."""
    inner = sums[np.uintp(middle + reach + 1)] - sums[np.uintp(middle - reach)]
    return inner, sums[np.uintp(middle + 3 * reach + 2)] - sums[np.uintp(middle - 3 * reach - 1)] - inner


@helper
def _try_box(sums: ndarray, masses: ndarray, margin: int, reach: int, score: ndarray) -> None:
    """Writes the signed square of each point's t-value."""
    for i in range(len(score)):
        (inner, outer), (inside, around) = _box(sums, margin + i, reach), _box(masses, margin + i, reach)
        inside, around = inside + _LEAST_MASS, around + _LEAST_MASS
        excess = inner * around - outer * inside
        score[i] = excess * abs(excess) / (inside * around * (inside + around))


@loop(30)
def _find_bumps(
    first: int,
    stop: int,
    x: ndarray,
    residual: ndarray,
    weight: ndarray,
    narrowest: ndarray,
    reaches: ndarray,
    bumps: ndarray,
) -> None:
    points, margin = len(x), 3 * reaches[-1] + 1
    sums, masses = np.zeros(points + 2 * margin + 1), np.zeros(points + 2 * margin + 1)
    best, chosen, score = np.zeros(points), np.zeros(points), np.zeros(points)
    for b in range(first, stop):
        total = mass = 0.0
        for i in range(points + margin):
            if i < points:
                precision = weight[b, i] * weight[b, i] if len(weight) else 1.0
                total = total + residual[b, i] * precision
                mass = mass + precision
                best[i] = -math.inf
                chosen[i] = 1
            sums[margin + i + 1], masses[margin + i + 1] = total, mass
        for reach in reaches:
            if 2 * reach + 1 >= narrowest[b] or reach == reaches[-1]:
                _try_box(sums, masses, margin, reach, score)
                for i in range(points):
                    chosen[i] += (score[i] > best[i]) * (reach - chosen[i])
                    best[i] = max(best[i], score[i])
        for bump in bumps[b]:
            at, highest = 0, -math.inf
            for i in range(points):
                if best[i] > highest:
                    at, highest = i, best[i]
            reach, before, after = int(chosen[at]), max(at - 1, 0), min(at + 1, points - 1)
            inner, outer = _box(sums, margin + at, reach)
            inside, around = _box(masses, margin + at, reach)
            bump[0], bump[1] = abs(inner / (inside + _LEAST_MASS) - outer / (around + _LEAST_MASS)), x[at]
            bump[2] = (2 * reach + 1) * (x[after] - x[before]) / (after - before)
            for i in range(max(at - 2 * reach - 1, 0), min(at + 2 * reach + 2, points)):
                best[i] = -math.inf


def find_bumps(
    x: Tensor,
    residual: Tensor,
    weight: Tensor | None,
    narrowest: Tensor,
    count: int,
    widest: float = math.inf,
) -> Tensor:
    """Height, position and width, (B, count, 3), of the residual's most significant separate bumps.

    Boxes of every width from `narrowest` (B,) points up are compared with their surroundings.
    """
    (size, points), dtype = residual.shape, residual.dtype
    inputs = x, residual, or_empty(weight, dtype), narrowest, _reaches(points, widest)
    return _find_bumps(size, *inputs, out=(blank(dtype, size, count, 3),))[0]
