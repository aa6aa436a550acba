"""The X-ray satellites of an anode without a monochromator."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchspec.chemistry.sensitivity import AL_K_ALPHA, MG_K_ALPHA
from torchspec.chemistry.survey.scan import Scan, make_scan

Satellites = tuple[tuple[float, float], ...]
# Each repeats the spectrum at a lower binding energy: (eV, share). Model-estimated.
_SATELLITES: dict[float, Satellites] = {
    MG_K_ALPHA: ((8.4, 0.08), (10.1, 0.045), (17.6, 0.005), (20.2, 0.005), (48.6, 0.005)),
    AL_K_ALPHA: ((9.8, 0.065), (11.8, 0.035), (20.1, 0.004), (23.4, 0.003), (69.7, 0.005)),
}


def without_satellites(x: np.ndarray, y: np.ndarray, photon_energy: float) -> tuple[Scan, Satellites]:
    """The scan less its X-ray satellites, and those satellites, if it is simpler without them."""
    scan = make_scan(x, y)
    satellites = next((lines for anode, lines in _SATELLITES.items() if abs(anode - photon_energy) < 1), ())
    if not satellites:
        return scan, ()
    order = np.argsort(x)
    x, y = x[order], y[order]
    stripped = y
    for _ in range(3):
        stripped = y - sum(share * np.interp(x + gap, x, stripped) for gap, share in satellites)
    other = make_scan(x, stripped)
    other = replace(other, variance=scan.variance * (scan.scale / other.scale) ** 2)
    # Mg Kα has no monochromator, so only data that were already stripped lack its satellites.
    odds = 1.7 if abs(photon_energy - MG_K_ALPHA) < 1 else 1.0
    simpler = _structure(other, scan) < odds * _structure(scan, scan)
    return (other, satellites) if simpler else (scan, ())


def _structure(scan: Scan, measured: Scan) -> float:
    """How much sharp structure lies just below the measured lines, where satellites would."""
    bends = ndimage.gaussian_filter1d(scan.y * scan.scale, 1.5 / scan.step, order=2, truncate=6)
    parents = np.interp(scan.x + 10, scan.x, ndimage.maximum_filter1d(measured.signal, int(6 / scan.step)))
    # Where a line of its own stands, the satellite cannot be judged.
    free = ndimage.maximum_filter1d(measured.signal, int(5 / scan.step)) < 0.25 * parents
    return float(np.abs(bends) @ (parents * free))
