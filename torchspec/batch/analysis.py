"""Charge correction and atomic percent, which need all the regions of a file at once."""

import warnings
from dataclasses import replace
from typing import Any

from torchspec.batch.inputs import Source, plain_name
from torchspec.batch.job import Job, Outcome, Remark
from torchspec.batch.methods import from_record
from torchspec.errors import InputError, unknown
from torchspec.io.records import Record
from torchspec.results import fit_result
from torchspec.results.atomic_percent import CompositionWarning


def check_names(job: Job, sources: list[Source]) -> None:
    names = list(dict.fromkeys(source.name for source in sources))
    for wanted in (*job.sensitivity, *(job.charge_reference or ())[:1]):
        if plain_name(str(wanted)) not in map(plain_name, names):
            raise unknown("region", wanted, names[:40])


def _only(results: dict[int, Any], name: str) -> int | None:
    found = [number for number, result in results.items() if plain_name(result.name) == plain_name(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} regions on different grids are named {name!r}.")
    return found[0] if found else None


def analyse(job: Job, file: str, records: dict[int, Record], outcome: Outcome) -> dict[int, Record]:
    """One file's results, by source, corrected and quantified as far as they can be."""
    from torchspec.fitting import atomic_percent, charge_correct

    results = {number: from_record(record) for number, record in records.items()}
    if job.charge_reference:
        name, energy = job.charge_reference
        try:
            reference = _only(results, name)
            if reference is None:
                raise InputError(f"There is no result for {name!r}.")
            corrected = charge_correct(list(results.values()), results[reference].name, energy)
            results = dict(zip(results, corrected, strict=True))
        except InputError as error:
            outcome.failures.append(Remark(file, "", f"The positions are NOT charge-corrected. {error}"))
    if job.sensitivity:
        try:
            counted = {_only(results, name): name for name in job.sensitivity}
            missing = [name for name in job.sensitivity if _only(results, name) is None]
            if missing:
                raise InputError(f"There is no result for {', '.join(map(repr, missing))}.")
            regions = {name: results[number] for number, name in counted.items() if number is not None}
            with warnings.catch_warnings(action="ignore", category=CompositionWarning):
                shares = atomic_percent(regions, job.sensitivity)
            outcome.notes += [Remark(file, "", note) for note in shares.notes]
        except InputError as error:
            outcome.failures.append(Remark(file, "", f"No atomic percent is given. {error}"))
        else:
            for number, result in results.items():
                if number not in counted:
                    text = "left out of the atomic percent, having no --sensitivity."
                    outcome.notes.append(Remark(file, result.name, text))
                    continue
                value, std = (values.reshape(-1) for values in shares[counted[number]])
                added = {"atomic_percent": value, "atomic_percent_std": std}
                results[number] = replace(result, fields=result.fields | added)
    return {number: result.to_record() for number, result in results.items()}


def on_measured_axis(before: Record, after: Record) -> Record:
    """`after` a charge correction, with the shifts kept apart from the axis, so that pieces can be joined."""
    if "charge_shift" not in after.rows:
        return after
    moved = after.rows["charge_shift"] - before.rows.get("charge_shift", 0.0)
    rows = after.rows | {"x_offset": before.rows.get("x_offset", 0.0) + moved}
    return replace(before, rows=rows)


def centred(record: Record) -> Record:
    """With the axis moved by the spectra's mean shift, as `charge_correct` leaves it."""
    return fit_result.centred(from_record(record)).to_record() if "x_offset" in record.rows else record
