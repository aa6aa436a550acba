"""Simulated core-level spectra, labelled by chemical state. Their shapes are in no fitting model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.signal import fftconvolve
from scipy.special import voigt_profile
from torch.utils.data import Dataset

from torchspec.chemistry.levels import LEVELS, Level
from torchspec.errors import InputError, check_choice, check_count, check_number

USUAL_LEVELS = (
    *("C 1s", "O 1s", "N 1s", "S 2p", "Si 2p", "Cl 2p"),
    *("Ti 2p", "Mo 3d", "W 4f", "Ag 3d", "Au 4f", "Pt 4f"),
)
_MOST_PEAKS = 8
# Lines are built on this grid, in full widths from their maximum.
_GRID = np.linspace(-60, 60, 6001)


def _standardised(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid moved and stretched so that the profile has its maximum at zero and a full width of one."""
    top = profile.argmax()
    profile = profile / profile[top]
    low = np.interp(0.5, np.maximum.accumulate(profile[: top + 1]), _GRID[: top + 1])
    high = np.interp(-0.5, np.maximum.accumulate(-profile[top:]), _GRID[top:])
    return (_GRID - _GRID[top]) / (high - low), profile


def _ordinary_line(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A Voigt or a Gaussian–Lorentzian product, with a slight tail toward energy loss."""
    if rng.random() < 0.5:
        profile = voigt_profile(_GRID, 0.38, rng.uniform(0.04, 0.18))
    else:
        mixing = rng.uniform(0.2, 0.6)
        profile = np.exp2(-4 * (1 - mixing) * _GRID**2) / (1 + 4 * mixing * _GRID**2)
    tail = np.exp(-np.abs(_GRID) / rng.uniform(0.4, 1.0)) * (_GRID >= 0)
    return _standardised(profile + rng.uniform(0, 0.15) * fftconvolve(profile, tail / tail.sum(), "same"))


def _metal_line(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A Doniach–Šunjić line, broadened by a Gaussian and damped so that its area is finite."""
    index, lifetime = rng.uniform(0.03, 0.18), rng.uniform(0.1, 0.25)
    angle = math.pi * index / 2 - (1 - index) * np.arctan(_GRID / lifetime)
    profile = np.cos(angle) / (lifetime**2 + _GRID**2) ** ((1 - index) / 2) * np.exp(-np.abs(_GRID) / 15)
    return _standardised(fftconvolve(profile, np.exp(-((_GRID / 0.3) ** 2) / 2), "same"))


class SimulatedStates(Dataset[dict[str, Any]]):
    """The bank of chemical states: counted spectra of one core level each.

    States are 0.7 to 1.4 eV wide and 1.1 to 2.2 widths apart, with areas within a factor of four. Splittings
    depart from the table by up to 1.5%, and ratios by 5%. The background mixes a step and a loss tail.

    Args:
        size: The number of items.
        seed: The same seed gives the same items.
        levels: The levels, which the items take in turn.
        states: The least and the most states of an item, from 1 to 4.
        counts: The range of the counts at the top, drawn from log-uniformly.
        points: Of each item's window, which fits its lines.

    An item holds `x`, `y`, `clean` and `baseline` (points,); `level`, `n_states` and `n_peaks`; and for each
    peak `position`, `fwhm`, `area` inside the window, `state` and `metal`, padded to eight with NaN or -1.

    >>> item = SimulatedStates(levels=["Au 4f"], states=(2, 2))[0]
    >>> item["level"], item["state"].tolist()
    ('Au 4f', [0, 0, 1, 1, -1, -1, -1, -1])
    """

    def __init__(
        self,
        size: int = 10_000,
        *,
        seed: int = 0,
        levels: Sequence[str] = USUAL_LEVELS,
        states: tuple[int, int] = (1, 3),
        counts: tuple[float, float] = (1e3, 3e5),
        points: int = 200,
    ) -> None:
        self.size, self.seed = check_count("size", size, 1), check_count("seed", seed)
        names = [levels] if isinstance(levels, str) else list(levels)
        for name in names:
            check_choice("level", name, LEVELS)
        if not names or len(states) != 2 or len(counts) != 2:
            raise InputError("levels needs at least one name, and states and counts two numbers each.")
        self.levels, self.points = [LEVELS[name] for name in names], check_count("points", points, 20)
        self.states = sorted(check_count("states", count, 1, _MOST_PEAKS // 2) for count in states)
        self.counts = sorted(check_number("counts", count, 1, 1e15) for count in counts)

    def __len__(self) -> int:
        return self.size

    def _draw_lines(
        self, rng: np.random.Generator, level: Level
    ) -> list[tuple[float, float, float, int, bool]]:
        """Each line's position, width, area and state, and whether it is a metal's."""
        count = int(rng.integers(self.states[0], self.states[1] + 1))
        widths = np.clip(rng.uniform(0.7, 1.4) * rng.uniform(0.88, 1.12, count), 0.7, 1.4)
        places = np.cumsum([0.0, *(rng.uniform(1.1, 2.2, count - 1) * (widths[1:] + widths[:-1]) / 2)])
        metal = level.metal_energy is not None and level.element != "C" and rng.random() < 0.5
        first = rng.uniform(level.lowest, max(level.highest - places[-1], level.lowest))
        places += level.metal_energy + rng.uniform(-0.2, 0.2) if metal and level.metal_energy else first
        split, ratio = level.split * rng.uniform(0.985, 1.015), level.ratio * rng.uniform(0.95, 1.05)
        broadening, lines = level.partner_width * rng.uniform(0.95, 1.05), []
        for state, area in enumerate(4 ** rng.random(count)):
            lines.append((places[state], widths[state], area, state, metal and state == 0))
            if split:
                lines.append(
                    (places[state] + split, widths[state] * broadening, area * ratio, *lines[-1][3:])
                )
        return lines

    def __getitem__(self, index: int) -> dict[str, Any]:
        index = range(self.size)[index]
        rng, level = np.random.default_rng([self.seed, index]), self.levels[index % len(self.levels)]
        position, fwhm, area, state, metal = map(np.array, zip(*self._draw_lines(rng, level), strict=True))
        x = np.linspace(
            position.min() - rng.uniform(3.5, 5), position.max() + rng.uniform(4.5, 7), self.points
        )
        shapes, step = (_ordinary_line(rng), _metal_line(rng)), x[1] - x[0]
        profiles = np.array(
            [np.interp((x - p) / w, *shapes[int(m)]) for p, w, m in zip(position, fwhm, metal, strict=True)]
        )
        peaks = (profiles * (area / profiles.sum(1) / step)[:, None]).sum(0)
        stepped = peaks.cumsum() / peaks.sum()
        lost = stepped.cumsum() / stepped.sum()
        share, top = rng.uniform(0, 0.5), peaks.max()
        baseline = top * (
            rng.uniform(0.05, 0.6) + rng.uniform(0.02, 0.15) * ((1 - share) * stepped + share * lost)
        )
        gain = math.exp(rng.uniform(*np.log(self.counts))) / (peaks + baseline).max()
        curves = {"x": x, "clean": gain * (peaks + baseline), "baseline": gain * baseline}
        curves["y"] = rng.poisson(curves["clean"]).astype(float)
        labels = {
            "position": position,
            "fwhm": fwhm,
            "area": gain * area,
            "state": state,
            "metal": metal.astype(int),
        }
        for name, values in labels.items():
            filler = math.nan if values.dtype == float else -1
            curves[name] = np.pad(values, (0, _MOST_PEAKS - len(values)), constant_values=filler)
        counts = {"n_states": torch.tensor(state[-1] + 1), "n_peaks": torch.tensor(len(state))}
        return (
            {name: torch.from_numpy(values) for name, values in curves.items()}
            | counts
            | {"level": level.name}
        )
