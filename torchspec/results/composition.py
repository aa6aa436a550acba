"""Atomic percent from the fitted regions of a sample."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchspec.errors import InputError, check_number
from torchspec.results.areas import Estimate, area_sums, chosen_peaks, in_batch_shape, spread_of
from torchspec.results.fit_result import FitResult
from torchspec.results.regions import Results, named_regions, only_region

_LARGEST = sys.float_info.max


def _seconds(result: FitResult) -> Tensor | None:
    """The time spent on each point, (B,) or (1,), if `y` is known to be counts and the time is known."""
    if result.metadata.get("y_unit") != "counts":
        return None
    dwell, scans = (result.coords.get(key, result.metadata.get(key)) for key in ("dwell_time", "scans"))
    if dwell is None:
        return None
    area = result.fields["area"]
    return (torch.as_tensor(dwell).to(area) * torch.as_tensor(1 if scans is None else scans)).reshape(-1)


def _times(regions: list[tuple[str, FitResult]]) -> list[Any]:
    """What turns each region's area into a rate."""
    times = [_seconds(result) for _, result in regions]
    if all(time is None for time in times) and len({r.metadata.get("y_unit") for _, r in regions}) == 1:
        return [1.0] * len(regions)
    for (name, result), time in zip(regions, times, strict=True):
        if time is None and "/s" not in str(result.metadata.get("y_unit")).replace(" ", ""):
            raise InputError(
                f"Region {name!r} does not say how long it was counted, and is not in the others' units. "
                "Put the times into the sensitivity factors and pass per_second=False."
            )
    return [1.0 if time is None else time for time in times]


def atomic_percent(
    results: Results,
    sensitivity: Mapping[str, float],
    *,
    peaks: Mapping[str, Any] | None = None,
    per_second: bool = True,
) -> dict[str, Estimate]:
    """Each region's share of the sample's atoms, in percent, shaped like the batch.

    Args:
        results: The regions of a sample, or of the same batch of samples.
        sensitivity: A factor for each region, by name. It is taken as exact.
        peaks: For any region, the peaks to count, as in `FitResult.area_ratio`. By default all.
        per_second: Divide counts by the dwell time and the number of scans that the file gave.
    """
    regions = named_regions(results)
    if not isinstance(sensitivity, Mapping):
        raise InputError('sensitivity must give a factor for each region, as in {"C 1s": 1.0, "O 1s": 2.93}.')
    for name in (*sensitivity, *(peaks or ())):
        only_region(regions, name)
    (first_name, first), amounts, spreads = regions[0], [], []
    times = _times(regions) if per_second else [1.0] * len(regions)
    for (name, result), time in zip(regions, times, strict=True):
        if name not in sensitivity:
            raise InputError(f"Region {name!r} has no sensitivity factor. Give one, or leave the region out.")
        if len(result) != len(first):
            raise InputError(
                f"Region {name!r} has {len(result)} spectra, and {first_name!r} has {len(first)}. "
                "Select the same samples from each."
            )
        factor = check_number(f"The sensitivity factor of {name!r}", sensitivity[name], -_LARGEST, _LARGEST)
        if factor <= 0:
            raise InputError(f"The sensitivity factor of {name!r} must be positive.")
        area = result.fields["area"]
        mask = chosen_peaks(result, peaks[name]) if peaks and name in peaks else area.new_ones(area.shape[1])
        total, judged = (values[:, 0] for values in area_sums(result, mask[None]))
        # A spectrum that was fitted and has no peak holds none of the element; a lost one is unknown.
        total = total.nan_to_num(0.0).masked_fill(result.fields["bic"].isnan(), math.nan)
        std = spread_of(result, mask.double().expand(len(area), 1, -1))[:, 0]
        amounts.append(total / (factor * time))
        spreads.append(std.masked_fill(~judged, math.nan) / (factor * time))
    amount, spread = torch.stack(amounts, -1), torch.stack(spreads, -1)
    total = amount.sum(-1, keepdim=True)
    share, variance = amount / total, torch.where(amount == 0, 0.0, spread.square())
    others = (variance.sum(-1, keepdim=True) - variance).clamp(min=0)
    std = ((1 - share).square() * spread.square() + share.square() * others).sqrt().detach() / total.detach()
    return {
        name: in_batch_shape(Estimate(100 * share[:, index], 100 * std[:, index]), first.batch_shape)
        for index, (name, _) in enumerate(regions)
    }
