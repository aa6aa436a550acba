"""Writes torchspec/chemistry/data/cross_sections.csv. Run it after a level is added."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import xraylib

from torchspec.chemistry import LEVELS, Level

KINETIC = (40, 60, 90, 130, 180, 250, 340, 450, 600, 800, 1050, 1400, 2000, 3000, 4500, 7000, 10000)
SUBSHELLS = {"s": (1,), "p": (2, 3), "d": (4, 5), "f": (6, 7)}
HEAD = f"""\
# Photoionisation cross-sections of whole levels, in barns an atom. A column's name is the photon energy less
# the level's `energy` in levels.csv, in eV. A cell is empty where the source has no value.
# From xraylib {version("xraylib")} (BSD licence, https://pypi.org/project/xraylib/): CSb_Photo_Partial times
# ElectronConfig, summed over the subshells. Written by scripts/tabulate_cross_sections.py.
"""


def barns(level: Level, kinetic: float) -> float:
    number = xraylib.SymbolToAtomicNumber(level.element)
    letter = "KLMNOP"[int(level.orbital[0]) - 1]
    names = ["K"] if letter == "K" else [f"{letter}{index}" for index in SUBSHELLS[level.orbital[1]]]
    shells = [getattr(xraylib, f"{name}_SHELL") for name in names]
    photon = (level.energy + kinetic) / 1000
    try:
        return sum(
            xraylib.CSb_Photo_Partial(number, shell, photon) * xraylib.ElectronConfig(number, shell)
            for shell in shells
        )
    except ValueError:
        return np.nan


def cells(level: Level) -> list[str]:
    values = np.array([barns(level, kinetic) for kinetic in KINETIC])
    # xraylib's data end at some thirty times a level's energy, and its spline then plunges.
    bends = np.diff(np.diff(np.log(values)) / np.diff(np.log(level.energy + np.array(KINETIC))))
    kinks = (bends < -0.4) & (np.array(KINETIC[2:]) >= 2000)
    values[2:][np.logical_or.accumulate(kinks)] = np.nan
    return ["" if np.isnan(value) else f"{float(f'{value:.3e}'):.10g}" for value in values]


if __name__ == "__main__":
    rows = [["name", *map(str, KINETIC)]]
    rows += [[name, *cells(level)] for name, level in LEVELS.items()]
    path = Path(__file__).resolve().parents[1] / "torchspec/chemistry/data/cross_sections.csv"
    path.write_text(HEAD + "".join(",".join(row) + "\n" for row in rows), "utf-8")
