"""How a spectrum was counted, under one set of metadata keys whatever the format calls them."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchspec.io.source import number_or_none

# By a setting's name in lower case, with spaces for punctuation and without its unit.
_SETTINGS = {
    "dwell_time": r"dwell( ?time)?|(step|count|exposure|acq|int[ei]gration) times?"
    r"|time (per step|for frames)",
    "scans": r"((number|num|no) (of )?)?(scans|sweeps|iterations|accumulations)|sweeps on last image",
    "pass_energy": r"pass ?energy|e ?pass",
    "photon_energy": r"hv|hν|hnu|(photon|exc|excitation|source) ?energy",
    "laser_wavelength": r"laser( ?(wavelength|line))?|excitation wavelength",
}
_SECONDS = dict.fromkeys(("", "s", "sec", "second", "seconds"), 1.0) | {"ms": 1e-3, "msec": 1e-3}
_ELECTRONVOLTS = {"": 1.0, "ev": 1.0, "kev": 1e3}
_UNITS = {
    "dwell_time": _SECONDS,
    "scans": {"": 1.0},
    "pass_energy": _ELECTRONVOLTS,
    "photon_energy": _ELECTRONVOLTS,
    "laser_wavelength": {"": 1.0, "nm": 1.0},
}
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[](\w*)[)\]])?")
_NUMBER_AND_UNIT = re.compile(r"(\d{1,12}(?:[.,]\d{0,20})?(?:[eE][-+]?\d{1,4})?) ?([A-Za-z]*)(?:[ _].*)?")
_LINE = re.compile(r"\W*([^\W\d][^=:;,\t]*?)\s*(?:[=:;,\t]+|\s(?=\d))\s*(\d.*?)[;,\s]*")
_RATE = re.compile(
    r"(?<![a-z])(cps|(c|cts|cnts?|counts?) ?(/|[ _]per[ _]) ?s(ec(ond)?)?|count.?rate)(?![a-z])",
    re.IGNORECASE,
)
_COUNTS = re.compile(r"(?<![a-z])(counts?|cts)(?![a-z]| ?/|[ _]per)", re.IGNORECASE)
_LASERS = (150.0, 2500.0)  # nm; a number outside is a power, an index or a wavenumber
_TRANSMISSION_POINTS = 65


def settings_in(fields: Iterable[tuple[str, object]]) -> dict[str, float]:
    """The settings among a header's names and values, in seconds, eV and nm. The first of a name counts."""
    found: dict[str, float] = {}
    for label, value in fields:
        named = _NAME_AND_UNIT.fullmatch(" ".join(label[:100].lower().split()))
        given = _NUMBER_AND_UNIT.fullmatch(str(value).strip())
        if not named or not given:
            continue
        name, unit = " ".join(re.findall(r"[^\W_]+", named[1])), given[2].lower() or named[2] or ""
        unit = unit or ("ms" if name == "step time" else "")  # Scienta's word, and Scienta's unit
        for key, pattern in _SETTINGS.items():
            number = (number_or_none(given[1]) or 0) * _UNITS[key].get(unit, 0)
            low, high = _LASERS if key == "laser_wavelength" else (0, math.inf)
            if low < number < high and re.fullmatch(pattern, name):
                found.setdefault(key, round(number, 12))
    return found


def settings_in_text(text: str) -> dict[str, float]:
    """The same from lines such as `Dwell time (ms): 100`."""
    matches = (_LINE.fullmatch(" ".join(line[:200].split(" ")).strip()) for line in text.split("\n"))
    return settings_in((found[1], found[2]) for found in matches if found)


def intensity_unit(label: str) -> str | None:
    """Either "counts/s" or "counts", if the label says so."""
    if re.search(r"(?i)norm|(?<![a-z])(k|kilo ?)(cps|counts|c/s)|10 ?\^|1e\d", label):
        return None
    return "counts/s" if _RATE.search(label) else "counts" if _COUNTS.search(label) else None


def tidied(metadata: dict[str, Any]) -> dict[str, Any]:
    """With the unit in its one spelling, and without the zeros that stand for an unknown setting."""
    changed = {key: None for key in _SETTINGS if isinstance(metadata.get(key), float) and metadata[key] <= 0}
    unit = metadata.get("y_unit")
    return metadata | changed | ({"y_unit": intensity_unit(unit) or unit} if isinstance(unit, str) else {})


def transmission_table(x: np.ndarray, values: np.ndarray) -> dict[str, list[float]] | None:
    """A few points in rising `x`, between which to interpolate. Files write ones or zeros for none."""
    known = np.isfinite(x) & np.isfinite(values)
    x, values = x[known], values[known]
    if not len(x) or values.min() <= 0 or (values == 1).all():
        return None
    order = np.argsort(x)
    # The function is steepest at low kinetic energy, which may be either end.
    places = (1 - np.cos(np.linspace(0, np.pi, _TRANSMISSION_POINTS))) / 2 * (len(x) - 1)
    kept = order[np.unique(places.round().astype(int))]
    return {"x": x[kept].tolist(), "y": values[kept].tolist()}
