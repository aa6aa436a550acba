"""The core levels of the elements from Li to U. `data/levels.csv` gives the source of each value."""

from dataclasses import dataclass
from typing import NamedTuple

from torchspec.chemistry.tables import read_table

# The partner's area over the main line's, from the degeneracies 2j + 1.
_RATIOS = {"p": 1 / 2, "d": 2 / 3, "f": 3 / 4}
_MOMENTA = {"p": ("3/2", "1/2"), "d": ("5/2", "3/2"), "f": ("7/2", "5/2")}


@dataclass(frozen=True)
class Level:
    """One core level. Energies are binding energies in eV, without charging.

    Attributes:
        name: Such as "Au 4f".
        element: The symbol.
        orbital: Such as "4f".
        energy: The main line in the element's most usual form.
        lowest: The lowest energy of the main line in common chemical states.
        highest: The highest.
        split: From the main line to its spin–orbit partner. It is 0 for a level that shows one line: an s
            level, or one such as Fe 3p whose partners are not resolved.
        split_spread: How far the split departs from that in some compounds; 0 where it is not known to.
        ratio: The partner's area over the main line's; 0 where `split` is.
        partner_width: The partner's usual width over the main line's.
        fwhm: The main line's usual width on a monochromated laboratory instrument.
        metal_energy: The main line of the conducting element, which is asymmetric; else None.
        satellites: Whether shake-up, multiplet or plasmon structure is usual.
        main: Whether the element is usually measured by this level. Each element has one such.

    >>> LEVELS["Au 4f"].split
    3.67
    """

    name: str
    element: str
    orbital: str
    energy: float
    lowest: float
    highest: float
    split: float
    split_spread: float
    ratio: float
    partner_width: float
    fwhm: float
    metal_energy: float | None
    satellites: bool
    main: bool

    @property
    def lines(self) -> tuple["Line", ...]:
        """The main line, and then the partner if there is one."""
        if not self.split:
            return (Line(self.name, self, False, self.energy, self.lowest, self.highest, 1.0),)
        main, partner = (self.name + momentum for momentum in _MOMENTA[self.orbital[1]])
        share = 1 / (1 + self.ratio)
        energy, lowest, highest = (value + self.split for value in (self.energy, self.lowest, self.highest))
        return (
            Line(main, self, False, self.energy, self.lowest, self.highest, share),
            Line(partner, self, True, energy, lowest, highest, 1 - share),
        )


class Line(NamedTuple):
    """One line of a level, such as "Au 4f5/2", with its usual energy and its range."""

    name: str
    level: Level
    partner: bool
    energy: float
    lowest: float
    highest: float
    share: float  # of the level's area


def _level(row: dict[str, str]) -> Level:
    element, orbital = row["name"].split()
    split = float(row["split"])
    return Level(
        name=row["name"],
        element=element,
        orbital=orbital,
        energy=float(row["energy"]),
        lowest=float(row["lowest"]),
        highest=float(row["highest"]),
        split=split,
        split_spread=float(row["split_spread"]),
        ratio=_RATIOS[orbital[1]] if split else 0.0,
        partner_width=float(row["partner_width"]),
        fwhm=float(row["fwhm"]),
        metal_energy=float(row["metal_energy"]) if row["metal_energy"] else None,
        satellites=row["satellites"] == "1",
        main=row["main"] == "1",
    )


LEVELS: dict[str, Level] = {row["name"]: _level(row) for row in read_table("levels")}
"""The core levels by name, such as "Au 4f". `data/levels.csv` gives the source of each."""


def lines_between(low: float, high: float) -> list[Line]:
    """The lines that fall between two binding energies in some common chemical state.

    Args:
        low: One end of the range, in eV. Widen the range to allow for charging.
        high: The other end.

    Returns:
        The lines in order of their usual energy.

    >>> [line.name for line in lines_between(83, 88) if line.level.element == "Au"]
    ['Au 4f7/2', 'Au 4f5/2']
    """
    low, high = sorted((low, high))
    lines = (line for level in LEVELS.values() for line in level.lines)
    inside = (line for line in lines if line.highest >= low and line.lowest <= high)
    return sorted(inside, key=lambda line: line.energy)
