"""Which core level a spectrum shows: by the caller's word, by the region's name, or by its lines."""

import math
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import torch
from torch import Tensor

from torchspec.chemistry.levels import LEVELS, Level
from torchspec.chemistry.names import level_from_name
from torchspec.errors import InputError, unknown
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.spectra import Checked

_ON_EVERY_SAMPLE = ("C 1s", "N 1s", "O 1s")


def level_of(given: Any) -> Level:
    """The level that the caller's `level=` names."""
    if not isinstance(given, str):
        raise InputError(f'level must be "auto", None or a core level such as "Au 4f", not {given!r}.')
    level = level_from_name(given)
    if level is None:
        raise InputError(
            str(unknown("level", given, LEVELS)).partition(" Choose from")[0]
            + ' Give a core level such as "Au 4f", or None.'
        )
    return level


def _energy_offset(data: Checked) -> float | None:
    """The binding energy in the middle of the window, if the axis tells it."""
    if data.optical or data.metadata.get("x_unit", "eV") != "eV":
        return None
    if data.axis == "binding":
        return data.frame.origin
    photon = data.metadata.get("photon_energy")
    if isinstance(photon, int | float) and data.frame.origin > 0:
        return photon - data.frame.origin
    # A kinetic axis below zero is E − E_F.
    return -data.frame.origin if data.frame.origin < 0 else None


def _is_region(data: Checked) -> bool:
    return 2 * abs(data.frame.scale) <= thresholds.WIDEST_REGION


def _all_partnered(x: Tensor, signal: Tensor, split: Tensor, height_ratio: Tensor) -> Tensor:
    """Whether the `signal` (B, N) can be doublets alone: taking away each line's partner leaves no hole."""
    mains = signal
    for times in range(1, 4):
        earlier = x - times * split
        mains = mains + (-height_ratio) ** times * signal[:, torch.searchsorted(x, earlier)] * (earlier >= -1)
    return mains.amin(-1) > -thresholds.UNPARTNERED * signal.amax(-1)


def _charging(level: Level, energy: Tensor) -> Tensor:
    """How far `energy` lies outside the level's usual range."""
    return (energy - energy.clamp(level.lowest, level.highest)).abs()


class Levels:
    """The families of states for one axis. `first` is the level to begin with, and `source` its origin."""

    def __init__(self, lines: OpenFamily, data: Checked, given: Any) -> None:
        self.lines, self.offset = lines, _energy_offset(data)
        self.elements = set(data.metadata.get("elements") or ())
        self._families: dict[Level | None, StateFamily] = {}
        self.first: Level | None = None
        self.source, self.doublets = "", list[Level]()
        if given is None or lines.doublet is not None:
            return
        if not (isinstance(given, str) and given == "auto"):
            if data.optical:
                raise InputError(
                    f"level={given!r} is for photoelectron spectra, and this axis is a {data.axis}."
                )
            self.first, self.source = level_of(given), "given"
        elif not data.optical and data.metadata.get("x_unit", "eV") == "eV" and _is_region(data):
            named = level_from_name(data.name) or level_from_name(
                PurePath(str(data.metadata.get("file", ""))).name
            )
            if named is not None and self._reaches(named, 2 * thresholds.MOST_CHARGING):
                self.first, self.source = named, "name"
            if self.offset is not None:
                usual = (level for level in LEVELS.values() if level.main and level is not self.first)
                self.doublets = [
                    level for level in usual if level.split and self._reaches(level, thresholds.MOST_CHARGING)
                ]

    def _reaches(self, level: Level, slack: float) -> bool:
        """Whether the level's main line can lie in the window."""
        half = abs(self.lines.frame.scale) + slack
        return self.offset is None or level.lowest - half <= self.offset <= level.highest + half

    def family(self, level: Level | None) -> StateFamily:
        if level not in self._families:
            self._families[level] = StateFamily(self.lines, level, self.offset)
        return self._families[level]

    def rivals(self, x: Tensor, signal: Tensor, width: Tensor) -> Iterator[tuple[Level, Tensor, Tensor]]:
        """Each other level worth trying on the `signal` (B, N), with its rows and their handicap."""
        if not self.doublets or self.offset is None:
            return
        unit, (top, point) = abs(self.lines.frame.scale), signal.max(-1, keepdim=True)
        table = [(one.split / unit, one.ratio / one.partner_width, one.fwhm / unit) for one in self.doublets]
        split, height_ratio, usual_width = x.new_tensor(table).T

        def height_at(position: Tensor) -> Tensor:
            index = torch.searchsorted(x, position.contiguous()).clamp(max=len(x) - 1)
            return signal.gather(1, index) * (position.abs() <= 1)

        # The first strong line is a main line, unless it is another element's. Then the tallest is.
        first = (signal >= thresholds.METAL_HEIGHT * top).to(torch.uint8).argmax(-1, keepdim=True)
        beyond = x > x[first] + width[:, None]
        point = torch.cat([signal.masked_fill(beyond, 0.0).argmax(-1, keepdim=True), point], -1)
        main, energy = x[point], self.offset + unit * x[point]
        partner = height_at((main[..., None] + split).flatten(1)).unflatten(1, (2, -1))
        partnered = partner >= thresholds.LEAST_PARTNER * height_ratio * signal.gather(1, point)[..., None]
        charging = torch.stack([_charging(level, energy) for level in self.doublets], -1)
        charging = charging.masked_fill(~partnered, math.inf).amin(1)
        possible = (top > 0) & (charging <= thresholds.MOST_CHARGING)
        possible &= width[:, None] <= thresholds.MOST_WIDTH * usual_width
        energy, common = energy[:, 0], x.new_tensor([LEVELS[name].energy for name in _ON_EVERY_SAMPLE])
        claimed = ((energy[:, None] - common).abs() < thresholds.COMMON_REACH).any(-1, keepdim=True)
        claimed |= self.first is not None
        for index in (possible & claimed).any(0).nonzero()[:, 0].tolist():
            possible[:, index] &= ~claimed[:, 0] | _all_partnered(
                x, signal, split[index], height_ratio[index]
            )
        evidence = torch.where(claimed, thresholds.NAME_EVIDENCE, -thresholds.ENERGY_EVIDENCE)
        absent = [bool(self.elements) and level.element not in self.elements for level in self.doublets]
        handicap = (
            (charging / thresholds.CHARGING).square()
            + x.new_tensor(absent) * thresholds.NAME_EVIDENCE
            + evidence
        )
        # Of levels that share an energy, the one whose usual form is nearest wins a tie.
        handicap += (energy[:, None] - x.new_tensor([level.energy for level in self.doublets])).abs().clamp(
            max=5
        ) / 5
        place = handicap.masked_fill(~possible, math.inf).argsort(dim=-1, stable=True).argsort(-1)
        possible &= place < thresholds.MOST_LEVELS
        for index in possible.any(0).nonzero()[:, 0].tolist():
            rows = possible[:, index].nonzero()[:, 0]
            yield self.doublets[index], rows, handicap[rows, index].double()
