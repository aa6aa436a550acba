"""The demo's sample: a polyester film on gold, sputtered away in steps, with counting noise."""

from pathlib import Path

import h5py
import numpy as np

from torchspec.chemistry.levels import LEVELS
from torchspec.chemistry.sensitivity import AL_K_ALPHA, sensitivity_factor
from torchspec.io.atomic import replacing

MINUTES = np.linspace(0, 10, 6)
_FILM = 0.96 * np.exp(-((MINUTES / 8) ** 2))
ATOMS = {"C": _FILM * 5 / 7, "O": _FILM * 2 / 7, "Au": 1 - _FILM}
# Each state's binding energy and share of its level.
_STATES = {
    "C 1s": ((284.8, 0.6), (286.5, 0.2), (288.9, 0.2)),
    "O 1s": ((531.8, 0.5), (533.4, 0.5)),
    "Au 4f": ((84.0, 1.0),),
}
_WIDTHS = {"C 1s": 1.05, "O 1s": 1.2, "Au 4f": 0.75}
_AUGER = (("C", 1223.0, 14.0, 0.5), ("O", 978.0, 7.0, 1.0), ("O", 999.0, 7.0, 0.35))  # energy, width and area
_WINDOWS = {
    "Survey": (1300, 0, 1301),
    "C 1s": (294, 280, 141),
    "O 1s": (539, 527, 121),
    "Au 4f": (94, 80, 201),
}
_COUNTS, _SURVEY_WIDTH = 20_000, 2.2


def _line(x: np.ndarray, position: float, fwhm: float, metallic: bool = False) -> np.ndarray:
    """Of unit area. A metal's line is wider toward high binding energy."""
    widening = 0.3 * metallic
    square = (2 * (x - position) / (fwhm * np.where(x > position, 1 + widening, 1))) ** 2
    height = 1 / (fwhm * (1 + widening / 2) * (0.15 * np.pi / 2 + 0.85 * 1.0645))
    return height * (0.15 / (1 + square) + 0.85 * 2.0**-square)


def _peaks(x: np.ndarray, region: str) -> np.ndarray:
    peaks, is_survey = np.zeros((len(MINUTES), len(x))), region == "Survey"
    for level in LEVELS.values():
        if level.name == region or (is_survey and level.element in ATOMS and level.energy < 1000):
            fwhm = np.hypot(_WIDTHS.get(level.name, level.fwhm), _SURVEY_WIDTH * is_survey)
            area = ATOMS[level.element][:, None] * sensitivity_factor(level, AL_K_ALPHA) / (1 + level.ratio)
            for energy, share in _STATES.get(level.name, ((level.energy, 1.0),)):
                lines = (_line(x, energy + split, fwhm, level.element == "Au") for split in (0, level.split))
                peaks += share * area * (next(lines) + level.ratio * next(lines))
    for element, energy, fwhm, size in _AUGER:
        peaks += size * ATOMS[element][:, None] * _line(x, energy, fwhm)
    return _COUNTS * peaks


def write_profile(path: Path) -> None:
    random = np.random.default_rng(0)
    with replacing(path) as scratch, scratch.open("w+b") as raw, h5py.File(raw, "w") as file:
        entry = file.create_group("entry")
        entry.attrs.update(NX_class="NXentry", photon_energy=AL_K_ALPHA)
        for name, window in _WINDOWS.items():
            x = np.linspace(*window)
            peaks = _peaks(x, name)
            lost = np.cumsum(peaks[:, ::-1], 1)[:, ::-1] * (x[0] - x[1])
            counts = random.poisson(peaks + 600 + (0.008 if name == "Survey" else 0.02) * lost)
            data = entry.create_group(name)
            data.attrs.update(NX_class="NXdata", signal="counts", axes=["sputter_time", "binding_energy"])
            columns = (
                ("counts", counts, "counts/s"),
                ("sputter_time", MINUTES, "min"),
                ("binding_energy", x, "eV"),
            )
            for key, values, unit in columns:
                data[key] = values
                data[key].attrs["units"] = unit
