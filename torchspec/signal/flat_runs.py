"""Runs of equal values that were not measured: a saturated top, and padding with zeros."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.signal._input import checked_y
from torchspec.signal.noise import least_noise

# A run is believed to be spoiled if noise would make it less often than this.
_CHANCE = 1e-5
# Rounding makes a smooth top flat too, but then the points beside it lie only a step or two lower.
_LEAST_DROP = 4.0
# The points beside a run of zeros that give the level and the noise there.
_BESIDE = 8
# Padding ends in a jump of at least this many counts, and of this many times the usual step beyond it.
_LEAST_JUMP, _ABRUPT = 5.0, 2.0


def find_saturation(y: Any) -> Tensor:
    """Marks the points at which a detector has reached its ceiling.

    These are the points at a spectrum's maximum, if more of them stand in a row than noise or rounding
    would leave equal. That takes at least three.

    Args:
        y: Spectra, (*batch, N).

    Returns:
        A mask shaped like `y`.

    >>> import numpy as np
    >>> y = np.random.default_rng(0).poisson(100 + 2000 * np.exp(-(((np.arange(41) - 20) / 5) ** 2)))
    >>> find_saturation(y.clip(max=1700)).nonzero()[:, 0].tolist()
    [18, 19, 20, 21, 22]
    """
    y = checked_y(y).detach()
    values = y.reshape(-1, y.shape[-1])
    mask = torch.zeros(values.shape, dtype=torch.bool, device=y.device)
    if y.is_meta:
        return mask.view(y.shape)
    top = values.amax(-1, keepdim=True)
    if not bool(top.isfinite().all()):
        values = values.where(values.isfinite(), math.nan)
        top = values.nan_to_num(-math.inf).amax(-1, keepdim=True)
    at_top = values == top
    rows = (at_top.count_nonzero(-1) >= 3).nonzero()[:, 0]
    if len(rows) == 0:
        return mask.view(y.shape)
    values, top, at_top = values[rows], top[rows], at_top[rows]
    before, after = _run_limits(at_top)
    length = ((after - before - 1) * at_top).amax(-1)
    below = ~at_top & values.isfinite()
    near = pad(at_top, (2, 2)).unfold(-1, 5, 1).any(-1) & below
    drop = (top - values).where(near, math.nan).nanmedian(-1).values / least_noise(values)
    # Each further equal point is about as unlikely as one value among those within the drop.
    unlikely = ((length - 1) * drop.log() > -math.log(_CHANCE)) & (length >= 3) & (drop >= _LEAST_DROP)
    # Resampling repeats every value, and not only the highest.
    upper = below & (values > (top + values.nan_to_num(math.inf).amin(-1, keepdim=True)) / 2)
    repeats = ((values.diff() == 0) & upper[:, 1:]).sum(-1) * 2 > upper.sum(-1)
    mask[rows] = at_top & (unlikely & ~repeats)[:, None]
    return mask.view(y.shape)


def find_zero_padding(y: Any) -> Tensor:
    """Marks the zeros that stand for points which were not measured.

    These are runs at an end, or of three points and more inside, that the data leave in one jump. Zeros
    among low counts, or in a peak's tails, are left alone.

    Args:
        y: Spectra, (*batch, N).

    Returns:
        A mask shaped like `y`.

    >>> import numpy as np
    >>> y = np.random.default_rng(0).poisson([[300.0], [0.5]], (2, 50))
    >>> y[:, 47:] = 0
    >>> find_zero_padding(y).sum(-1).tolist()
    [3, 0]
    """
    y = checked_y(y).detach()
    values, points = y.reshape(-1, y.shape[-1]), y.shape[-1]
    mask = torch.zeros(values.shape, dtype=torch.bool, device=y.device)
    if y.is_meta:
        return mask.view(y.shape)
    rows = (values.count_nonzero(-1) < points).nonzero()[:, 0]
    if len(rows) == 0 or points <= _BESIDE:
        return mask.view(y.shape)
    values = values[rows]
    zero = values == 0
    high = values >= _LEAST_JUMP * least_noise(values)[:, None]
    # How abruptly the data leave a zero, toward later points and toward earlier ones.
    onward = _jumps(values, zero, high)
    backward = _jumps(values.flip(-1), zero.flip(-1), high.flip(-1)).flip(-1)
    some = (onward + backward).any(-1).nonzero()[:, 0]
    if len(some) == 0:
        return mask.view(y.shape)
    zero = zero[some]
    before, after = _run_limits(zero | ~values[some].isfinite())
    first, last = before < 0, after >= points
    left = backward[some].gather(-1, before.clamp(min=0)).masked_fill(first, math.inf)
    right = onward[some].gather(-1, after.clamp(max=points - 1)).masked_fill(last, math.inf)
    length = after - before - 1
    # A step's noise is twice a point's in variance, and the jump is doubted as much again.
    unlikely = length * torch.minimum(left, right).square() / 2 > -math.log(_CHANCE)
    mask[rows[some]] = zero & unlikely & (first | last | (length >= 3))
    return mask.view(y.shape)


def _run_limits(inside: Tensor) -> tuple[Tensor, Tensor]:
    """For each point of a run, the last point before the run and the first after it."""
    points = inside.shape[-1]
    index = torch.arange(points, device=inside.device)
    after = torch.where(inside, points, index).flip(-1).cummin(-1).values.flip(-1)
    return torch.where(inside, -1, index).cummax(-1).values, after


def _jumps(y: Tensor, zero: Tensor, high: Tensor) -> Tensor:
    """At each point that follows a zero abruptly, that jump over the usual step beyond it. Else zero."""
    size = torch.zeros_like(y)
    rows, columns = (zero[:, :-_BESIDE] & high[:, 1 : 1 - _BESIDE]).nonzero().unbind(-1)
    stretch = y[rows[:, None], columns[:, None] + torch.arange(1, _BESIDE + 1, device=y.device)]
    steps, jump = stretch.diff().abs(), stretch[:, 0]
    ratio = jump / steps.square().mean(-1).sqrt()
    abrupt = (ratio > _ABRUPT) & (jump > steps.amax(-1)) & (stretch.amin(-1) > jump / 4)
    size[rows, columns + 1] = ratio.where(abrupt, 0.0)
    return size
