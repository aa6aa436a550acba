"""Whether a whitened residual looks like noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.likelihood.allowance_estimation import box_means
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


class Verdict(NamedTuple):
    reduced_chi2: Tensor
    structured: Tensor
    outliers: Tensor


def judge(
    white: Tensor, cost: Tensor, n: Tensor, freedom: Tensor, known_variance: Tensor, strictness: float = 1.0
) -> Verdict:
    """For residuals (B, N), zero where masked, whose squares sum to `cost`. `known_variance` may be NaN.

    With a greater `strictness`, a misfit needs that many times less evidence.
    """
    variance = cost / freedom
    neighbours = (white[:, 1:] * white[:, :-1]).sum(-1).double()
    structured = neighbours / cost * n.sqrt() > _NEIGHBOUR_LIMIT / strictness
    blocks = white.shape[1] // _BLOCK
    if blocks >= 8:
        # A faint, broad misfit hardly shows between neighbours.
        sums = white[:, : blocks * _BLOCK].unflatten(1, (blocks, _BLOCK)).sum(-1).square_().sum(-1)
        structured |= (sums / (variance * n) - 1) * (n / _BLOCK / 2).sqrt() > _BLOCK_LIMIT / strictness
    structured |= (variance / known_variance - 1) * (freedom / 2).sqrt() > _SIZE_LIMIT / strictness
    largest = torch.maximum(white.amax(-1), -white.amin(-1))
    # Without a stated noise level, the scatter from each point to the next stands in for it.
    scatter = (cost - neighbours) / (n - 1)
    reduced_chi2 = variance / torch.where(known_variance.isnan(), scatter, known_variance)
    return Verdict(reduced_chi2, structured, largest > OUTLIER_LIMIT * variance.sqrt())


def exceeds_allowance(white: Tensor, valid: Tensor, width_in_points: Tensor) -> Tensor:
    """Whether residuals (B, N), in units of noise and allowance together, are too large on a line's scale."""
    length = (width_in_points / 2).round().long().clamp(min=1)[:, None]
    means, counts = box_means(white, valid, length)
    power, samples = means.square() * counts * valid, valid.sum(-1) / length[:, 0]
    overall = (power.sum(-1) / valid.sum(-1) - 1) * (samples / 2).sqrt()
    return (overall > _SIZE_LIMIT) | (power.amax(-1) > _BUMP_LIMIT**2)


def exceeds_share(residual: Tensor, precision: Tensor, width_in_points: Tensor, top: Tensor) -> Tensor:
    """Whether residuals (B, N) surely exceed a share of the `top` somewhere, on a finer scale than a line's.

    The allowance is as wide as the lines are, so one broad line over several narrow ones could pass it.
    """
    length = (width_in_points / 6).round().long().clamp(min=1)[:, None]
    means, counts = box_means(residual, precision > 0, length)
    spread = (box_means(precision, precision > 0, length)[0] * counts).rsqrt()
    return ((means.abs() - _NEIGHBOUR_LIMIT * spread).amax(-1) > _MISFIT_SHARE * top) & (top > 0)


def may_be_misfit(residual: Tensor, noise: Noise, n: Tensor) -> Tensor:
    """Whether residuals (B, N) that were taken for correlated noise are too slow or too local to be sure.

    A strong filter whitens a missed peak as well as it does noise, so `judge` cannot see one.
    """
    correlated = noise.kind & CORRELATED != 0
    if noise.weight is None or not bool(correlated.any()):
        return torch.zeros_like(correlated)
    weighted = residual * noise.weight
    swing = weighted.abs().amax(-1) / (weighted.square().sum(-1) / n).sqrt()
    slow = n < _LEAST_SAMPLES * noise.points_per_sample()
    # In a short scan, swings that repeat are more likely a row of lines.
    slow |= (n < _LEAST_SAMPLES * ORDER) & (noise.reflection[:, 1] < _REPEATING)
    return correlated & (slow | (swing > (2 * n.log()).sqrt() + _SWING_MARGIN))
