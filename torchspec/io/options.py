"""The keywords of `read`, which are also the command's flags. This module imports nothing heavy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchspec.errors import InputError, check_choice, unknown


class ReadOption(NamedTuple):
    """One keyword of `read`. A `bool` is a switch, and None always means "not given"."""

    name: str
    type: type
    choices: tuple[str, ...] | None
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


READ_OPTIONS = (
    ReadOption("axis", str, ("binding", "kinetic", "shift", "wavelength"), "what the file's x values are"),
    ReadOption("photon_energy", float, None, "in eV; turns a kinetic axis into binding energy"),
    ReadOption("laser_wavelength", float, None, "in nm; turns a wavelength axis into Raman shift"),
    ReadOption("calibrate", bool, None, "apply the energy calibration that CasaXPS stored in a VAMAS file"),
    ReadOption("format", str, None, "the file format, such as text or vamas (default: from the content)"),
    ReadOption("encoding", str, None, "the encoding of a text file, such as cp1251 or shift_jis"),
    ReadOption("delimiter", str, None, "between cells: comma, tab, space, semicolon, or one character"),
    ReadOption("decimal", str, (".", ","), "the decimal mark"),
    ReadOption("skip_rows", int, None, "lines to ignore at the top of a table"),
    ReadOption("spectra_in", str, ("columns", "rows"), "how the spectra lie in a table or a bare array"),
    ReadOption("x_column", str, None, "the axis: a header, a number from 1, or none for channel numbers"),
    ReadOption("y_columns", str, None, "the spectra: headers or numbers from 1, with commas between"),
    ReadOption("dataset", str, None, "the HDF5 dataset or NXdata group that holds the spectra"),
    ReadOption("x_dataset", str, None, "the HDF5 dataset that holds the axis, or none for channel numbers"),
    ReadOption("x_dim", int, None, "the dimension of an array that runs along a spectrum, from 0"),
)
"""Every option of `read`, with its type, its choices and a line of help."""

_DELIMITERS = {"comma": ",", "tab": "\t", "\\t": "\t", "space": " ", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    axis: str | None = None
    photon_energy: float | None = None
    laser_wavelength: float | None = None
    calibrate: bool | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    spectra_in: str | None = None
    x_column: str | None = None
    y_columns: tuple[str, ...] | None = None
    dataset: str | None = None
    x_dataset: str | None = None
    x_dim: int | None = None


def spelled(name: str, value: object = None) -> str:
    """An option as a message names it, for the shell and for Python."""
    flag = "--" + name.replace("_", "-")
    return f"{flag} ({name}=)" if value is None else f"{flag} {value} ({name}={value!r})"


def checked_options(given: Mapping[str, Any]) -> Options:
    known = {option.name: option for option in READ_OPTIONS}
    for name in given:
        if name not in known:
            raise unknown("option", name, known)
    return Options(**{name: _checked(known[name], v) for name, v in given.items() if v is not None})


def _checked(option: ReadOption, value: Any) -> Any:
    if option.choices:
        check_choice(option.name, value, option.choices)
    if option.name == "y_columns":
        names = value if isinstance(value, list | tuple | range) else str(value).split(",")
        return tuple(str(name).strip() for name in names)
    try:
        converted = option.type(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{option.name} must be a number, not {value!r}.") from None
    if option.name == "photon_energy" and not 0 < converted < math.inf:
        raise InputError(f"photon_energy must be a positive number of eV, not {value!r}.")
    if option.name == "laser_wavelength" and not 50 < converted < 20_000:
        raise InputError(f"laser_wavelength must be in nm, such as 532, not {value!r}.")
    if option.name == "skip_rows" and converted < 0:
        raise InputError(f"skip_rows must not be negative, but is {value!r}.")
    if option.name == "delimiter":
        converted = _DELIMITERS.get(converted, converted)
        if len(converted) != 1 or converted in '"\r\n':
            raise InputError(f"delimiter is comma, tab, space, semicolon or one character, not {value!r}.")
    return converted
