"""Start values one peak away from a fit: add, split, merge and drop.

Lines are (B, K, M): height, position, full width and extras. Each move returns candidates (B, C, K ± 1, M).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.search import thresholds
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH


def _box_sums(sums: Tensor, reach: int, margin: int) -> Tensor:
    """Sums over `reach` points on each side of every point, from running sums padded by `margin`."""
    n = sums.shape[-1] - 2 * margin - 1
    return sums[..., margin + reach + 1 :][..., :n] - sums[..., margin - reach :][..., :n]


def find_bumps(x: Tensor, residual: Tensor, weight: Tensor | None, narrowest: Tensor, count: int) -> Tensor:
    """Height, position and width, (B, count, 3), of the residual's most significant separate bumps.

    Boxes of every width from `narrowest` (B,) points up are compared with their surroundings.
    """
    n = len(x)
    reaches = sorted({round(1.7**power) for power in range(max(1, int(math.log(max(n / 7, 1), 1.7)) + 1))})
    margin = 3 * reaches[-1] + 1
    precision = torch.ones_like(residual[:1]) if weight is None else weight.square()
    sums, masses = (
        pad(values, (margin + 1, margin)).cumsum(-1) for values in (residual * precision, precision)
    )
    best = torch.full_like(residual, -math.inf)
    best_height, best_reach = torch.zeros_like(best), torch.zeros_like(best)
    for reach in reaches:
        inner, inner_mass = _box_sums(sums, reach, margin), _box_sums(masses, reach, margin)
        outer = _box_sums(sums, 3 * reach + 1, margin) - inner
        outer_mass = (_box_sums(masses, 3 * reach + 1, margin) - inner_mass).clamp(min=1e-6)
        inner_mass = inner_mass.clamp(min=1e-6)
        height = inner / inner_mass - outer / outer_mass
        score = height * (1 / inner_mass + 1 / outer_mass).rsqrt()
        better = (score > best) & ((2 * reach + 1 >= narrowest[:, None]) | (reach == reaches[-1]))
        best, best_height = torch.where(better, score, best), torch.where(better, height, best_height)
        best_reach = best_reach.masked_fill(better, reach)
    points, steps, bumps = torch.arange(n, device=x.device), torch.gradient(x)[0], []
    for _ in range(count):
        point = best.argmax(-1, keepdim=True)
        span = 2 * best_reach.gather(-1, point) + 1
        bumps.append(torch.cat([best_height.gather(-1, point).abs(), x[point], span * steps[point]], -1))
        best = best.masked_fill((points - point).abs() <= span, -math.inf)
    return torch.stack(bumps, 1)


def add(lines: Tensor, new: Tensor) -> Tensor:
    """One candidate for each of the `new` lines (B, C, M)."""
    return torch.cat([lines[:, None].expand(-1, new.shape[1], -1, -1), new[:, :, None]], 2)


def _take(lines: Tensor, index: Tensor) -> Tensor:
    """The lines at `index` (B, ...)."""
    rows = torch.arange(len(lines), device=lines.device).reshape(-1, *[1] * (index.ndim - 1))
    return lines[rows, index]


def _without(lines: Tensor, first: Tensor, count: int) -> Tensor:
    """Candidates that lack `count` lines from each index in `first` (B, C)."""
    index = torch.arange(lines.shape[1] - count, device=lines.device)
    return _take(lines, index + count * (index >= first[..., None]))


def _lowest(values: Tensor) -> Tensor:
    most = (
        thresholds.MOST_STARTS
        if values.shape[1] <= thresholds.MANY_LINES
        else thresholds.MOST_STARTS_AMONG_MANY
    )
    return values.argsort(dim=-1, stable=True)[:, :most]


def split(lines: Tensor, x: Tensor, white_residual: Tensor) -> Tensor:
    """Two narrower lines in place of one, for those with most misfit under them."""
    sums = pad(white_residual.square() - white_residual.square().mean(-1, keepdim=True), (1, 0)).cumsum(-1)
    first, stop = (torch.searchsorted(x, lines[..., POSITION] + side * lines[..., WIDTH]) for side in (-1, 1))
    misfit = (sums.gather(-1, stop) - sums.gather(-1, first)) / (stop - first + 1).sqrt()
    chosen = _lowest(-misfit)
    halves = _take(lines, chosen)[:, :, None].repeat(1, 1, 2, 1)
    halves[..., AMPLITUDE] *= thresholds.HALF_HEIGHT
    halves[..., POSITION] += halves[..., WIDTH] * lines.new_tensor(
        [-thresholds.HALF_OFFSET, thresholds.HALF_OFFSET]
    )
    halves[..., WIDTH] *= thresholds.HALF_WIDTH
    return torch.cat([_without(lines, chosen, 1), halves], 2)


def drop(lines: Tensor) -> Tensor:
    """Without one of the least significant lines."""
    return _without(lines, _lowest(lines[..., AMPLITUDE] * lines[..., WIDTH].sqrt()), 1)


def merge(lines: Tensor) -> Tensor:
    """One line with the area, centre and spread of a close pair of neighbours."""
    lines = _take(lines, lines[..., POSITION].argsort(dim=-1, stable=True))
    position, fwhm = lines[..., POSITION], lines[..., WIDTH]
    chosen = _lowest(position.diff() / (fwhm[:, 1:] + fwhm[:, :-1]))
    pairs = _take(lines, chosen[..., None] + torch.arange(2, device=lines.device))
    area = pairs[..., AMPLITUDE] * pairs[..., WIDTH] + 1e-20
    share = area / area.sum(-1, keepdim=True)
    merged = (pairs * share[..., None]).sum(2)
    spread = 8 * math.log(2) * (pairs[..., POSITION] - merged[..., POSITION, None]).square()
    merged[..., WIDTH] = (share * (pairs[..., WIDTH].square() + spread)).sum(-1).sqrt()
    merged[..., AMPLITUDE] = area.sum(-1) / merged[..., WIDTH]
    return torch.cat([_without(lines, chosen, 2), merged[:, :, None]], 2)
