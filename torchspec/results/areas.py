"""Fractions and ratios of a fit's areas, with their errors."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchspec.errors import InputError, check_choice
from torchspec.results.peak_result import PeakResult


class Estimate(NamedTuple):
    """A derived number and its standard deviation."""

    value: Tensor
    std: Tensor


def _group_masks(result: PeakResult) -> Tensor:
    """(G, K): the peaks of each group."""
    area = result.fields["area"]
    index = area.new_tensor([result.layout.group_index(peak) for peak in range(area.shape[1])])
    return index.unique()[:, None] == index


def chosen_peaks(result: PeakResult, which: Any) -> Tensor:
    """(K,): the peaks that a number, a name or a list of them stands for. A group's name comes first."""
    area, layout = result.fields["area"], result.layout
    count = area.shape[1]
    if isinstance(which, list | tuple | range) and which:
        return torch.stack([chosen_peaks(result, part) for part in which]).any(0)
    if isinstance(which, numbers.Integral) and not isinstance(which, bool):
        if not -count <= int(which) < count:
            raise InputError(f"There is no peak {which}: the fit has {count}, numbered from 0.")
        return torch.arange(count, device=area.device) == int(which) % count
    if not isinstance(which, str) or layout.names is None or layout.groups is None:
        raise InputError(f"Choose a peak by its number, or by its name in a model file, not by {which!r}.")
    check_choice("peak or group", which, dict.fromkeys(layout.groups + layout.names))
    labels = layout.groups if which in layout.groups else layout.names
    return torch.tensor([label == which for label in labels], device=area.device)


def area_sums(result: PeakResult, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The areas of the sets `masks` (G, K), and which of them have an error bar: (B, G) each."""
    area, std, weights = result.fields["area"], result.fields["area_std"], masks.T.double()
    present, judged = (values.isfinite().double() @ weights > 0 for values in (area, std))
    return (area.nan_to_num(0.0) @ weights).masked_fill(~present, math.nan), judged


def spread_of(result: PeakResult, slopes: Tensor) -> Tensor:
    """The standard deviations (B, G) of functions of the areas with these `slopes` (B, G, K)."""
    covariance = result.fields["area_covariance"].nan_to_num(0.0)
    return (slopes @ covariance * slopes).sum(-1).clamp(min=0).sqrt().detach()


def _quotients(result: PeakResult, above: Tensor, below: Tensor) -> Estimate:
    """The area of each set in `above` (G, K) over that of the set `below` (K,): (B, G)."""
    (top, top_judged), (bottom, bottom_judged) = (area_sums(result, m) for m in (above, below[None]))
    value = top / bottom
    std = spread_of(result, (above.double() - value[..., None] * below) / bottom[..., None])
    return Estimate(value, std.masked_fill(~(top_judged & bottom_judged), math.nan))


def in_batch_shape(estimate: Estimate, batch_shape: tuple[int, ...]) -> Estimate:
    return Estimate(*(values.reshape((*batch_shape, *values.shape[1:])) for values in estimate))


def fractions(result: PeakResult, by: str = "peak") -> Estimate:
    check_choice("value of by", by, ("peak", "group"))
    area = result.fields["area"]
    each = torch.eye(area.shape[1], dtype=torch.bool, device=area.device)
    masks = each if by == "peak" else _group_masks(result)
    return in_batch_shape(_quotients(result, masks, each.any(0)), result.batch_shape)


def area_ratio(result: PeakResult, above: Any, below: Any) -> Estimate:
    value, std = _quotients(result, chosen_peaks(result, above)[None], chosen_peaks(result, below))
    return in_batch_shape(Estimate(value[:, 0], std[:, 0]), result.batch_shape)
