"""The area of each element's best level, above a straight line and a step."""

import numpy as np

from torchspec.chemistry.survey.evidence import Candidate
from torchspec.chemistry.survey.scan import Scan
from torchspec.chemistry.survey.selection import Selection, profile

_SATELLITE_REACH = 7.0  # eV


def level_area(scan: Scan, candidate: Candidate, selection: Selection) -> tuple[float, float]:
    """The area and its standard deviation, with all chemical states and without other elements' lines.

    The search judges shapes loosely, so the area comes from a ridge regression near the level.
    """
    best, level = candidate.features[0], candidate.level
    low = min(level.lowest + selection.charging - best.position, -0.5 * best.fwhm)
    high = max(level.highest + selection.charging - best.position, 0.5 * best.fwhm)
    high += _SATELLITE_REACH if level.satellites and level.element != "C" else 0
    margin = 2 * best.fwhm + 2
    near = (scan.x > best.position + low - margin) & (scan.x < best.position + high + level.split + margin)
    x, size = scan.x[near], max(best.area, 0.5 * best.expected)

    # Each term is a curve, and the mean and the standard deviation of its coefficient.
    own = [(profile(x, best), 0.0, 3 * size)]
    for shift in np.arange(low, high, scan.step):
        own.append((profile(x, best, shift, selection.probe.widths[0]), 0.0, 0.15 * size))
    if candidate.second_state is not None:
        own.append((profile(x, best, candidate.second_state), 0.0, size))
    lines = [placed for other in selection.found for placed in other.features if placed is not best]
    others = [(profile(x, placed), placed.area, placed.feature.doubt * placed.area) for placed in lines]
    level_there = float(np.abs(scan.y[near]).mean())
    background = [
        (np.ones_like(x), 0.0, 10 * level_there),
        (x - x.mean(), 0.0, 0.002 * level_there),
        (np.cumsum(scan.signal[near]) * scan.step, 0.02, 0.03),
    ]
    curves, mean, std = (np.array(part) for part in zip(*own, *others, *background, strict=True))
    noise = np.sqrt(scan.variance[near] + (0.01 * scan.signal[near]) ** 2)
    design = curves * std[:, None] / noise
    covariance = np.linalg.inv(design @ design.T + np.eye(len(std)))
    fitted = covariance @ design @ ((scan.y[near] - mean @ curves) / noise)
    counted = np.where(np.arange(len(std)) < len(own), std, 0)
    return max(float(counted @ fitted), 0.0), float(np.sqrt(counted @ covariance @ counted))
