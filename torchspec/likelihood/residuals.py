"""Whether a whitened residual looks like noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import array, blank, tensor
from torchspec.host.loops import loop
from torchspec.likelihood.allowance_estimation import box_mean, running_sums
from torchspec.likelihood.gaussian import CORRELATED, ORDER, Noise

_BLOCK = 8
# In standard errors. Pure noise passes all of these but about once in ten thousand spectra.
_NEIGHBOUR_LIMIT, _BLOCK_LIMIT, _SIZE_LIMIT, OUTLIER_LIMIT = 4.0, 5.0, 5.0, 8.0
# A bump of this many would have paid for a line, had the rules allowed one.
_BUMP_LIMIT = 5.5
# What a fit leaves of an error of shape is less than this share of the signal's top.
_MISFIT_SHARE = 0.04
# Correlated noise is believed only if the spectrum holds this many independent samples of it, and no
# swing that is this many standard deviations beyond the largest to be expected.
_LEAST_SAMPLES, _SWING_MARGIN = 18.0, 1.3
# Noise whose second partial autocorrelation is below this swings with a period.
_REPEATING = -0.5

Doubles = Tensor | ndarray  # (B,), float64


class Verdict(NamedTuple):
    reduced_chi2: Tensor
    structured: Tensor
    outliers: Tensor


def power(white: Tensor) -> ndarray:
    """The sum of squares (B,), in float64."""
    return np.square(array(white)).sum(-1, np.float64)


@loop(500)
def _judge(
    first: int,
    stop: int,
    white: ndarray,
    cost: ndarray,
    n: ndarray,
    freedom: ndarray,
    known: ndarray,
    strictness: float,
    reduced_chi2: ndarray,
    structured: ndarray,
    outliers: ndarray,
) -> None:
    blocks = white.shape[1] // _BLOCK
    for b in range(first, stop):
        variance = cost[b] / freedom[b]
        before = 0.0
        neighbours = 0.0
        largest = 0.0
        block = 0.0
        of_blocks = 0.0
        for i in range(white.shape[1]):
            own = np.float64(white[b, i])
            neighbours = neighbours + own * before
            largest = max(largest, abs(own))
            block = block + own
            before = own
            if i % _BLOCK == _BLOCK - 1:
                of_blocks, block = of_blocks + block * block, 0.0
        # A faint, broad misfit hardly shows between neighbours.
        broad = (of_blocks / (variance * n[b]) - 1) * math.sqrt(n[b] / _BLOCK / 2) if blocks >= 8 else 0.0
        structured[b] = (
            (neighbours / cost[b] * math.sqrt(n[b]) > _NEIGHBOUR_LIMIT / strictness)
            | (broad > _BLOCK_LIMIT / strictness)
            | ((variance / known[b] - 1) * math.sqrt(freedom[b] / 2) > _SIZE_LIMIT / strictness)
        )
        # Without a stated noise level, the scatter from each point to the next stands in for it.
        reduced_chi2[b] = variance / (
            (cost[b] - neighbours) / (n[b] - 1) if math.isnan(known[b]) else known[b]
        )
        outliers[b] = largest > OUTLIER_LIMIT * math.sqrt(variance)


def judge(
    white: Tensor,
    cost: Doubles,
    n: Doubles,
    freedom: Doubles,
    known_variance: Doubles,
    strictness: float = 1.0,
) -> Verdict:
    """For residuals (B, N), zero where masked, whose squares sum to `cost`. `known_variance` may be NaN.

    With a greater `strictness`, a misfit needs that many times less evidence.
    """
    size = white.shape[0]
    out = np.empty(size), blank(torch.bool, size), blank(torch.bool, size)
    return Verdict(*_judge(size, white, cost, n, freedom, known_variance, strictness, out=out))


@loop(200)
def _exceeds_allowance(
    first: int, stop: int, white: ndarray, valid: ndarray, width: ndarray, found: ndarray
) -> None:
    sums = np.zeros((2, white.shape[1] + 1))
    for b in range(first, stop):
        running_sums(white[b], valid[b], sums)
        length, n, total, largest = max(round(width[b] / 2), 1), sums[1, -1], 0.0, 0.0
        for i in range(white.shape[1]):
            mean, count = box_mean(sums, i, length)
            power = mean * mean * count * valid[b, i]
            total, largest = total + power, max(largest, power)
        found[b] = (total / n - 1) * math.sqrt(n / length / 2) > _SIZE_LIMIT or largest > _BUMP_LIMIT**2


def exceeds_allowance(white: Tensor, valid: Tensor, width_in_points: Tensor) -> Tensor:
    """Whether residuals (B, N), in units of noise and allowance together, are too large on a line's scale."""
    size = white.shape[0]
    return _exceeds_allowance(size, white, valid, width_in_points, out=(blank(torch.bool, size),))[0]


@loop(200)
def _exceeds_share(
    first: int,
    stop: int,
    residual: ndarray,
    precision: ndarray,
    valid: ndarray,
    width: ndarray,
    top: ndarray,
    found: ndarray,
) -> None:
    sums, masses = np.zeros((2, residual.shape[1] + 1)), np.zeros((2, residual.shape[1] + 1))
    for b in range(first, stop):
        running_sums(residual[b], valid[b], sums)
        running_sums(precision[b], valid[b], masses)
        length, largest = max(round(width[b] / 6), 1), 0.0
        for i in range(residual.shape[1]):
            mass, count = box_mean(masses, i, length)
            largest = max(
                largest, abs(box_mean(sums, i, length)[0]) - _NEIGHBOUR_LIMIT / math.sqrt(mass * count)
            )
        found[b] = largest > _MISFIT_SHARE * top[b] > 0


def exceeds_share(residual: Tensor, precision: Tensor, width_in_points: Tensor, top: Tensor) -> Tensor:
    """Whether residuals (B, N) surely exceed a share of the `top` somewhere, on a finer scale than a line's.

    The allowance is as wide as the lines are, so one broad line over several narrow ones could pass it.
    """
    size, inputs = residual.shape[0], (residual, precision, precision > 0, width_in_points, top)
    return _exceeds_share(size, *inputs, out=(blank(torch.bool, size),))[0]


def may_be_misfit(residual: Tensor, noise: Noise, n: Tensor) -> Tensor:
    """Whether residuals (B, N) that were taken for correlated noise are too slow or too local to be sure.

    A strong filter whitens a missed peak as well as it does noise, so `judge` cannot see one.
    """
    correlated = tensor(array(noise.kind) & CORRELATED != 0)
    if noise.weight is None or not array(correlated).any():
        return correlated
    weighted = residual * noise.weight
    swing = weighted.abs().amax(-1) / (weighted.square().sum(-1) / n).sqrt()
    slow = n < _LEAST_SAMPLES * noise.points_per_sample()
    # In a short scan, swings that repeat are more likely a row of lines.
    slow |= (n < _LEAST_SAMPLES * ORDER) & (noise.reflection[:, 1] < _REPEATING)
    return correlated & (slow | (swing > (2 * n.log()).sqrt() + _SWING_MARGIN))
