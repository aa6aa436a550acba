"""Strong lines that no element accounts for."""

import numpy as np
from scipy import ndimage

from torchspec.chemistry.survey.probe import PAD
from torchspec.chemistry.survey.scan import VALENCE_BAND
from torchspec.chemistry.survey.selection import Selection

_LEAST_GAIN = 12.0  # five standard deviations
_LEAST_HEIGHT = 0.02  # of the tallest line
_NEAREST = 4.5  # eV
_WIDEST = 12.0  # eV; what is wider is a bend of the background


def unexplained_lines(selection: Selection) -> list[tuple[float, float, float]]:
    """The binding energy, the width, and the height over the tallest line's, of each."""
    probe, left = selection.probe, selection.left
    scan = probe.scan
    inside = slice(PAD, PAD + len(scan.x))
    # Tempering levels the gains of strong lines, and keeps their order.
    gain = left.gain[:, inside]
    area = (left.score / (left.precision[..., 0] + 1e-12))[:, inside]
    tops = (gain == ndimage.maximum_filter(gain, (2 * len(gain), 7))) & (gain > _LEAST_GAIN)
    # What is left on top of a known line is its shape, or another of its states.
    known = np.array(
        [
            p.position + apart
            for c in selection.found
            for p in c.features
            if p.evidence > 1
            for apart in (0, p.feature.split)
        ]
    )
    lines = []
    for place, width in zip(*np.nonzero(tops.T), strict=True):
        fwhm = float(probe.widths[width])
        height = min(0.94 * area[width, place] / fwhm, scan.signal[place]) / max(scan.signal.max(), 1e-12)
        apart = (
            scan.x[place] > VALENCE_BAND + selection.charging
            and (np.abs(known - scan.x[place]) > _NEAREST).all()
        )
        if height > _LEAST_HEIGHT and fwhm < _WIDEST and apart:
            lines.append((float(scan.x[place]), fwhm, float(height)))
    return lines
