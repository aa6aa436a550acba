"""How the weights and priors that were estimated from the data move with them, for the gradient of a fit.

The estimates themselves are compiled loops. These are their differentiable forms.
"""

import torch
from torch import Tensor

from torchspec.backends.problems import Problems
from torchspec.likelihood.allowance import BACKGROUND_SHARE, SHAPE_VARIANCE, STEEPEST, Allowance
from torchspec.likelihood.chunk import Chunk, end_points
from torchspec.likelihood.estimation import restore_fitted_noise
from torchspec.likelihood.gaussian import COUNTS, Noise, whitening_taps
from torchspec.nn.priors import Beliefs, Priors


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def shape_variance(x: Tensor, step: float, signal: Tensor) -> Tensor:
    """The first of `allowance.measure_signal`."""
    signal = signal.clamp(min=0)
    top, steepest = signal.amax(-1), (signal.diff().abs() / x.diff().clamp(min=step / 2)).amax(-1)
    width = (STEEPEST * top / steepest.clamp(min=1e-20)).clamp(2 * step, 1)
    return (SHAPE_VARIANCE * width / step * top)[:, None] * (signal + BACKGROUND_SHARE * top[:, None])


def white_level(weighted: Tensor, allowance: Allowance) -> Tensor:
    """`Allowance.level`, from the `weighted` residual of white noise."""
    precision = allowance.noise_precision()
    valid = precision > 0
    trust = 1 / (1 + allowance.variance * precision / allowance.width_in_points[:, None] ** 2)
    trust = trust[:, 1:-1] * (valid[:, 2:] & valid[:, 1:-1] & valid[:, :-2])
    return (weighted.diff(n=2).square() * trust).sum(-1) / (6 * trust.sum(-1))


def end_levels(y: Tensor, valid: Tensor) -> Tensor:
    """`Chunk.end_levels`."""
    rank, count = valid.cumsum(-1), end_points(y.shape[1])
    ends = valid[:, None] & torch.stack([rank <= count, rank > rank[:, -1:] - count], 1)
    return (y[:, None] * ends).sum(-1) / ends.sum(-1)


def counting_gain(curve: Tensor, noise: Noise) -> Tensor:
    """Ones, whose gradient is that of the logarithm of counting weights as they follow the curve.

    The variance is linear in the curve above a floor. Its zero is the counter's, or else was estimated
    and moves with the curve's lowest and highest points.
    """
    assert noise.weight is not None
    weight, level, move = noise.weight, curve.detach(), curve - curve.detach()
    floats = (noise.n_parameters > noise.reflection.count_nonzero(-1))[:, None]
    follows = (weight > 0) & (floats | (weight < weight.amax(-1, keepdim=True)))
    follows &= (noise.kind & COUNTS != 0)[:, None]
    variance, count = torch.where(follows, weight.pow(-2), 0.0), follows.sum(-1, keepdim=True)
    mean = dot(level, follows) / count
    centred = (level - mean) * follows
    slope = dot(centred, variance) / dot(centred, centred)
    (low, lowest), (high, highest) = level.min(-1, keepdim=True), level.max(-1, keepdim=True)
    pedestal = (variance.sum(-1, keepdim=True) / count / slope + low - mean) / (high - low)
    pedestal, rate = (v.nan_to_num(0.0, 0.0, 0.0) for v in (pedestal, -slope / (2 * variance)))
    zero_moves = (1 + pedestal) * move.gather(-1, lowest) - pedestal * move.gather(-1, highest)
    return 1 + rate * (move - floats * zero_moves)


def _as_one(values: Tensor) -> Tensor:
    """Ones, with the gradient of the logarithm of `values`."""
    return 1 + (values - values.detach()) / values.detach().clamp(min=1e-30)


def allowance_gain(chunk: Chunk, of_counts: Tensor, residual: Tensor, peaks: Tensor) -> Tensor:
    """As `counting_gain`, for weights that hold an allowance and a level of noise that the priors feel."""
    allowance = chunk.allowance
    assert allowance is not None and allowance.noise.weight is not None
    share = torch.where(allowance.waived[:, None], 1.0, allowance.noise_share())
    level = white_level(residual * allowance.noise.weight * of_counts, allowance)
    follows = allowance.noise.variance.isnan() & ~allowance.noise.reflection.any(-1)
    of_noise = of_counts * torch.where(follows, _as_one(level), 1.0).rsqrt()[:, None]
    return share * of_noise + (1 - share) * _as_one(shape_variance(chunk.x, chunk.step, peaks)).rsqrt()


def scoring_weight(problems: Problems, chunk: Chunk, curve: Tensor, peaks: Tensor) -> Tensor:
    """The weights of Poisson spectra, with their gradient through the curve and the allowance."""
    counts, allowance = problems.counts, chunk.allowance
    assert counts is not None and problems.taps is not None
    if allowance is not None:
        variance = shape_variance(chunk.x, chunk.step, peaks)
        gain = torch.where((counts.size > 0) & ~allowance.waived, 1 / counts.size, 0.0)
        counts = counts._replace(zero=counts.zero - gain[:, None] * (variance - variance.detach()))
    return counts.weight(curve) * problems.taps[:, 0]


def following_ends(beliefs: Beliefs, priors: Priors, chunk: Chunk, y: Tensor) -> Beliefs:
    """With the gradient that the background's priors have through the data's ends."""
    low, high = end_levels(y - y.detach(), chunk.valid_points()).unbind(-1)
    falling = (chunk.allowance.ends.diff()[:, 0] < 0) if chunk.allowance else False
    moves = {"low end": low, "high end": high, "sag": low + falling * (high - low)}
    centres = torch.stack([moves.get(row.name, low * 0) for row in priors.rows], -1)
    return beliefs._replace(centre=beliefs.centre + centres)


def following_taps(
    problems: Problems, parameters: Tensor, inverse: Tensor, y: Tensor, noise: Noise
) -> Tensor:
    """The filter, with the gradient that it has through the correlation's estimate from `y`."""
    assert noise.weight is not None
    rows = noise.reflection.any(-1).nonzero()[:, 0]
    model, x, moving = problems.model, problems.x, inverse[rows].diagonal(dim1=1, dim2=2) != 0
    jacobian, residual = model.jacobian(x, parameters[rows]), y[rows] - model(x, parameters[rows])
    again = restore_fitted_noise(
        residual, jacobian * moving[..., None], noise.weight[rows], noise.reflection[rows]
    )
    return whitening_taps(noise.weight, noise.reflection.index_add(0, rows, again - again.detach()))
