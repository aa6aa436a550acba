"""The result's fields that say which state, and which kind of line, each peak is."""

import numpy as np
from numpy import ndarray

from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH
from torchspec.results.kinds import LineKind


def peak_kinds(family: StateFamily, lines: ndarray) -> tuple[ndarray, ndarray]:
    """The `LineKind` of each of the model's peaks (B, K), and whether it is there at all."""
    _, lone, paired = family.kinds(lines)
    level, twins = family.level, bool(family.split or family.doublet)
    own = LineKind.MAIN if twins or (level is not None and level.split) else LineKind.LINE
    kind = np.where(lone, np.int64(LineKind.FOREIGN), np.int64(own))
    partner = np.full_like(kind, LineKind.PARTNER)
    if level is not None and level.satellites and lines.shape[1]:
        tallest = lines[np.arange(len(lines))[:, None], lines[..., AMPLITUDE].argmax(1, keepdims=True)]
        loss = (lines[..., POSITION] - tallest[..., POSITION]) * abs(family.frame.scale)
        broad = lines[..., WIDTH] > thresholds.SATELLITE_WIDTH * tallest[..., WIDTH]
        satellite = broad & (loss > thresholds.SATELLITE_LOSS)
        kind[satellite] = partner[satellite] = LineKind.SATELLITE
    there = np.ones_like(lone)
    if not twins:
        return kind, there
    pairs = (kind, partner), (there, paired if family.split else there)
    kind, there = (np.stack(pair, -1).reshape(len(lines), -1) for pair in pairs)
    return kind, there
