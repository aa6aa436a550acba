"""The rules that reject a candidate. Each looks at its lines, and says which of them it objects to."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import EXTRA


class Lines(NamedTuple):
    """The lines of B candidates, on the working scales. Tensors are (B, K)."""

    family: OpenFamily
    height: Tensor
    position: Tensor
    fwhm: Tensor
    area: Tensor
    noise: Tensor  # its standard deviation at the line
    correlation_length: Tensor  # (B, 1): of the noise, in points


def _small(lines: Lines) -> Tensor:
    return ~(lines.area > lines.family.pruning.min_area * lines.area.sum(-1, keepdim=True))


def _faint(lines: Lines) -> Tensor:
    least = thresholds.FAINT_STATE if isinstance(lines.family, StateFamily) else thresholds.FAINT
    return ~(lines.height * (lines.fwhm / lines.family.pruning.step).sqrt() > least * lines.noise)


def _narrow(lines: Lines) -> Tensor | None:
    return None if lines.family.shape.fixed_width else lines.fwhm <= lines.family.pruning.min_fwhm * 1.0001


def _like_noise(lines: Lines) -> Tensor | None:
    if lines.family.shape.fixed_width:
        return None
    narrow = lines.fwhm <= thresholds.NARROW_LENGTHS * lines.family.pruning.step * lines.correlation_length
    return narrow & (lines.height <= thresholds.NARROW_HEIGHT * lines.noise)


def _like_background(lines: Lines) -> Tensor | None:
    """Broad beside the tallest line, and cut off by the window or very wide."""
    if not lines.family.pruning.humps:
        return None
    top, tallest = lines.height.max(-1, keepdim=True)
    fwhm, low = lines.fwhm, lines.height < thresholds.LOW * top
    relative, cut = fwhm / fwhm.gather(-1, tallest), lines.position.abs() + fwhm / 2 > 1
    at_edge = cut & ((relative > thresholds.BROAD_AT_EDGE) | (low & (relative > 1)) | (fwhm > 1))
    return at_edge | ((relative > thresholds.BROAD) & (fwhm > 0.5))


# A rule gives None where it does not apply. A rejected candidate keeps the first objector's number, from one.
RULES: dict[str, Callable[[Lines], Tensor | None]] = {
    "small": _small,
    "faint": _faint,
    "narrow": _narrow,
    "like_noise": _like_noise,
    "like_background": _like_background,
}


def objections(family: OpenFamily, chunk: Chunk, rows: Tensor, lines: Tensor, cost: Tensor) -> Tensor:
    """The number of a rule that objects to each of the `lines` (B, K, M), or zero."""
    found = torch.zeros(lines.shape[:2], dtype=torch.long, device=lines.device)
    if lines.shape[1] == 0:
        return found
    height, position, fwhm = lines[..., :EXTRA].unbind(-1)
    variance = cost / chunk.n[rows] if chunk.allowance is None else chunk.noise.variance[rows].to(cost)
    noise = variance.sqrt()[:, None]
    if chunk.noise.weight is not None:
        point = torch.searchsorted(chunk.x, position.contiguous()).clamp(max=len(chunk.x) - 1)
        # A masked point has no weight, and says nothing of the noise there.
        weight = chunk.noise.weight[rows[:, None], point]
        noise = noise / weight.where(weight > 0, 1.0)
    length = chunk.correlation_length()[rows, None]
    facts = Lines(family, height, position, fwhm, family.areas(chunk.x, lines), noise, length)
    for number, rule in reversed(list(enumerate(RULES.values(), 1))):
        if (objects := rule(facts)) is not None:
            found.masked_fill_(objects, number)
    return found
