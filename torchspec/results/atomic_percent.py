"""Atomic percent from the fitted regions of a sample."""

import math
import sys
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchspec.chemistry.levels import Level
from torchspec.chemistry.shares import CompositionWarning, shares
from torchspec.errors import InputError, check_choice, check_number
from torchspec.results import overlaps
from torchspec.results.areas import Estimate, chosen_peaks, in_batch_shape
from torchspec.results.counting import counting_times
from torchspec.results.factors import PhotonEnergy, computed_factors
from torchspec.results.fit_result import FitResult
from torchspec.results.level_area import doublet_completion, level_of, own_peaks
from torchspec.results.regions import Results, named_regions, only_region
from torchspec.results.status import Status

if TYPE_CHECKING:
    import pandas

_LARGEST = sys.float_info.max
_ERRORS = {"noise": "area_covariance", "total": "area_covariance_total"}
Regions = list[tuple[str, FitResult]]
Remarks = dict[str, np.ndarray]  # each text, with the samples (B,) of which it is true


@dataclass(frozen=True)
class Amounts:
    """Of R regions in B samples, in proportion to the number of atoms."""

    names: list[str]
    levels: list[Level | None]
    value: Tensor  # (B, R)
    covariance: dict[str, Tensor]  # (B, R, R) for each kind of errors
    judged: Tensor  # (B, R): whether it has an error bar
    columns: dict[str, np.ndarray]  # (B, R): the area, and all that it was divided by
    warnings: list[str]
    notes: list[str]
    concerned: Remarks  # those of the warnings and notes that need not hold for every sample

    def said_of(self, sample: int) -> list[str]:
        said = self.warnings + self.notes
        return [text for text in said if text not in self.concerned or self.concerned[text][sample]]

    def percent(self, errors: str) -> Estimate:
        share, std = shares(self.value, self.covariance[errors])
        # An area without an error bar leaves the sum without one, unless it is zero.
        unknown = ~self.judged | (~self.judged & (self.value != 0)).any(-1, keepdim=True)
        return Estimate(100 * share, 100 * std.masked_fill(unknown, math.nan))


class Composition(dict[str, Estimate]):
    """Each region's atomic percent, by name, as a `value` and a `std` shaped like the batch.

    Attributes:
        notes: What was assumed, left out, or could not be corrected.
    """

    def __init__(self, amounts: Amounts, errors: str, batch_shape: tuple[int, ...]) -> None:
        value, std = amounts.percent(errors)
        for index, name in enumerate(amounts.names):
            self[name] = in_batch_shape(Estimate(value[:, index], std[:, index]), batch_shape)
        self.notes = amounts.warnings + amounts.notes
        self._amounts = amounts

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each region of each spectrum, with both kinds of error and the parts of its factor.

        The amount is `area / (factor * seconds)`. A computed `factor` is the product of `cross_section`,
        `escape_depth` and `main_lines`, each relative to C 1s under Al Kα; `transmission`, relative to the
        first region's; `anisotropy`; and `share_of_level`, which is below 1 where the window holds one line
        of a doublet.
        """
        import pandas

        amounts = self._amounts
        (value, std), total = amounts.percent("noise"), amounts.percent("total").std
        percent = {"atomic_percent": value, "atomic_percent_std": std, "atomic_percent_std_total": total}
        columns = {
            "spectrum": np.arange(len(value))[:, None],
            "region": np.array(amounts.names),
            "element": np.array([level.element if level else "" for level in amounts.levels]),
            "level": np.array([level.name if level else "" for level in amounts.levels]),
            **{name: values.detach().cpu().numpy() for name, values in percent.items()},
            **amounts.columns,
        }
        return pandas.DataFrame(
            {name: np.broadcast_to(v, value.shape).ravel() for name, v in columns.items()}
        )

    def __str__(self) -> str:
        table = self.to_frame().to_string(index=False, max_rows=20, float_format="{:.4g}".format)
        return "\n".join([table, *self.notes])


def atomic_percent(
    results: Results,
    sensitivity: Mapping[str, float] | None = None,
    *,
    peaks: Mapping[str, Any] | None = None,
    per_second: bool = True,
    errors: str = "noise",
    photon_energy: PhotonEnergy = None,
    source_angle: float | None = None,
) -> Composition:
    """Each region's share of the sample's atoms, in percent.

    Args:
        results: The fitted regions of a sample, or of the same batch of samples: a list, or a dict by name.
        sensitivity: A factor for every region, by name, which is taken as exact and complete. By default the
            factors are computed from the cross-section, the escape depth and the file's transmission. Each
            element then counts once, and a region that holds one line of a doublet stands for both.
        peaks: For any region, the peaks to count, as in `FitResult.area_ratio`. By default all but the
            lines of another level.
        per_second: Divide counts by the dwell time and the number of scans that the file gave.
        errors: "noise", or "total", which adds the doubt in shape, background and computed factors.
        photon_energy: In eV, for all regions or by name. By default the file's, or else Al Kα.
        source_angle: Between an anode's light and the analyser, in degrees. By default the metadata's
            `source_angle`, or else the magic angle.

    Returns:
        A dict from each counted region's name to its `value` and `std`, shaped like the batch. Its
        `to_frame()` lists the factors, and its `notes` what was assumed. What can make the result
        plainly wrong is also a `CompositionWarning`.

    >>> import torch, torchspec as ts
    >>> def fitted(name, at, height):
    ...     x = torch.linspace(at - 6, at + 6, 121)
    ...     y = 100 + height * torch.exp(-((x - at) ** 2))
    ...     stated = {"photon_energy": 1486.6, "y_unit": "counts/s"}
    ...     return ts.fit(ts.Spectra(x, y, name, metadata=stated), peaks=1)
    >>> percent = ts.atomic_percent([fitted("C 1s", 285, 1000), fitted("O 1s", 532, 1000)])
    >>> round(float(percent["O 1s"].value))
    29
    """
    check_choice("value of errors", errors, _ERRORS)
    regions = named_regions(results)
    if sensitivity is not None and not isinstance(sensitivity, Mapping):
        raise InputError('sensitivity must give a factor for each region, as in {"C 1s": 1.0, "O 1s": 2.93}.')
    if errors == "total" and not all("area_covariance_total" in result.fields for _, result in regions):
        raise InputError("A result was stored without total errors. Fit its spectra again.")
    for name in (
        *(sensitivity or ()),
        *(peaks or ()),
        *(photon_energy if isinstance(photon_energy, Mapping) else ()),
    ):
        only_region(regions, name)
    amounts = region_amounts(regions, sensitivity, peaks or {}, per_second, photon_energy, source_angle)
    if amounts.warnings:
        warnings.warn(" ".join(amounts.warnings), CompositionWarning, stacklevel=2)
    first = next(result for _, result in regions if len(result) == len(amounts.value))
    return Composition(amounts, errors, first.batch_shape)


def region_amounts(
    regions: Regions,
    sensitivity: Mapping[str, float] | None,
    peaks: Mapping[str, Any],
    per_second: bool,
    photon_energy: PhotonEnergy,
    source_angle: float | None = None,
) -> Amounts:
    alarms: list[str] = []
    notes: list[str] = []
    removed: Remarks = {}
    if sensitivity is None:
        regions = _one_for_each_element(regions, alarms, notes)
    _check_lengths(regions)
    levels = [level_of(*region) for region in regions]
    names = [
        name or (level.name if level and sensitivity is None else "")
        for (name, _), level in zip(regions, levels, strict=True)
    ]
    counted = [
        chosen_peaks(result, peaks[name]).expand(len(result), -1)
        if name in peaks
        else own_peaks(result, level)
        for (name, result), level in zip(regions, levels, strict=True)
    ]
    count = len(regions[0][1])
    times, unknown = counting_times(regions) if per_second else ([np.ones(count)] * len(regions), [])
    seconds, weights = np.stack(times, -1), [mask.double() for mask in counted]
    if sensitivity is None:
        known = [level for level in levels if level]
        found = computed_factors(regions, known, photon_energy, source_angle)
        divisor = np.prod(list(found.parts.values()), axis=0)
        completion = [doublet_completion(r, level) for (_, r), level in zip(regions, known, strict=True)]
        wholes = [weight * scale for weight, scale in zip(weights, completion, strict=True)]
        kept, removed = _without_overlaps(
            regions, known, wholes, found.photon_energy, divisor * seconds, peaks
        )
        area = _sums(regions, [w * share for w, share in zip(weights, kept, strict=True)])[0]
        whole, variances, _ = _sums(regions, [w * share for w, share in zip(wholes, kept, strict=True)])
        before, _, judged = _sums(regions, wholes)
        variances["total"] += (overlaps.DOUBT * (before - whole).detach()) ** 2
        seen = (area / whole).nan_to_num(1.0).detach().cpu().numpy()
        columns = {"factor": divisor * seen, **found.parts, "share_of_level": seen}
        columns["photon_energy"] = found.photon_energy
        alarms, notes, doubt = alarms + found.warnings, notes + list(removed) + found.notes, found.doubt
    else:
        whole, variances, judged = _sums(regions, weights)
        area = whole
        divisor = np.broadcast_to([_given_factor(name, sensitivity) for name in names], seconds.shape)
        columns, doubt = {"factor": divisor}, np.zeros(1)

    scale = whole.new_tensor(divisor * seconds)
    value = whole / scale
    covariance = {errors: torch.diag_embed(variance / scale**2) for errors, variance in variances.items()}
    covariance["total"] = covariance["total"] + whole.new_tensor(doubt) * value[:, :, None] * value[:, None]
    columns = {"area": area.detach().cpu().numpy(), "seconds": seconds, **columns}
    missed, doubtful = _missed_lines(regions), _doubtful_fits(regions)
    alarms, notes = [*alarms, *unknown, *missed], [*notes, *doubtful]
    return Amounts(
        names, levels, value, covariance, judged, columns, alarms, notes, removed | missed | doubtful
    )


def _without_overlaps(
    regions: Regions,
    levels: list[Level],
    weights: list[Tensor],
    photon: np.ndarray,
    scale: np.ndarray,
    chosen: Container[str],
) -> tuple[list[Tensor], Remarks]:
    """The share of each peak that is no other element's, and notes. Peaks that were `chosen` stay whole."""
    kept, lines = overlaps.cleared(
        [
            overlaps.measured(result, levels[at], photon[:, at], weights[at].cpu().numpy(), scale[:, at])
            for at, (_, result) in enumerate(regions)
        ]
    )
    shares_kept, notes = [], {}
    for at, (name, _) in enumerate(regions):
        shares_kept.append(
            torch.ones_like(weights[at]) if name in chosen else weights[at].new_tensor(kept[at])
        )
        if at in lines and name not in chosen:
            text = f"The area of {levels[at].name} is cleared of {', '.join(lines[at])}."
            notes[text] = np.any(list(lines[at].values()), 0)
    return shares_kept, notes


def _one_for_each_element(regions: Regions, alarms: list[str], notes: list[str]) -> Regions:
    """Of several regions of an element, that of its usual level, or else of its sharpest, or the first."""
    best: dict[str, tuple[Level, int]] = {}
    levels = [level_of(*region) for region in regions]
    for index, level in enumerate(levels):
        rival = best.get(level.element) if level else None
        if level and (rival is None or (level.main, -level.fwhm) > (rival[0].main, -rival[0].fwhm)):
            best[level.element] = level, index
    if not best:
        raise InputError(
            "No region has a core level to compute a factor from. "
            'Name them, as in {"C 1s": result}, or give sensitivity.'
        )
    for index, ((name, _), level) in enumerate(zip(regions, levels, strict=True)):
        if level is None:
            alarms.append(f"Region {name!r} is left out: its core level is not known.")
        elif best[level.element][1] != index:
            notes.append(
                f"Region {name!r} is left out: {level.element} is counted in {best[level.element][0].name}."
            )
    kept = [(regions[index], level) for level, index in sorted(best.values(), key=lambda pair: pair[1])]
    names = [name for (name, _), _ in kept]
    return [(name if names.count(name) == 1 else level.name, result) for (name, result), level in kept]


def _check_lengths(regions: Regions) -> None:
    first_name, first = regions[0]
    for name, result in regions:
        if len(result) != len(first):
            raise InputError(
                f"Region {name!r} has {len(result)} spectra, and {first_name!r} has {len(first)}. "
                "Select the same samples from each."
            )


def _given_factor(name: str, sensitivity: Mapping[str, float]) -> float:
    # Factors from different tables are on different scales, so a computed one cannot fill the gap.
    if name not in sensitivity:
        raise InputError(f"Region {name!r} has no sensitivity factor. Give one, or leave the region out.")
    factor = check_number(f"The sensitivity factor of {name!r}", sensitivity[name], -_LARGEST, _LARGEST)
    if factor <= 0:
        raise InputError(f"The sensitivity factor of {name!r} must be positive.")
    return factor


def _sums(regions: Regions, weights: list[Tensor]) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """Each region's weighted area (B, R), its variance by the kind of errors, and whether it has one."""
    device = regions[0][1].fields["area"].device
    totals, judged, variances = [], [], {errors: list[Tensor]() for errors in _ERRORS}
    for (_, result), weight in zip(regions, weights, strict=True):
        fields = result.fields
        # A spectrum that was fitted and has no peak holds none of the element; a lost one is unknown.
        totals.append(
            (fields["area"].nan_to_num(0.0) * weight).sum(-1).masked_fill(fields["bic"].isnan(), math.nan)
        )
        judged.append((fields["area_std"].isfinite() & (weight > 0)).any(-1))
        for errors, name in _ERRORS.items():
            covariance = fields.get(name, fields["area_covariance"]).nan_to_num(0.0).detach()
            variances[errors].append(torch.einsum("bi,bij,bj->b", weight, covariance, weight).clamp(min=0))

        variances["total"][-1] = variances["total"][-1].maximum(variances["noise"][-1])

    def stacked(parts: list[Tensor]) -> Tensor:
        return torch.stack([part.to(device) for part in parts], -1)

    return stacked(totals), {errors: stacked(parts) for errors, parts in variances.items()}, stacked(judged)


def _where_true(masks: Iterable[tuple[str, Tensor]]) -> Remarks:
    remarks: Remarks = {}
    for text, mask in masks:
        if bool(mask.any()):  # two regions may have one name
            remarks[text] = remarks.get(text, False) | mask.cpu().numpy()
    return remarks


def _missed_lines(regions: Regions) -> Remarks:
    return _where_true(
        (
            f"A fit of {name} has no peak and leaves structure in the residual, so its 0% may be wrong.",
            (result.fields["n_peaks"] == 0) & (result.fields["status"] == Status.RESIDUAL_STRUCTURE),
        )
        for name, result in regions
    )


def _doubtful_fits(regions: Regions) -> Remarks:
    """Of the faults that can move a region's whole area."""
    faults = (Status.NOT_CONVERGED, Status.RESIDUAL_STRUCTURE, Status.CUT_BY_WINDOW)
    return _where_true(
        (f"Look at the fit of {name}: its status is {fault.name.lower()}.", result.fields["status"] == fault)
        for name, result in regions
        for fault in faults
    )
