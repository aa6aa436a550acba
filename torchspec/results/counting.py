"""How long each region was counted, which turns its area into a rate."""

import numpy as np

from torchspec.chemistry.acquisition import setting
from torchspec.errors import InputError
from torchspec.results.fit_result import FitResult


def counting_times(regions: list[tuple[str, FitResult]]) -> tuple[list[np.ndarray], list[str]]:
    """The seconds (B,) on a point of each region, 1 for a rate; and warnings of what is not known."""
    units = [str(result.metadata.get("y_unit") or "") for _, result in regions]
    dwells, scans = (
        [setting(result.coords, result.metadata, key, len(result)) for _, result in regions]
        for key in ("dwell_time", "scans")
    )
    rates = ["/s" in unit.replace(" ", "") for unit in units]
    timed = [
        unit == "counts" and not np.isnan(dwell).any() for unit, dwell in zip(units, dwells, strict=True)
    ]
    names = [name for name, _ in regions]
    if not any(timed) and len(set(units)) == 1:
        swept = units[0] == "counts" and not np.isnan(np.concatenate(scans)).any()
        alike = scans if swept else [np.ones(len(result)) for _, result in regions]
        unknown = "The dwell times are" if units[0] == "counts" else "The intensity's unit is"
        warning = f"{unknown} not known, so the regions are taken to be counted alike."
        return alike, [] if rates[0] or len(regions) == 1 else [warning]
    times, unswept = [], []
    for name, rate, known, dwell, count in zip(names, rates, timed, dwells, scans, strict=True):
        if not rate and not known:
            raise InputError(
                f"Region {name!r} does not say how long it was counted, and is not in the others' units. "
                "Put the times into the sensitivity factors and pass per_second=False."
            )
        times.append(np.ones_like(dwell) if rate else dwell * np.nan_to_num(count, nan=1.0))
        if not rate and np.isnan(count).any():
            unswept.append(name)
    return times, [f"The number of scans of {', '.join(unswept)} is not known, and is taken as 1."] * bool(
        unswept
    )
