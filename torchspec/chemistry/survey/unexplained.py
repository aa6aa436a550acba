"""Strong lines that no element accounts for."""

import numpy as np
from scipy import ndimage

from torchspec.chemistry.survey.probe import PAD
from torchspec.chemistry.survey.scan import VALENCE_BAND
from torchspec.chemistry.survey.selection import Selection

_LEAST_GAIN = 12.0  # five standard deviations
_LEAST_HEIGHT = 0.02  # of the tallest line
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
    lines = []
    for place, width in zip(*np.nonzero(tops.T), strict=True):
        fwhm = float(probe.widths[width])
        height = min(0.94 * area[width, place] / fwhm, scan.signal[place]) / max(scan.signal.max(), 1e-12)
        if height > _LEAST_HEIGHT and fwhm < _WIDEST and scan.x[place] > VALENCE_BAND + selection.charging:
            lines.append((float(scan.x[place]), fwhm, float(height)))
    return lines
