"""Start values one peak away from a fit: add, split, merge and drop.

Lines are (B, K, M): height, position, full width and extras. Each move returns candidates (B, C, K ± 1, M).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.search import thresholds
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH

_POINTS_IN_CACHE = 16_000


def _box_sums(values: Tensor, reaches: list[int]) -> tuple[Tensor, Tensor]:
    """Sums (B, R, N) over each reach on either side of every point, and over the points around those."""
    n, margin = values.shape[-1], 3 * reaches[-1] + 1
    sums, both = (
        pad(values, (margin + 1, margin)).cumsum(-1),
        [*reaches, *(3 * reach + 1 for reach in reaches)],
    )
    upper = torch.stack([sums.narrow(-1, margin + reach + 1, n) for reach in both], 1)
    inner, whole = upper.sub_(torch.stack([sums.narrow(-1, margin - reach, n) for reach in both], 1)).chunk(
        2, 1
    )
    return inner, whole.sub_(inner)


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
    n, size = len(x), max(1, _POINTS_IN_CACHE // len(x))
    if x.is_cpu and len(residual) > size:
        parts = (slice(first, first + size) for first in range(0, len(residual), size))
        return torch.cat(
            [
                find_bumps(
                    x, residual[own], None if weight is None else weight[own], narrowest[own], count, widest
                )
                for own in parts
            ]
        )
    reaches = sorted({round(1.7**power) for power in range(max(1, int(math.log(max(n / 7, 1), 1.7)) + 1))})
    reaches = [reach for reach in reaches if reach == 1 or 4 * reach < widest * n / 2]
    precision = torch.ones_like(residual[:1]) if weight is None else weight.square()
    inner, outer = _box_sums(residual * precision, reaches)
    inner_variance, outer_variance = (
        mass.clamp(min=1e-6).reciprocal_() for mass in _box_sums(precision, reaches)
    )
    heights = inner * inner_variance - outer * outer_variance
    spans = x.new_tensor([2 * reach + 1 for reach in reaches])
    too_narrow = (spans < narrowest[:, None]) & (spans < spans[-1])
    scores = (heights * (inner_variance + outer_variance).rsqrt_()).masked_fill_(
        too_narrow[..., None], -math.inf
    )
    best, rows = scores.amax(1), torch.arange(len(residual), device=x.device)
    points, steps, bumps = torch.arange(n, device=x.device), torch.gradient(x)[0], []
    for _ in range(count):
        point = best.argmax(-1)
        box = scores[rows, :, point].argmax(-1)
        bumps.append(torch.stack([heights[rows, box, point].abs(), x[point], spans[box] * steps[point]], -1))
        best = best.masked_fill((points - point[:, None]).abs() <= spans[box, None], -math.inf)
    return torch.stack(bumps, 1)


def add(lines: Tensor, new: Tensor) -> Tensor:
    """One candidate for each of the `new` lines (B, C, M)."""
    return torch.cat([lines[:, None].expand(-1, new.shape[1], -1, -1), new[:, :, None]], 2)


def _take(lines: Tensor, index: Tensor) -> Tensor:
    """The lines at `index` (B, ...)."""
    rows = torch.arange(len(lines), device=lines.device).reshape(-1, *[1] * (index.ndim - 1))
    return lines[rows, index]


def without(lines: Tensor, first: Tensor, count: int) -> Tensor:
    """Candidates that lack `count` lines from each index in `first` (B, C)."""
    index = torch.arange(lines.shape[1] - count, device=lines.device)
    return _take(lines, index + count * (index >= first[..., None]))


def _lowest(values: Tensor, most: int) -> Tensor:
    most = most if values.shape[1] <= thresholds.MANY_LINES else thresholds.MOST_STARTS_AMONG_MANY
    return values.argsort(dim=-1, stable=True)[:, :most]


def split(lines: Tensor, x: Tensor, white_residual: Tensor, most: int = thresholds.MOST_STARTS) -> Tensor:
    """Two narrower lines in place of one, for those with most misfit under them."""
    sums = pad(white_residual.square() - white_residual.square().mean(-1, keepdim=True), (1, 0)).cumsum(-1)
    first, stop = (torch.searchsorted(x, lines[..., POSITION] + side * lines[..., WIDTH]) for side in (-1, 1))
    misfit = (sums.gather(-1, stop) - sums.gather(-1, first)) / (stop - first + 1).sqrt()
    return halved(lines, _lowest(-misfit, most))


def halved(lines: Tensor, chosen: Tensor) -> Tensor:
    """Candidates with two narrower lines in place of each of those `chosen` (B, C)."""
    halves = _take(lines, chosen)[:, :, None].repeat(1, 1, 2, 1)
    halves[..., AMPLITUDE] *= thresholds.HALF_HEIGHT
    halves[..., POSITION] += halves[..., WIDTH] * lines.new_tensor(
        [-thresholds.HALF_OFFSET, thresholds.HALF_OFFSET]
    )
    halves[..., WIDTH] *= thresholds.HALF_WIDTH
    return torch.cat([without(lines, chosen, 1), halves], 2)


def drop(lines: Tensor, most: int = thresholds.MOST_STARTS, like: Tensor | None = None) -> Tensor:
    """Without one of the least significant lines. Lines `like` them may choose in their place."""
    like = lines if like is None else like
    return without(lines, _lowest(like[..., AMPLITUDE] * like[..., WIDTH].sqrt(), most), 1)


def merge(lines: Tensor, most: int = thresholds.MOST_STARTS, like: Tensor | None = None) -> Tensor:
    """One line with the area, centre and spread of a close pair of neighbours."""
    like = lines if like is None else like
    position, order = like[..., POSITION].sort(dim=-1, stable=True)
    lines, fwhm = _take(lines, order), like[..., WIDTH].gather(1, order)
    chosen = _lowest(position.diff() / (fwhm[:, 1:] + fwhm[:, :-1]), most)
    pairs = _take(lines, chosen[..., None] + torch.arange(2, device=lines.device))
    area = pairs[..., AMPLITUDE] * pairs[..., WIDTH] + 1e-20
    share = area / area.sum(-1, keepdim=True)
    merged = (pairs * share[..., None]).sum(2)
    spread = 8 * math.log(2) * (pairs[..., POSITION] - merged[..., POSITION, None]).square()
    merged[..., WIDTH] = (share * (pairs[..., WIDTH].square() + spread)).sum(-1).sqrt()
    merged[..., AMPLITUDE] = area.sum(-1) / merged[..., WIDTH]
    return torch.cat([without(lines, chosen, 2), merged[:, :, None]], 2)
