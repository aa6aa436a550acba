"""Finds a measured element's other lines in the remaining regions, such as Mo 3p3/2 in that of N 1s."""

from dataclasses import dataclass

import numpy as np

from torchspec.chemistry.levels import LEVELS, Level, Line
from torchspec.chemistry.sensitivity import is_excited, sensitivity_factor
from torchspec.results.areas import kinds_of
from torchspec.results.fit_result import FitResult
from torchspec.results.kinds import LineKind

DOUBT = 0.3  # of an area that is taken out
# Of a secondary level, which is broad, a fit takes the rest for background. Mo 3p and S 2s show 0.6 to 0.8.
_SEEN = 0.7
# Peaks up to this many times the expected area are the other element's alone; more if the region's own level
# has a peak apart from them, within `_USUAL` eV of its usual energy.
_WHOLE, _WHOLE_IF_RESOLVED, _USUAL = 1.15, 1.7, 6.0
_LEAST = 0.02  # of a region's area
_LEAST_STATE = 0.15  # of the largest
_ROUNDS = 3  # an element's own amount may fall once its region is cleared


@dataclass(frozen=True)
class Measured:
    """A region of B spectra with K peaks, in binding energy."""

    level: Level
    photon_energy: np.ndarray  # (B,)
    window: tuple[float, float]
    position: np.ndarray  # (B, K)
    area: np.ndarray  # (B, K), zero where there is no peak
    weight: np.ndarray  # (B, K): how often each area counts
    is_state: np.ndarray  # (B, K): the main lines
    area_of_one: np.ndarray  # (B,): the whole level's area for a unit amount


def measured(
    result: FitResult, level: Level, photon: np.ndarray, weight: np.ndarray, area_of_one: np.ndarray
) -> Measured:
    position, area = (result.fields[name].detach().cpu().numpy() for name in ("position", "area"))
    x = result.x.cpu().numpy()
    if result.axis == "kinetic":
        position, x = photon[:, None] - position, photon[:, None] - x[[x.argmin(), x.argmax()]]
    is_state = np.isin(kinds_of(result).cpu().numpy(), (LineKind.LINE, LineKind.MAIN))
    apart = position[:, :, None] - position[:, None]
    unmarked_partner = ((np.abs(apart - level.split) < 0.1 * level.split) & is_state[:, None]).any(-1)
    is_state &= ~unmarked_partner
    return Measured(
        level, photon, (x.min(), x.max()), position, np.nan_to_num(area), weight, is_state, area_of_one
    )


def cleared(regions: list[Measured]) -> tuple[list[np.ndarray], dict[int, dict[str, np.ndarray]]]:
    """The share (B, K) of each peak that is its own region's.

    Also, by region, the lines that were taken out, each with the samples (B,) from which it was.
    """
    pairs = [
        (host, guest, line)
        for host, own in enumerate(regions)
        for guest, other in enumerate(regions)
        if guest != host and own.area.size and other.area.size
        for line in _lines_within(own, other)
    ]
    kept = [np.ones_like(region.area) for region in regions]
    names: dict[int, dict[str, np.ndarray]] = {}
    for _ in range(_ROUNDS if pairs else 0):
        counted = [region.area * region.weight * share for region, share in zip(regions, kept, strict=True)]
        kept, names = [np.ones_like(region.area) for region in regions], {}
        for host, guest, line in pairs:
            taken = _taken(regions[host], regions[guest], counted[guest], line)
            kept[host] = np.maximum(kept[host] - taken, 0)
            if taken.any():
                names.setdefault(host, {})[line.name] = np.count_nonzero(taken, -1) > 0
    return kept, names


def _lines_within(host: Measured, guest: Measured) -> list[Line]:
    low, high = host.window
    # Two regions on one window would each take the other's lines as given.
    if guest.window[0] < high and low < guest.window[1]:
        levels = [level for level in LEVELS.values() if level is not guest.level]
    else:
        levels = list(LEVELS.values())
    light = host.photon_energy.min()
    levels = [level for level in levels if level.element == guest.level.element and is_excited(level, light)]
    return [
        line for level in levels for line in level.lines if line.highest > low - 8 and line.lowest < high + 8
    ]


def _taken(host: Measured, guest: Measured, counted: np.ndarray, line: Line) -> np.ndarray:
    """The share (B, K) of each of the host's peaks that is the guest's `line`."""
    energies, rows = np.unique(host.photon_energy, return_inverse=True)
    ratio = np.array(
        [sensitivity_factor(line.level, e) / sensitivity_factor(host.level, e) for e in energies]
    )
    expected = counted.sum(-1) / guest.area_of_one * host.area_of_one * ratio[rows] * line.share
    expected *= 1 if line.level.main else _SEEN
    states = guest.is_state & (counted > _LEAST_STATE * counted.max(-1, keepdims=True))
    places = np.where(states, guest.position - guest.level.energy + line.energy, np.nan)
    near = (np.abs(host.position[:, :, None] - places[:, None]) < 1.2 + 0.5 * line.level.fwhm).any(-1)
    # What the fit has already called foreign is a part of the expected area.
    foreign, there = ((host.area * (near & mask)).sum(-1) for mask in (host.weight == 0, host.weight > 0))
    own = host.area * ((host.weight > 0) & ~near & (np.abs(host.position - host.level.energy) < _USUAL))
    limit = np.where(own.sum(-1) > 0.1 * there, _WHOLE_IF_RESOLVED, _WHOLE)
    share = np.where(there + foreign <= limit * expected, 1, (expected - foreign) / np.maximum(there, 1e-300))
    matters = share * there > _LEAST * (host.area * (host.weight > 0)).sum(-1)
    return np.where(matters, np.minimum(share, 1), 0)[:, None] * (near & (host.weight > 0))
