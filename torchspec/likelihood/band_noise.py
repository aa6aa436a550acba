"""The noise against which the bands of an optical spectrum are counted.

A residual still holds the weak bands that are yet to be found, and an autoregression would take those for
noise. So the noise counts as white, at the level that most of the spectrum shows on the shortest scale on
which it is no longer correlated.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.allowance_estimation import assemble, box_means, white_noise
from torchspec.likelihood.chunk import Chunk

# The scales, in points. The noise is white from the first at which its level rises by less than this factor.
_LENGTHS, _PLATEAU = (1, 2, 4, 8, 16, 32), 1.4
_LEAST_SAMPLES = 12
_MEDIAN_OF_SQUARE = 0.455


def _level_on(length: int, sums: Tensor, counts: Tensor, weight: Tensor | None) -> Tensor:
    """The variance of the white noise that would make means over `length` points as uneven as they are."""
    totals = sums[:, length:] - sums[:, :-length]
    bend = totals[:, : -2 * length] + totals[:, 2 * length :] - 2 * totals[:, length:-length]
    if weight is not None:
        bend = bend * weight[:, 3 * length // 2 :][:, : bend.shape[1]]
    whole = counts[:, 3 * length :] - counts[:, : -3 * length] == 3 * length
    power = (bend.square() / (6 * length)).where(whole, math.nan)
    typical = power.nanmedian(-1).values / _MEDIAN_OF_SQUARE
    # Sparse counts are mostly zeros, and have a median of zero.
    return torch.where(typical > 0, typical, power.nanmean(-1))


def _level(values: Tensor, valid: Tensor, weight: Tensor | None) -> Tensor:
    sums, counts = (pad(v.double(), (1, 0)).cumsum(-1) for v in (values * valid, valid))
    lengths = [length for length in _LENGTHS if length == 1 or length * _LEAST_SAMPLES <= values.shape[1]]
    levels = torch.stack([_level_on(length, sums, counts, weight) for length in lengths], -1)
    if len(lengths) == 1:
        return levels[:, 0]
    # The first scale on the plateau, or else the one that comes nearest to it.
    rise = (levels[:, 1:] / levels[:, :-1]).nan_to_num(math.inf).clamp(min=_PLATEAU)
    first = rise.argmin(-1, keepdim=True)
    return torch.fmax(levels.gather(1, first), levels.gather(1, first + 1))[:, 0]


def _lower_envelope(smooth: Tensor, valid: Tensor) -> Tensor:
    """What is left of a spectrum without anything narrower than a tenth of it."""
    half = smooth.shape[1] // 20
    lowest = -max_pool1d(-smooth.masked_fill(~valid, math.inf)[:, None], 2 * half + 1, 1, half)
    return max_pool1d(lowest.nan_to_num(posinf=-math.inf), 2 * half + 1, 1, half)[:, 0].where(valid, smooth)


def from_data(chunk: Chunk, mode: str) -> Allowance:
    """Before any fit. `mode` is the caller's `noise`."""
    valid, three = chunk.valid_points(), torch.full_like(chunk.index, 3)
    smooth = box_means(box_means(chunk.y, valid, three)[0], valid, three)[0]
    envelope = _lower_envelope(smooth, valid)
    noise = white_noise(chunk, box_means(smooth, valid, 3 * three)[0], mode)
    return assemble(chunk, noise, _level(chunk.y, valid, noise.weight), smooth - envelope)


def about_fit(chunk: Chunk, mode: str, curve: Tensor, signal: Tensor) -> Allowance:
    """From a fit's `curve`, and the `signal` in it whose shape is in doubt."""
    noise = white_noise(chunk, curve, mode)
    return assemble(chunk, noise, _level(chunk.y - curve, chunk.valid_points(), noise.weight), signal)
