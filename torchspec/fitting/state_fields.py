"""The result's fields that say which state, and which kind of line, each peak is."""

import torch
from torch import Tensor

from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH
from torchspec.results.kinds import LineKind


def peak_kinds(family: StateFamily, lines: Tensor) -> tuple[Tensor, Tensor]:
    """The `LineKind` of each of the model's peaks (B, K), and whether it is there at all."""
    _, lone, paired = family.kinds(lines)
    level, twins = family.level, bool(family.split or family.doublet)
    own = LineKind.MAIN if twins or (level is not None and level.split) else LineKind.LINE
    kind = torch.full_like(lone, own, dtype=torch.long).masked_fill(lone, LineKind.FOREIGN)
    partner = torch.full_like(kind, LineKind.PARTNER)
    if level is not None and level.satellites and lines.shape[1]:
        tallest = lines.gather(
            1, lines[..., AMPLITUDE, None].argmax(1, keepdim=True).expand(-1, 1, lines.shape[2])
        )
        loss = (lines[..., POSITION] - tallest[..., POSITION]) * abs(family.frame.scale)
        broad = lines[..., WIDTH] > thresholds.SATELLITE_WIDTH * tallest[..., WIDTH]
        satellite = broad & (loss > thresholds.SATELLITE_LOSS)
        kind, partner = (values.masked_fill(satellite, LineKind.SATELLITE) for values in (kind, partner))
    there = torch.ones_like(lone)
    if not twins:
        return kind, there
    seen = paired if family.split else there
    return torch.stack([kind, partner], -1).flatten(1), torch.stack([there, seen], -1).flatten(1)
