"""Charge correction: moving the regions of a sample so that one line lies where it is known to."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchspec.errors import InputError, check_number
from torchspec.results.areas import chosen_peaks
from torchspec.results.fit_result import FitResult, centred
from torchspec.results.regions import Results, named_regions, only_region
from torchspec.spectra import OPTICAL_AXES

_LARGEST = sys.float_info.max


def charge_correct(results: Results, region: str, reference: float, *, peak: Any = None) -> Any:
    """Shifts the regions of a sample so that one line lies at a known energy.

    Args:
        results: The fitted regions, as a list or as a dict by name.
        region: The name of the region that holds the line. Each spectrum of a batch gets its own shift, and
            a region of one spectrum shifts whole batches.
        reference: The line's true energy.
        peak: The line's number or name. By default it is the tallest.

    Returns:
        New results, in a list or dict as given. The line's error has joined every position's.
        `charge_shift` and `charge_shift_std` hold the shift, and spectrum i lies on `x + x_offset[i]`.

    >>> import numpy as np, torchspec as ts
    >>> x = np.linspace(282, 292, 101)
    >>> carbon = ts.fit(x, 100 + 900 * np.exp(-((x - 287) ** 2)), peaks=1)
    >>> round(charge_correct({"C 1s": carbon}, "C 1s", 284.8)["C 1s"].position.item(), 2)
    284.8
    """
    regions = named_regions(results)
    source = only_region(regions, region)
    reference = check_number("reference", reference, -_LARGEST, _LARGEST)
    fields = source.fields
    if fields["position"].shape[1] == 0:
        raise InputError(f"Region {region!r} has no peak to take as the reference.")
    height = fields["height"].nan_to_num(-math.inf)
    line = (height if peak is None else height.masked_fill(~chosen_peaks(source, peak), -math.inf)).argmax(-1)
    rows = torch.arange(len(source), device=line.device)
    found = fields["position"].isfinite() & (True if peak is None else chosen_peaks(source, peak))
    shift = (reference - fields["position"][rows, line]).masked_fill(~found.any(-1), math.nan)
    # The covariance is always the fit's own, so a second correction replaces the first one's error.
    with_line = fields["position_covariance"][rows, line]
    variance = with_line[rows, line].masked_fill(fields["position_std"][rows, line].isnan(), math.nan)

    corrected = []
    for name, result in regions:
        if {result.axis, source.axis} & set(OPTICAL_AXES) and result.axis != source.axis:
            raise InputError(
                f"Region {name!r} is on a {result.axis} axis, and {region!r} on a {source.axis}."
            )
        if len(source) not in (1, len(result)):
            raise InputError(
                f"Region {name!r} has {len(result)} spectra, and the reference {region!r} has {len(source)}. "
                "Select the same samples from each, or one spectrum of the reference."
            )
        own = shift if result.axis == source.axis else -shift
        shared = with_line if result is source else 0.0
        corrected.append(_shifted(result, own.expand(len(result)), variance.expand(len(result)), shared))
    return dict(zip(results, corrected, strict=True)) if isinstance(results, Mapping) else corrected


def _shifted(result: FitResult, shift: Tensor, variance: Tensor, covariance: Any) -> FitResult:
    fields = result.fields
    own = fields["position_covariance"].diagonal(dim1=1, dim2=2)
    std = (own + variance[:, None] - 2 * covariance).clamp(min=0).sqrt()
    changed = {
        "position": fields["position"] + shift[:, None],
        "position_std": std.masked_fill(fields["position_std"].isnan() | shift.isnan()[:, None], math.nan),
        "charge_shift": fields.get("charge_shift", 0.0) + shift.detach(),
        "charge_shift_std": variance.sqrt(),
        "x_offset": fields.get("x_offset", 0.0) + shift.detach(),
    }
    if "position_std_total" in fields:
        of_shape = fields["position_std_total"].square() - fields["position_std"].square()
        changed["position_std_total"] = (changed["position_std"].square() + of_shape).sqrt()
    metadata = {"uncorrected_origin": result.layout.frame.origin} | result.metadata
    return centred(replace(result, fields=fields | changed, metadata=metadata))
