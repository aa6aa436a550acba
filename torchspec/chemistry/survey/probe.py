"""Asks, at every place and width, how well one more line would fit what is not yet explained.

The background, the noise and all that is known only roughly are a Gaussian process of covariance C. With the
residual r, a line g of area a gains the log-likelihood a·score − a²·precision/2, where the score is g C⁻¹ r
and the precision is g C⁻¹ g.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from torchspec.chemistry.survey.scan import Scan, gaussian

# The covariance is inverted in overlapping tiles. All four are in grid steps.
_CORE, _MARGIN, LONGEST_LAG = 96, 26, 20
_TILE = _CORE + LONGEST_LAG + 2 * _MARGIN
PAD = 64  # places beyond each end of the scan, where nothing is known

_WIDTH_RATIO, _WIDEST = 1.35, 24.0
_LOSS_FWHM, _BACKGROUND_FWHM = 7.0, 45.0  # eV
# Standard deviations, over a line's height: of its shape, and of the shape of a broad hump.
_SHAPE, _HUMPS = 0.10, 0.15
# Over a line's area, for each eV: of the losses behind it, and of the step under it.
_LOSSES, _STEP = 0.010, 0.03
# Over the background: of its slow bends and its ripple; and over its slope, of the shape of an edge.
_BENDS, _RIPPLE, _EDGES = 0.05, 0.003, 0.5
_MOST_GAIN = 22.0


@dataclass(frozen=True)
class Explained:
    """What some elements account for, and how well that is known."""

    curve: np.ndarray  # (N,)
    modes: np.ndarray  # (M, N): one standard deviation of each feature's area
    sharp: np.ndarray  # (N,): the variance of further structure as narrow as a line
    broad: np.ndarray  # (N,): and as wide as a loss


@dataclass(frozen=True)
class Response:
    """By width and place. `precision[w, p, lag]` is between the lines at `p` and `p + lag`."""

    score: np.ndarray
    precision: np.ndarray

    @property
    def gain(self) -> np.ndarray:
        """The log-likelihood that a free line of positive area gains."""
        return np.maximum(self.score, 0) ** 2 / (2 * self.precision[..., 0] + 1e-12)

    def tempered(self) -> "Response":
        """With the errors around each strong line widened, so that no line counts for more than `_MOST_GAIN`.

        A line that is plainly there says no more for being stronger, and its exact shape is not known.
        """
        nearby = ndimage.maximum_filter(self.gain, (9, 5))
        trust = (1 + (nearby / _MOST_GAIN) ** 2) ** -0.25
        padded = np.pad(trust, ((0, 0), (0, LONGEST_LAG + 1)), constant_values=1)
        later = np.lib.stride_tricks.sliding_window_view(padded, LONGEST_LAG + 2, axis=1)
        return Response(self.score * trust**2, self.precision * trust[..., None] * later)


class Probe:
    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        narrowest = max(0.85 * scan.resolution, 1.3 * scan.step)
        count = max(int(np.log(_WIDEST / narrowest) / np.log(_WIDTH_RATIO)), 0) + 1
        self.widths = narrowest * _WIDTH_RATIO ** np.arange(count)
        points = scan.step * np.arange(_TILE)
        apart = points[:, None] - points
        places = apart[:, _MARGIN : _TILE - _MARGIN]
        self._lines = np.concatenate([gaussian(places, width) for width in self.widths], 1)
        self._lines = np.asfortranarray(self._lines, np.float32)
        self._sharp, self._broad, slow = (
            gaussian(apart, width * 2**0.5) / gaussian(np.zeros(1), width * 2**0.5)
            for width in (0.7 * scan.resolution, _LOSS_FWHM, _BACKGROUND_FWHM)
        )
        self._earlier = np.minimum.outer(np.arange(_TILE), np.arange(_TILE))
        self.places = len(scan.x) + 2 * PAD + _CORE
        self._starts = range(0, len(scan.x), _CORE)

        level = ndimage.gaussian_filter1d(np.abs(scan.y), 10 / scan.step, mode="nearest")
        loss = scan.step * np.arange(int(80 / scan.step))
        behind = np.minimum(loss / 6, 1) * np.exp(-((loss / 45) ** 2)) * scan.step
        losses = _LOSSES * np.convolve(scan.signal, behind)[: len(level)]
        shape = _SHAPE * ndimage.maximum_filter1d(scan.signal, 3)
        self._own_sharp = shape**2 + (0.3 * losses) ** 2 + (0.3 * _RIPPLE * level) ** 2
        self._own_broad = losses**2 + (_RIPPLE * level) ** 2 + (_HUMPS * scan.humps) ** 2
        self._fixed = [self._background(start, level, slow) for start in self._starts]

    def respond(self, explained: list[Explained]) -> Response:
        scan, count = self.scan, len(self.widths)
        residual = scan.y - sum(part.curve for part in explained)
        sharp = np.sqrt(self._own_sharp + sum(part.sharp for part in explained))
        broad = np.sqrt(self._own_broad + sum(part.broad for part in explained))
        modes = np.concatenate([np.zeros((0, len(residual))), *(part.modes for part in explained)])
        score = np.zeros((count, self.places), np.float32)
        precision = np.zeros((count, self.places, LONGEST_LAG + 2), np.float32)
        core = np.arange(_CORE)[:, None]
        for start, fixed in zip(self._starts, self._fixed, strict=True):
            rows, own = self._tile(start)
            near = modes[:, rows][modes[:, rows].max(1, initial=0) > 1e-7]
            covariance = fixed + near.T @ near
            covariance += np.outer(sharp[rows], sharp[rows]) * self._sharp[own, own]
            covariance += np.outer(broad[rows], broad[rows]) * self._broad[own, own]
            factor = linalg.cholesky(covariance, lower=True, check_finite=False)
            whiten = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            lines = linalg.blas.strmm(1.0, whiten.astype(np.float32), self._lines[own], lower=True).T
            lines = lines.reshape(count, _CORE + LONGEST_LAG, -1)
            into = slice(PAD + start, PAD + start + _CORE)
            score[:, into] = lines[:, :_CORE] @ (whiten @ residual[rows]).astype(np.float32)
            products = lines[:, :_CORE] @ lines.transpose(0, 2, 1)
            precision[:, into, :-1] = products[:, core, core + np.arange(LONGEST_LAG + 1)]
        return Response(score, precision).tempered()

    def _tile(self, start: int) -> tuple[slice, slice]:
        """The tile's points, as rows of the scan and of a whole tile."""
        first = start - _MARGIN
        low, high = max(first, 0), min(first + _TILE, len(self.scan.x))
        return slice(low, high), slice(low - first, high - first)

    def _background(self, start: int, level: np.ndarray, slow: np.ndarray) -> np.ndarray:
        """The covariance of the noise, a free straight line, slow bends, and a step under each line."""
        rows, own = self._tile(start)
        scan, size = self.scan, rows.stop - rows.start
        ramp = np.linspace(-1, 1, size)
        straight = np.abs(scan.y[rows]).max() ** 2 * (1 + np.outer(ramp, ramp))
        bends = _BENDS**2 * np.outer(level[rows], level[rows]) * slow[own, own]
        rises = (_STEP * scan.signal[rows]) ** 2 * scan.resolution + (
            _EDGES * scan.slope[rows]
        ) ** 2 * _LOSS_FWHM
        rises = np.cumsum(rises) * scan.step
        return np.diag(scan.variance[rows]) + straight + bends + rises[self._earlier[:size, :size]]
