"""Fractions and ratios of a fit's areas, with their errors."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchspec.errors import InputError, check_choice
from torchspec.model.description import partner_name
from torchspec.results.kinds import LineKind
from torchspec.results.peak_result import PeakResult


class Estimate(NamedTuple):
    """A derived number and its standard deviation."""

    value: Tensor
    std: Tensor


def groups_of(result: PeakResult) -> Tensor:
    """The number of each peak's group, (B, K), or -1 where there is no peak."""
    position = result.fields["position"]
    usual = position.new_tensor([result.layout.group_index(peak) for peak in range(position.shape[1])]).long()
    return torch.where(position.isnan(), -1, result.fields.get("group_index", usual))


def group_count(result: PeakResult) -> int:
    if "group_index" in result.fields:
        return int(groups_of(result).max()) + 1 if result.fields["position"].numel() else 0
    return len({result.layout.group_index(peak) for peak in range(result.fields["position"].shape[1])})


def kinds_of(result: PeakResult) -> Tensor:
    """The `LineKind` of each peak, (B, K), or -1 where there is none."""
    position, layout = result.fields["position"], result.layout
    names, peaks = layout.names or (), range(position.shape[1])
    partners = [
        partner_name(names[k - 1]) == names[k] if names else k % layout.peaks_per_line == 1 for k in peaks
    ]
    usual = [
        LineKind.PARTNER if partners[k] else LineKind.MAIN if any(partners[k + 1 : k + 2]) else LineKind.LINE
        for k in peaks
    ]
    return torch.where(
        position.isnan(), -1, result.fields.get("line_kind", position.new_tensor(usual).long())
    )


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
    """The areas of the sets `masks`, (G, K) or (B, G, K), and which have an error bar: (B, G) each."""
    area, std = result.fields["area"][:, None], result.fields["area_std"][:, None]
    present, judged = ((values.isfinite() & masks.bool()).any(-1) for values in (area, std))
    return (area.nan_to_num(0.0) * masks).sum(-1).masked_fill(~present, math.nan), judged


def spread_of(result: PeakResult, slopes: Tensor, errors: str = "noise") -> Tensor:
    """The standard deviations (B, G) of functions of the areas with these `slopes` (B, G, K)."""
    check_choice("value of errors", errors, ("noise", "total"))
    if errors == "total" and "area_covariance_total" not in result.fields:
        raise InputError("This result was stored without total errors. Fit its spectra again.")

    def variance(name: str) -> Tensor:
        return (slopes @ result.fields[name].nan_to_num(0.0) * slopes).sum(-1).clamp(min=0)

    own = variance("area_covariance")
    return (own if errors == "noise" else own.maximum(variance("area_covariance_total"))).sqrt().detach()


def _quotients(result: PeakResult, above: Tensor, below: Tensor, errors: str) -> Estimate:
    """The area of each set in `above`, (G, K) or (B, G, K), over that of the set `below` (K,): (B, G)."""
    (top, top_judged), (bottom, bottom_judged) = (area_sums(result, m) for m in (above, below[None]))
    value = top / bottom
    std = spread_of(result, (above.double() - value[..., None] * below) / bottom[..., None], errors)
    return Estimate(value, std.masked_fill(~(top_judged & bottom_judged), math.nan))


def in_batch_shape(estimate: Estimate, batch_shape: tuple[int, ...]) -> Estimate:
    return Estimate(*(values.reshape((*batch_shape, *values.shape[1:])) for values in estimate))


def fractions(result: PeakResult, by: str = "peak", errors: str = "noise") -> Estimate:
    check_choice("value of by", by, ("peak", "group"))
    area = result.fields["area"]
    each = torch.eye(area.shape[1], dtype=torch.bool, device=area.device)
    masks = (
        each
        if by == "peak"
        else groups_of(result)[:, None] == torch.arange(group_count(result), device=area.device)[:, None]
    )
    return in_batch_shape(_quotients(result, masks, each.any(0), errors), result.batch_shape)


def area_ratio(result: PeakResult, above: Any, below: Any, errors: str = "noise") -> Estimate:
    value, std = _quotients(result, chosen_peaks(result, above)[None], chosen_peaks(result, below), errors)
    return in_batch_shape(Estimate(value[:, 0], std[:, 0]), result.batch_shape)
