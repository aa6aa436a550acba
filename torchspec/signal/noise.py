"""The noise level and spikes, found without a model of the peaks."""

import math
from typing import Any

import torch
from torch import Tensor

from torchspec.signal._input import bridge, checked_y, positive_number, without_gaps

NORMAL_QUARTILE = 0.6745
_ROWS_IN_CACHE = 256
_NEIGHBOURHOOD = 25  # points that give the noise around a suspected spike


def noise_std(y: Any) -> Tensor:
    """The size of uncorrelated noise, from fourth differences with the outliers clipped.

    Args:
        y: Spectra, (*batch, N).

    Returns:
        The standard deviation of each, (*batch).

    >>> import numpy as np
    >>> round(noise_std(np.random.default_rng(0).normal(100, 3, 2000)).item())
    3
    """
    y = checked_y(y, 5)
    size = torch.where(y.isfinite(), y, math.nan).diff(n=4).abs() / math.sqrt(70)
    unit = size.nanmean(-1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    size = size / unit  # so that the squares stay in range
    level = size.nanmedian(-1, keepdim=True).values / NORMAL_QUARTILE
    level = torch.where(level > 0, level, math.inf)  # sparse counts: nothing to clip
    for _ in range(3):
        level = torch.where(size <= 4 * level, size, math.nan).square().nanmean(-1, keepdim=True).sqrt()
    return (level * unit)[..., 0]


def find_spikes(y: Any, threshold: float = 8.0) -> Tensor:
    """A mask, shaped like `y`, of spikes and dropouts one or two points wide.

    A point must leave the running median by `threshold` times the noise, plus twice what that median
    itself varies nearby. A peak three points wide lifts the median, so it is never taken for a spike.
    The first and the last point are never marked.

    Args:
        y: Spectra, (*batch, N).
        threshold: In standard deviations of the noise.

    Returns:
        True at each spike.

    >>> import numpy as np
    >>> y = np.random.default_rng(0).normal(100, 1, 50)
    >>> y[20] = 200
    >>> find_spikes(y).nonzero()[:, 0].tolist()
    [20]
    """
    y, threshold = checked_y(y).detach(), positive_number("threshold", threshold)
    mask = torch.zeros(y.shape, dtype=torch.bool, device=y.device)
    points = y.shape[-1]
    if points < 9 or y.is_meta:
        return mask
    values = without_gaps(y.reshape(-1, points))
    suspect = rough_rows(values, threshold)
    if len(suspect):
        mask.view(-1, points)[suspect] = spikes_among(values[suspect], threshold)
    return mask & y.isfinite()


def rough_rows(y: Tensor, threshold: float) -> Tensor:
    """The rows of `y` (B, N) that may hold a spike. Smooth peaks all but vanish from fourth differences."""
    factor = roughness(y, threshold)
    return torch.cat([_is_rough(chunk, factor) for chunk in y.split(_ROWS_IN_CACHE)]).nonzero()[:, 0]


def spikes_among(y: Tensor, threshold: float) -> Tensor:
    """The mask of `find_spikes` for `y` (B, N) without gaps."""
    padded = torch.cat([y[:, 2:4], y, y[:, -4:-2]], -1)
    bend = (padded[:, :-4] + padded[:, 4:]).sub_(y, alpha=2).abs_()
    mask = bend > roughness(y, threshold) * bend.mean(-1, keepdim=True)
    rows, columns = mask.nonzero().unbind(-1)
    mask[rows, columns] = _stands_alone(y, rows, columns, threshold)
    return mask


def least_noise(y: Tensor) -> Tensor:
    """The smallest step of each row. Counts move in whole steps, however rare, and so do rounded numbers."""
    jumps = y.diff().abs()
    quantum = torch.where(jumps > 0, jumps, math.inf).amin(-1)
    return torch.maximum(quantum, torch.finfo(y.dtype).eps * y.abs().nan_to_num(0.0, 0.0).amax(-1))


def remove_spikes(y: Any, threshold: float = 8.0) -> Tensor:
    """Draws a straight line across each spike that `find_spikes` marks.

    Args:
        y: Spectra, (*batch, N).
        threshold: In standard deviations of the noise.

    Returns:
        `y` without the spikes. Other points are unchanged.

    >>> import numpy as np
    >>> y = np.arange(50.0)
    >>> y[20] = 200
    >>> remove_spikes(y)[20].item()
    20.0
    """
    y = checked_y(y)
    spikes = find_spikes(y, threshold)
    return torch.where(spikes, bridge(y, y.isfinite() & ~spikes), y)


def roughness(y: Tensor, threshold: float) -> float:
    """How many times their mean a spike's differences are at least."""
    return min(0.65 * threshold, y.shape[-1] / 8)


def fourth_differences(y: Tensor) -> Tensor:
    """Their size, (B, N - 4)."""
    return (y[:, :-4] + y[:, 4:]).add_(y[:, 2:-2], alpha=6).sub_(y[:, 1:-3] + y[:, 3:-1], alpha=4).abs_()


def _is_rough(y: Tensor, factor: float) -> Tensor:
    size = fourth_differences(y)
    return size.amax(-1) > factor * size.mean(-1)


def _stands_alone(y: Tensor, rows: Tensor, columns: Tensor, threshold: float) -> Tensor:
    points = y.shape[-1]
    near = y[rows[:, None], (columns[:, None] + torch.arange(-5, 6, device=y.device)).clamp(0, points - 1)]
    medians = near.unfold(-1, 5, 1).median(-1).values
    excess = (near[:, 5] - medians[:, 3]).abs() - 2 * (medians.amax(-1) - medians.amin(-1))
    alone = excess > 0
    rows, columns = rows[alone], columns[alone]
    if len(rows) == 0:
        return alone
    spectra = y[rows]
    overall = spectra.diff(n=2).abs().median(-1).values / (NORMAL_QUARTILE * math.sqrt(6))
    noise = torch.maximum(noise_around(y, rows, columns), overall)
    return alone.masked_scatter(alone, excess[alone] > threshold * torch.maximum(noise, least_noise(spectra)))


def noise_around(y: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The noise near those points of `y` (B, N). Counting noise is larger on a peak than elsewhere."""
    points = y.shape[-1]
    length = min(_NEIGHBOURHOOD, points)
    first = (columns - length // 2).clamp(0, points - length)
    around = y[rows[:, None], first[:, None] + torch.arange(length, device=y.device)]
    return around.diff(n=2).abs().kthvalue(max(2, length - 9)).values / math.sqrt(6)
