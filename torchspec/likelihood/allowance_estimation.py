"""Estimating the noise and the allowance together: first from the data alone, and then about a fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.likelihood import estimation
from torchspec.likelihood.allowance import SHAPE_VARIANCE, Allowance, shape_variance
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import CORRELATED, COUNTS, ORDER, Noise, whiten

# At a quiet end, the background passes within this share of the signal's top from the data.
END_SHARE = 0.01
# The first estimate smooths over this share of the most prominent bump, and takes the noise on that scale.
_SMOOTHING = 1 / 5
# A signal is clear if its top is this many times the residual.
_CLEAR = 10.0
_MEDIAN_OF_SQUARE = 0.455
# In a scan too short to prove that its noise is correlated, it is lines that make the level on their scale
# so many times that in differences of this order.
_SHORT_SCAN, _CROWDED, _HIGH_ORDER = 100, 25.0, 6
# A band's area is what lies within this many widths of the steepest band.
_BAND_SPAN = 8
# The background under bands gets this share of the variance at the top of the tallest. A band of under about
# 0.4% of that is then not reported, like the ripple of a filter or a camera.
_BAND_FLOOR = 1e-3


def box_means(
    values: Tensor, valid: Tensor, length: Tensor, shift: Tensor | int = 0
) -> tuple[Tensor, Tensor]:
    """The mean of `values` (B, N) over `length` (B, 1) points around each, and how many were valid."""
    points = values.shape[1]
    first = torch.arange(points, device=values.device) - length // 2 + shift
    first, stop = first.clamp(0, points), (first + length).clamp(0, points)
    sums, counts = (pad(v, (1, 0)).cumsum(-1) for v in ((values * valid).double(), valid.double()))
    count = counts.gather(1, stop) - counts.gather(1, first)
    return ((sums.gather(1, stop) - sums.gather(1, first)) / count.clamp(min=1)).to(values), count


def white_noise(chunk: Chunk, curve: Tensor, mode: str) -> Noise:
    """The caller's noise, or else uncorrelated noise whose variance may follow `curve`."""
    valid, none = chunk.valid_points(), curve.new_zeros(len(curve), ORDER)
    if mode == "given":
        return chunk.noise if chunk.allowance is None else chunk.allowance.noise
    if mode == "uniform":
        return Noise.estimated(
            none[:, 0].long(), valid.to(curve), none, none[:, 0].clone(), none[:, 0].clone()
        )
    weight, counts, n_parameters, silent = estimation.variance_function(chunk, curve, valid, mode != "counts")
    return chunk.counting(Noise.estimated(COUNTS * counts, weight, none, n_parameters, silent), curve)


def _band_variance(signal: Tensor, top: Tensor, in_points: Tensor) -> Tensor:
    """The allowance where each band's error goes with its own area, and not with the tallest one's."""
    length = (_BAND_SPAN * in_points).round().long()[:, None] | 1
    means, counts = box_means(signal, torch.ones_like(signal, dtype=torch.bool), length)
    floor = _BAND_FLOOR * (in_points * top.square())[:, None]
    return SHAPE_VARIANCE * (means * counts.to(signal) * signal + floor)


def assemble(chunk: Chunk, noise: Noise, level: Tensor, signal: Tensor) -> Allowance:
    level = torch.maximum(level.double().nan_to_num(0.0), chunk.least_cost() / chunk.n)
    level = torch.where(noise.variance.isnan(), level, noise.variance)
    variance, top, width, in_points = shape_variance(chunk.x, signal)
    if chunk.optical:
        variance = _band_variance(signal.clamp(min=0), top, in_points)
    ends = torch.stack(chunk.ends(), -1)
    found = Allowance(
        noise, level, variance, top, width, in_points, ends, ends, *chunk.flat.new_zeros(2, len(chunk))
    )
    # An end is not quiet where the signal is still falling there.
    count, valid = chunk.end_points, chunk.valid_points()
    rank = valid.cumsum(-1)
    sides = torch.stack([rank, rank[:, -1:] + 1 - rank], 1).masked_fill(~valid[:, None], len(chunk.x) + 1)
    outer, inner = sides <= count, (sides > count) & (sides <= count + in_points[:, None, None] / 2)
    outer, inner = (mask / mask.sum(-1, keepdim=True).clamp(min=1) for mask in (outer, inner))
    fall = ((inner - outer) * signal[:, None]).sum(-1)
    of_noise = (
        1 / (outer * found.noise_precision()[:, None]).sum(-1) / count * noise.points_per_sample()[:, None]
    )
    found.ends_std = (of_noise + (END_SHARE * top[:, None]).square() + fall.square()).sqrt()
    return found


def _unless_crowded(chunk: Chunk, noise: Noise, level: Tensor) -> Tensor:
    """Lines that fill a short scan leave no quiet stretch for `level`, but vanish from high differences."""
    if not 2 * _HIGH_ORDER < len(chunk.x) <= _SHORT_SCAN:
        return level
    rough = chunk.y.where(chunk.valid_points(), math.nan).diff(n=_HIGH_ORDER)
    if noise.weight is not None:
        rough = rough * noise.weight[:, _HIGH_ORDER // 2 : -_HIGH_ORDER // 2]
    finest = rough.square().nanmean(-1) / math.comb(2 * _HIGH_ORDER, _HIGH_ORDER)
    return torch.where(_CROWDED * finest < level, finest, level)


def from_data(chunk: Chunk, mode: str, bump_points: Tensor) -> Allowance:
    """Before any fit. `bump_points` (B,) is the width of the most prominent bump, and `mode` the `noise=`.

    The noise is taken as white, at the level that it has on the scale of a line. That is right for the count
    of lines even if it is correlated.
    """
    valid, length = chunk.valid_points(), (bump_points * _SMOOTHING).round().long().clamp(min=1)[:, None]
    smooth = box_means(box_means(chunk.y, valid, length | 1)[0], valid, (length | 1).clamp(min=3))[0]
    noise = white_noise(chunk, smooth, mode)
    (before, n_before), (own, n_own), (after, n_after) = (
        box_means(chunk.y, valid, length, side * length) for side in (-1, 0, 1)
    )
    bend = (before + after - 2 * own) * (1 if noise.weight is None else noise.weight)
    power = (bend.square() * length / 6).masked_fill(n_before + n_own + n_after < 3 * length, math.nan)
    typical = power.nanmedian(-1).values / _MEDIAN_OF_SQUARE
    # Sparse counts are mostly zeros, and have a median of zero.
    level = torch.where(typical > 0, typical, power.nanmean(-1))
    level = _unless_crowded(chunk, noise, level)
    low, high = chunk.ends()
    baseline = torch.lerp(low[:, None], high[:, None], (chunk.x + 1) / 2)
    return assemble(chunk, noise, level, (smooth - baseline) * valid)


def white_level(residual: Tensor, valid: Tensor, trust: Tensor) -> Tensor:
    """The variance of white noise from second differences, which see little of a smooth misfit."""
    trust = trust[:, 1:-1] * (valid[:, 2:] & valid[:, 1:-1] & valid[:, :-2])
    return (residual.diff(n=2).square() * trust).sum(-1) / (6 * trust.sum(-1))


def trust(allowance: Allowance) -> Tensor:
    """How much each point says of the noise. Differences still see the misfit of a line a few points wide."""
    return 1 / (
        1 + allowance.variance * allowance.noise_precision() / allowance.width_in_points[:, None] ** 2
    )


def about_fit(
    chunk: Chunk, mode: str, curve: Tensor, peaks: Tensor, jacobian_of: Callable[[Tensor], Tensor]
) -> Allowance:
    """From a fit's `curve` and the sum of its `peaks`. `jacobian_of(rows)` serves for correlated noise."""
    valid, before = chunk.valid_points(), chunk.allowance
    assert before is not None
    residual, noise = (chunk.y - curve) * valid, white_noise(chunk, curve, mode)
    weight = valid.to(curve) if noise.weight is None else noise.weight
    found = assemble(chunk, noise, white_level(residual * weight, valid, torch.ones_like(curve)), peaks)
    if mode == "given":
        return found
    trusted = trust(found)
    level = white_level(residual * weight, valid, trusted)
    rounding = residual.square().sum(-1) <= chunk.least_cost()
    if mode in ("auto", "correlated"):
        # With the allowance in the weights, the quiet stretches decide, and a misfit does not.
        share = before.noise_share() * valid
        tolerant, worth = weight * share, share.sum(-1)
        reflection, order = estimation.correlation(residual * tolerant, valid, worth.clamp(min=ORDER), mode)
        # Swings that are slower than a clear line is wide are a misfit, whatever else they look like.
        slow = replace(noise, reflection=reflection).correlation_length() > found.width_in_points
        clear = found.top.square() > _CLEAR**2 * residual.square().sum(-1) / chunk.n
        believed = ~rounding & ~(slow & clear & (mode == "auto"))
        reflection, order = reflection * believed[:, None], order * believed
        rows = order.nonzero()[:, 0]
        if len(rows):
            for some in rows.split(estimation.rows_at_once(len(chunk.x))):
                own = residual[some], jacobian_of(some), tolerant[some], reflection[some]
                reflection[some] = estimation.restore_fitted_noise(*own, rounds=2)
            kind, n_parameters = noise.kind + CORRELATED * (order > 0), noise.n_parameters + order
            noise = chunk.counting(
                Noise.estimated(kind, weight, reflection, n_parameters, noise.silent), curve
            )
            innovation = (whiten(residual, noise.taps).square() * trusted).sum(-1) / (trusted * valid).sum(-1)
            level = torch.where(order > 0, innovation, level)
    return assemble(chunk, noise, level, peaks)


def adopt(chunk: Chunk, allowance: Allowance, rows: Tensor | None = None) -> None:
    """From now on those `rows` of the chunk, or all, are fitted with `allowance`."""
    if rows is None or chunk.allowance is None:
        chunk.allowance, chunk.noise = allowance, allowance.widened()
    else:
        chunk.allowance.update(rows, allowance)
        chunk.noise.update(rows, allowance.widened())
