"""Every feature of every element, at each shift and broadening, in terms of the probe's single lines."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchspec.chemistry.survey.patterns import Feature
from torchspec.chemistry.survey.probe import LONGEST_LAG, PAD, Probe, Response
from torchspec.chemistry.survey.scan import VALENCE_BAND

_SHIFTS = (-15.0, 19.0)  # eV, from charging and chemistry together
# Several chemical states broaden a feature by these widths in eV, with these probabilities.
_BROADENINGS, BROADENING_ODDS = np.array([0.0, 2.4, 5.0]), np.array([0.55, 0.33, 0.12], np.float32)
_NATURAL_WIDTH = 1.3  # eV, of a survey's sharpest line; the rest of its width is the instrument's
# The log-odds against a stranger: a line of unknown origin at a given place, width and area. The tables hold
# nearly every sharp line, and miss many broad ones and most of the valence band.
_STRANGER_WIDTHS, _STRANGER_COSTS, _VALENCE_COST = (3.5, 10.0), (13.0, 8.0), 6.0
_SECOND = 0.65  # the share that a second stranger costs, since they come in groups
_TALL_COST = 2.5  # more, for a stranger as tall as the survey's tallest line


class Match(NamedTuple):
    """By feature, broadening and shift. The first two are as in `Response`."""

    score: np.ndarray
    precision: np.ndarray
    strangers: np.ndarray  # the log-odds that strangers gain in the feature's place


class Templates:
    """`position` and `room` are by feature and shift, and `fwhm` is by feature and broadening."""

    def __init__(self, probe: Probe, features: list[Feature]) -> None:
        scan, step = probe.scan, probe.scan.step
        energy, fwhm, split, ratio = np.array([(f.energy, f.fwhm, f.split, f.ratio) for f in features]).T
        steps = np.arange(round(_SHIFTS[0] / step), round(_SHIFTS[1] / step) + 1)
        places = np.round((energy - scan.x[0]) / step).astype(int)[:, None] + steps
        self.shifts, self.position = step * steps, scan.x[0] + step * places

        fwhm = np.sqrt(fwhm**2 + max(scan.resolution**2 - _NATURAL_WIDTH**2, 0))
        rungs = np.abs(np.log(np.hypot(fwhm[:, None], _BROADENINGS)[..., None] / probe.widths)).argmin(-1)
        self.fwhm, self._width = probe.widths[rungs], rungs[..., None]
        # The largest area that could hide in what the survey shows at that place.
        height = np.interp(self.position, scan.x, scan.signal, left=0, right=0)
        self.room = (height * (fwhm * (1 + ratio))[:, None]).astype(np.float32)

        # A partner lies between two places, and is shared among them.
        lag, last = (split / step).astype(int)[:, None, None], len(scan.x) + 2 * PAD - 2
        self._main = np.clip(PAD + places, 0, last)[:, None]
        self._partner = np.minimum(self._main + lag, last)
        self._lags = np.minimum(lag, LONGEST_LAG + 1), np.minimum(lag + 1, LONGEST_LAG + 1)
        self._beyond = (split[:, None, None] / step - lag).astype(np.float32)
        self._ratio = ratio[:, None, None].astype(np.float32)

        cost = np.interp(probe.widths, _STRANGER_WIDTHS, _STRANGER_COSTS)[:, None]
        axis = scan.x[0] + step * (np.arange(probe.places) - PAD)
        tall = np.interp(axis, scan.x, ndimage.maximum_filter1d(scan.signal, 5)) / max(
            scan.signal.max(), 1e-12
        )
        self._cost = np.where(axis < VALENCE_BAND, _VALENCE_COST, cost + _TALL_COST * tall).astype(np.float32)

    def match(self, response: Response) -> Match:
        s, p = response.score, response.precision
        width, main, partner, ratio = self._width, self._main, self._partner, self._ratio
        near, far = 1 - self._beyond, self._beyond
        first, second = s[width, main], near * s[width, partner] + far * s[width, partner + 1]
        of_first = p[width, main, 0] + 1e-6
        of_second = near**2 * p[width, partner, 0] + far**2 * p[width, partner + 1, 0] + 1e-6
        of_second += 2 * near * far * p[width, partner, 1]
        shared = near * p[width, main, self._lags[0]] + far * p[width, main, self._lags[1]]
        # A dip is no evidence, though a Gaussian prior on an area would take it as such.
        score = np.maximum(first + ratio * second, 0) / (1 + ratio)
        precision = np.maximum(of_first + 2 * ratio * shared + ratio**2 * of_second, 1e-6) / (1 + ratio) ** 2

        # One stranger, up to twice as narrow or three times as wide, at either line; or two, at both.
        one = ndimage.maximum_filter(response.gain - self._cost, (7, 3), origin=(-1, 0))
        one = np.maximum(one[width, main], one[width, partner])
        rest = np.maximum(second - first * shared / of_first, 0)
        of_rest = np.maximum(of_second - shared**2 / of_first, 0.05 * of_second)
        two = np.maximum(np.maximum(first, 0) ** 2 / of_first + rest**2 / of_rest, score**2 / precision) / 2
        two = (
            ndimage.maximum_filter1d(two, 3) - self._cost[width, main] - _SECOND * self._cost[width, partner]
        )
        return Match(score, precision, np.logaddexp(0, np.maximum(one, two)))
