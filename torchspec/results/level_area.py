"""Which core level a fitted region measures, and how much of each peak's area is that level's."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from torchspec.chemistry.levels import LEVELS, Level
from torchspec.chemistry.names import level_from_name
from torchspec.results.fit_result import FitResult

_CHARGING = 15.0  # eV: how far outside its range a named level may lie


def level_of(name: str, result: FitResult) -> Level | None:
    """The level that the fit used, or else that of the region's name, if its window can hold it."""
    used = Counter(text for text in np.ravel(getattr(result, "level", "")).tolist() if text in LEVELS)
    if used:
        return LEVELS[used.most_common(1)[0][0]]
    level = level_from_name(name) or level_from_name(result.name)
    if (
        level is None
        or result.axis not in ("binding", "kinetic")
        or result.metadata.get("x_unit", "eV") != "eV"
    ):
        return None
    low, high = level.lowest - _CHARGING, level.highest + level.split + _CHARGING
    elsewhere = result.axis == "binding" and (result.x.max() < low or result.x.min() > high)
    return None if elsewhere else level


def own_peaks(result: FitResult, level: Level | None) -> Tensor:
    """(B, K): the peaks that are not another level's, by the search's verdict or by their name in a model."""
    area = result.fields["area"]
    foreign = np.broadcast_to(np.asarray(result.kind) == "foreign", (*result.batch_shape, area.shape[1]))
    named = [level_from_name(result.layout.name_of(peak)) for peak in range(area.shape[1])]
    others = np.array([level is not None and other not in (None, level) for other in named], dtype=bool)
    return torch.as_tensor(~(foreign.reshape(area.shape) | others), device=area.device)


def doublet_completion(result: FitResult, level: Level, counted: Tensor) -> Tensor:
    """(B, K): what turns a peak's area into its doublet's, where the window holds one line of the two."""
    area = result.fields["area"].detach()
    if not level.split or not area.shape[1]:
        return torch.ones_like(area)
    sign = -1 if result.axis == "kinetic" else 1
    position, window = sign * result.fields["position"].detach(), sign * result.x
    position = position - sign * result.fields.get("x_offset", area.new_zeros(len(area)))[:, None]
    apart = position[:, None] - position[:, :, None]  # from the peak of the row to that of the column
    paired = (apart - level.split).abs() < max(
        0.3 * min(level.split, 1), 0.1 * level.split + level.split_spread
    )
    paired &= counted[:, None] & counted[:, :, None]
    alone = ~paired.any(1) & ~paired.any(2) & counted & position.isfinite()
    cut_above, cut_below = (
        position + level.split > float(window.max()),
        position - level.split < float(window.min()),
    )

    # The tallest line tells what the window holds: a weak peak at its end may be a partner's satellite.
    tallest = result.fields["height"].detach().nan_to_num(0.0).mul(counted).argmax(-1, keepdim=True)
    is_partner = cut_below & (position > (level.highest + level.lowest + level.split) / 2) & (sign > 0)
    is_partner = (is_partner & alone & (position > level.highest + 0.5 * level.split)).gather(1, tallest)
    is_main = (cut_above & alone).gather(1, tallest) & ~is_partner
    searched = np.broadcast_to(np.asarray(result.kind) == "main", (*result.batch_shape, area.shape[1]))
    lone_main = (
        alone
        & cut_above
        & (is_main | torch.as_tensor(searched.copy(), device=area.device).reshape(area.shape))
    )
    scale = torch.ones_like(area).masked_fill(lone_main | (is_main & alone), 1 + level.ratio)
    return scale.masked_fill(is_partner & alone, 1 + 1 / level.ratio)
