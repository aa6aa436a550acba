"""Cosmic rays: runs of up to four points that lack the wings which any real band has."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspec.errors import InputError
from torchspec.signal._input import checked_y, positive_number, without_gaps
from torchspec.signal.noise import (
    NORMAL_QUARTILE,
    fourth_differences,
    least_noise,
    noise_around,
    rough_rows,
    roughness,
    spikes_among,
)

WIDEST_RAY = 4
# The baseline is a parabola through this many points on each side, beyond the run's own two neighbours.
_FLANK = 3
_MARGIN = _FLANK + 1
# Three points a, b, c of a Gaussian that is w points wide have a c / b² = 2^(-8 / w²), and Lorentzian wings
# raise that. The first is for the narrowest band, of 1.6 points, and the second for one of four.
_SHARPEST, _BLUNTEST = 0.115, 0.7
# A band shows at least this share of a Gaussian's wings.
_LEAST_WING = 0.6
# In standard deviations of the noise: a point at the baseline, and the wings that must be missing.
_QUIET, _MISSING = 4.0, 3.0
# A neighbouring spectrum has the feature too if it reaches this share of the height.
_SHARED = 0.3
# A ray's largest fourth difference is about this many times its height.
_LOCALLY_ROUGH = 4.0


class _Runs(NamedTuple):
    """Runs of one width that stand on a quiet baseline."""

    rows: Tensor  # (R,)
    columns: Tensor  # (R, width)
    height: Tensor  # (R, width), above the baseline
    wingless: Tensor  # (R,): no band has this shape


def find_cosmic_rays(y: Any, threshold: float = 8.0, *, series: bool = False) -> Tensor:
    """Marks cosmic rays up to four points wide, and dropouts of one or two.

    A band falls off no faster than a Gaussian. A run of points is a ray if its neighbours lie at the
    baseline where such wings should show, so bands of two points' width and more are kept.

    Args:
        y: Spectra, (*batch, N).
        threshold: How many standard deviations of the noise a ray must stand high.
        series: Whether the spectra, in their order, show the same bands. A narrow run is then a ray if
            the spectra before and after lack it, and is kept if they have it.

    Returns:
        A mask shaped like `y`.

    >>> y = np.random.default_rng(0).poisson(300 + 3000 / (1 + (np.arange(100) - 30) ** 2))
    >>> y[60:63] += [1800, 3000, 2100]
    >>> find_cosmic_rays(y).nonzero()[:, 0].tolist()
    [60, 61, 62]
    """
    y, threshold = checked_y(y).detach(), positive_number("threshold", threshold)
    if not isinstance(series, bool | np.bool_):
        raise InputError(f"series must be True or False, not {series!r}.")
    rows = y.reshape(-1, y.shape[-1])
    beside = neighbour_rows(torch.arange(len(rows), device=y.device), len(rows)) if series else None
    return rays_beside(rows, None if beside is None else rows[beside], threshold).view(y.shape)


def neighbour_rows(rows: Tensor, count: int) -> Tensor | None:
    """The two spectra nearest to each of `rows` in a series of `count`, (B, 2). None if it is too short."""
    if count < 3:
        return None
    return torch.stack([(rows - 1).where(rows > 0, 2), (rows + 1).where(rows < count - 1, count - 3)], -1)


def rays_beside(y: Tensor, neighbours: Tensor | None, threshold: float = 8.0) -> Tensor:
    """The mask of `find_cosmic_rays` for `y` (B, N), with each spectrum's `neighbours` (B, 2, N) if any."""
    mask = torch.zeros(y.shape, dtype=torch.bool, device=y.device)
    if y.shape[-1] < 9 or y.is_meta:
        return mask
    values = without_gaps(y)
    measured = True if values is y else y.isfinite()
    suspect = _suspects(values, threshold)
    if neighbours is not None:
        neighbours = without_gaps(neighbours.to(y))
        # A band that the spectra share drops out of their difference, and bares a ray on top of it.
        bared = [_wingless(values - other, threshold) for other in neighbours.unbind(1)]
        before, after = neighbours.unbind(1)
        steady = _SHARED * (values - torch.maximum(before, after)) > (before - after).abs()
        mask = bared[0] & bared[1] & steady
    if len(suspect) == 0:
        return mask & measured
    values = values[suspect]
    found, kept = _spikes_without_wings(values, threshold) | mask[suspect], torch.zeros_like(mask[suspect])
    for runs in _narrow_runs(values, threshold):
        is_ray = runs.wingless
        if neighbours is not None:
            share = _share_in(neighbours[suspect[runs.rows]], runs)
            shared = (share > _SHARED).all(-1)
            # A hot pixel is in every spectrum too, but is a single point.
            shared &= (runs.height > _SHARPEST * runs.height.amax(-1, keepdim=True)).sum(-1) > 1
            is_ray = is_ray | (share < _SHARED).all(-1)
            _mark(kept, runs, shared)
        _mark(found, runs, is_ray)
    mask[suspect] = found & ~kept
    return mask & measured


def _suspects(y: Tensor, threshold: float) -> Tensor:
    """The rows that are rough for their local noise too. Counting noise alone makes a peak's top rough."""
    suspect = rough_rows(y, threshold)
    if len(suspect) == 0:
        return suspect
    y = y[suspect]
    size = fourth_differences(y)
    rows, columns = (size > roughness(y, threshold) * size.mean(-1, keepdim=True)).nonzero().unbind(-1)
    sharp = size[rows, columns] > _LOCALLY_ROUGH * threshold * noise_around(y, rows, columns + 2)
    return suspect[rows[sharp].unique()]


def _mark(mask: Tensor, runs: _Runs, chosen: Tensor) -> None:
    mask[runs.rows[chosen, None], runs.columns[chosen]] = True


def _spikes_without_wings(y: Tensor, threshold: float) -> Tensor:
    """What `find_spikes` marks, but for the tops of very narrow bands."""
    mask = spikes_among(y, threshold)
    rows, columns = mask.nonzero().unbind(-1)
    if len(rows) == 0:
        return mask
    before, top, after = _around(y, rows, columns - 1, 3)[0][:, 1:-1].unbind(-1)
    least = top - _QUIET / 2 * (least_noise(y[rows]) * top).sqrt()  # at few counts the top may be lucky
    mask[rows, columns] = (top < 0) | (before.clamp(min=0) * after < _SHARPEST * least.square())
    return mask


def _wingless(y: Tensor, threshold: float) -> Tensor:
    mask, suspect = torch.zeros_like(y, dtype=torch.bool), _suspects(y, threshold)
    for runs in _narrow_runs(y[suspect], threshold) if len(suspect) else ():
        _mark(mask, runs._replace(rows=suspect[runs.rows]), runs.wingless)
    return mask


def _around(y: Tensor, rows: Tensor, first: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Each run with one point on each side, above its baseline; and the scatter about that baseline."""
    offsets = torch.arange(-_MARGIN, width + _MARGIN, device=y.device)
    near = y[rows[:, None], (first[:, None] + offsets).clamp(0, y.shape[-1] - 1)].double()
    powers = np.vander(np.arange(len(offsets)), 3).astype(float)
    flanks = np.r_[:_FLANK, -_FLANK:0]
    on_flanks = torch.cat([near[:, :_FLANK], near[:, -_FLANK:]], -1)
    near = near - on_flanks @ torch.from_numpy(powers @ np.linalg.pinv(powers[flanks])).to(near).T
    misfit = near[:, :_FLANK].square() + near[:, -_FLANK:].square()
    return near[:, _FLANK:-_FLANK], (misfit.sum(-1) / (2 * _FLANK - 3)).sqrt()


def _share_in(neighbours: Tensor, runs: _Runs) -> Tensor:
    """How high each run's two `neighbours` (R, 2, N) stand there, as a share of its own height."""
    flat = neighbours.flatten(0, 1)
    rows, first = torch.arange(len(flat), device=flat.device), runs.columns[:, 0].repeat_interleave(2)
    theirs = _around(flat, rows, first, runs.columns.shape[1])[0].amax(-1)
    return theirs.view(-1, 2) / runs.height.amax(-1, keepdim=True)


def _narrow_runs(y: Tensor, threshold: float) -> list[_Runs]:
    bend, quantum = y.diff(n=2), least_noise(y)
    # Correlated noise shows its size only between points that lie farther apart.
    apart = (y[:, :-6] + y[:, 6:]).sub_(y[:, 3:-3], alpha=2)
    overall = torch.maximum(apart.abs_().median(-1).values / (NORMAL_QUARTILE * math.sqrt(6)), quantum)
    # The curve turns sharply upward just before a run and just after it.
    foot = bend > threshold / 2 * overall[:, None]
    found = []
    for width in range(1, WIDEST_RAY + 1):
        rows, first = (foot[:, : -width - 1] & foot[:, width + 1 :]).nonzero().unbind(-1)
        if len(rows) == 0:
            continue
        first = first + 2
        height, scatter = _around(y, rows, first, width)
        nearby = noise_around(y, rows, first + width // 2)
        noise = torch.maximum(scatter, overall[rows].maximum(nearby))[:, None]
        inside, outside = height[:, 1:-1], height[:, :: width + 1]
        # A count's noise grows with it. Where the level says nothing of the gain, it is taken to be large.
        level = torch.maximum(y[rows, first - 1].double()[:, None], noise)
        spread = noise * (1 + height.clamp(min=0) / level).sqrt()
        stands = (inside.amax(-1, keepdim=True) > threshold * noise) & (inside > _QUIET / 2 * noise)
        narrow = (stands.all(-1) & (outside.abs() < _QUIET * noise).all(-1)).nonzero()[:, 0]
        if len(narrow):
            columns = first[narrow, None] + torch.arange(width, device=y.device)
            wingless = _lacks_wings(height[narrow], spread[narrow], noise[narrow, 0], quantum[rows[narrow]])
            found.append(_Runs(rows[narrow], columns, inside[narrow], wingless))
    return found


def _lacks_wings(height: Tensor, spread: Tensor, noise: Tensor, quantum: Tensor) -> Tensor:
    """For runs with one point on each side, (R, width + 2), whose noise is `spread`."""
    high, low = height.abs() + _QUIET / 2 * spread, (height - _QUIET / 2 * spread).clamp(min=0)
    too_sharp = (high[:, :-2] * high[:, 2:] < _SHARPEST * low[:, 1:-1].square()).any(-1)
    if height.shape[1] < 5:
        return too_sharp
    # The Gaussian through the last three points on each side, carried one point on.
    luck = _QUIET / 2 * (quantum[:, None] * height.abs()).sqrt()
    expected, low = torch.zeros_like(noise), (height - torch.maximum(spread / 2, luck)).clamp(min=0)
    for edge, inner, far in ((1, 2, 3), (-2, -3, -4)):
        ratio = (low[:, edge] * low[:, far] / height[:, inner].square()).clamp(max=_BLUNTEST)
        expected += ratio * low[:, edge] * (low[:, edge] / height[:, inner]).clamp(max=1)
    missing = _LEAST_WING * expected - (height[:, 0] + height[:, -1]).clamp(min=0)
    return too_sharp | (missing > _MISSING * (noise.square() + quantum * expected).sqrt())
