"""The noise of a chunk of spectra, as the filter that makes it white."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchspec.host.arrays import array, blank, or_empty, tensor
from torchspec.host.loops import helper, loop
from torchspec.likelihood.poisson import LEAST_JUDGED, Counts
from torchspec.likelihood.rows import is_every, placed, selected

# `Noise.kind` indexes this. Counting noise adds one, and correlation two.
NOISE_NAMES = ("uniform", "counts", "correlated", "correlated_counts", "given", "poisson")
COUNTS, CORRELATED, GIVEN, POISSON = 1, 2, 4, 5
# The highest order of autoregression. A camera's blur needs more than two; the kernel is written for six.
ORDER = 6


def previous(values: Tensor, lag: int = 1) -> Tensor:
    """Each point's neighbour `lag` points back, or zero where there is none."""
    return pad(values, (lag, 0))[..., :-lag]


def whiten(values: Tensor, taps: Tensor | None) -> Tensor:
    """Filters `values` (..., N) by `taps` (..., T, N): the weights of each point and of those before it."""
    if taps is None:
        return values
    white = values * taps[..., 0, :]
    for lag in range(1, taps.shape[-2]):
        white[..., lag:].addcmul_(values[..., :-lag], taps[..., lag, lag:])
    return white


def _extend(predictor: list[Tensor], reflection: Tensor) -> list[Tensor]:
    """Levinson's recursion: the prediction coefficients of the next order."""
    return [*(a - reflection * b for a, b in zip(predictor, reversed(predictor), strict=True)), reflection]


def whitening_taps(weight: Tensor, reflection: Tensor) -> Tensor:
    """The filter (B, ORDER + 1, N) that gives unit variance to autoregressive noise of size 1 / weight.

    `reflection` (B, ORDER) holds the partial autocorrelations. A masked point restarts the process.
    Unlike `Noise.estimated`, this is differentiable.
    """
    valid = weight > 0
    if valid.is_cpu and bool(valid.all()):  # after its first points the filter then stays the same
        valid = valid[:, : ORDER + 1]
    unbroken, variance, predictor = valid, weight.new_ones(valid.shape), list[Tensor]()
    for lag in range(1, ORDER + 1):
        unbroken = unbroken & previous(valid, lag)
        usable = reflection[:, lag - 1, None] * unbroken
        predictor, variance = _extend(predictor, usable), variance * (1 - usable.square())
    factors = torch.stack([-torch.ones_like(variance), *predictor, -variance.rsqrt()], 1)
    factors = pad(factors, (0, weight.shape[1] - valid.shape[1]), mode="replicate")
    lagged = pad(weight, (ORDER, 0)).unfold(-1, weight.shape[1], 1).flip(1)
    return (factors[:, :-1] * lagged * factors[:, -1:]).contiguous()


@helper
def add_logarithm(total: float, product: float, value: float) -> tuple[float, float]:
    """A sum of logarithms is kept as `total + log(product)`, which spares nearly all of them."""
    product *= value
    return (total, product) if 1e-100 < product < 1e100 else (total + math.log(product), 1.0)


@helper
def _fill_filters(reflection: ndarray, filters: ndarray) -> int:
    """Row m whitens a point that follows m valid ones. Returns the last row that differs from the next."""
    order = 0
    filters[0, 0] = 1.0
    for m in range(1, ORDER + 1):
        k = np.float64(reflection[m - 1])
        order, variance = m if k != 0 else order, 1 - k * k
        for lag in range(m + 1):
            filters[m, lag] = (filters[m - 1, lag] - k * filters[m - 1, m - lag]) / math.sqrt(variance)
    return order


@loop(200)
def _normalise(
    first: int,
    stop: int,
    weight: ndarray,
    reflection: ndarray,
    scaled: ndarray,
    taps: ndarray,
    variance: ndarray,
) -> None:
    filters, points = np.zeros((ORDER + 1, ORDER + 1)), weight.shape[1]
    for b in range(first, stop):
        order, total, product, count, run = _fill_filters(reflection[b], filters), 0.0, 1.0, 0, 0
        for i in range(points):
            if weight[b, i] > 0:
                total, product = add_logarithm(total, product, filters[run, 0] * weight[b, i])
                count += 1
            run = min(run + 1, order) if weight[b, i] > 0 else 0
        factor, run = math.exp(-(total + math.log(product)) / count), 0
        variance[b] = factor * factor
        for i in range(points):
            taps[b, 0, i] = scaled[b, i] = weight[b, i] * factor
        for i in range(points if order else 0):
            for lag in range(run + 1 if weight[b, i] > 0 else 0):
                taps[b, lag, i] = filters[run, lag] * weight[b, i - lag] * factor
            run = min(run + 1, order) if weight[b, i] > 0 else 0


@loop(400)
def _filter(first: int, stop: int, values: ndarray, taps: ndarray, white: ndarray) -> None:
    points = values.shape[1]
    for b in range(first, stop):
        for i in range(points):
            white[b, i] = values[b, i] * taps[b, 0, i]
        for lag in range(1, taps.shape[1]):
            for i in range(points - lag):
                white[b, np.uintp(i + lag)] += values[b, i] * taps[b, lag, np.uintp(i + lag)]


@helper
def points_per_sample(reflection: ndarray) -> float:
    """The area under the noise's autocorrelation, from the filter's gain at zero frequency."""
    area = 1.0
    for k in reflection:
        area *= (1.0 + k) / (1.0 - k)
    return area


@helper
def correlation_length(reflection: ndarray) -> float:
    """The full width of the noise's autocorrelation at half its height, in points: one if white."""
    if not reflection[0] > 0:
        return max(points_per_sample(reflection) * math.log(2), 1.0)
    smooth = 2 * math.sqrt(math.log(2) / -math.log(min(reflection[0], 1 - 1e-6)))
    return max(points_per_sample(reflection) * math.log(2), smooth, 1.0)


@loop()
def _measure_correlation(first: int, stop: int, reflection: ndarray, area: ndarray, length: ndarray) -> None:
    for b in range(first, stop):
        area[b], length[b] = points_per_sample(reflection[b]), correlation_length(reflection[b])


@loop(1000)
def _measure_size(
    first: int,
    stop: int,
    n: ndarray,
    weight: ndarray,
    reflection: ndarray,
    silent: ndarray,
    variance: ndarray,
    size: ndarray,
    spread: ndarray,
    widening: ndarray,
) -> None:
    for b in range(first, stop):
        total, doubt = 0.0 if len(weight) else n[b], 0.0
        for i in range(weight.shape[1]):
            total += 1 / np.float64(weight[b, i]) ** 2 if weight[b, i] > 0 else 0.0
        for k in reflection[b]:
            doubt += 4 / (1.0 - k * k) / n[b] if k != 0 else 0.0
        if len(size) and size[b] > 0:
            total = max(total - silent[b] * LEAST_JUDGED * size[b] ** 2 / variance[b], 0.0)
            doubt = 2 * size[b] ** 2 / (total * variance[b])
        spread[b], widening[b] = total / n[b], 1 + 1.25 * min(doubt, 1.0)


@dataclass
class Noise:
    """Each spectrum's noise, up to one variance.

    The filter has a determinant of one, so that the likelihood of the whitened residual is the full
    density of `y`, and criteria compare across noise models. Its tensors may be shared: never write to them.
    """

    kind: Tensor  # (B,)
    weight: Tensor | None  # (B, N): the innovation's size over the point's own, zero if masked; None is one
    taps: Tensor | None  # (B, 1 + the highest order, N)
    reflection: Tensor  # (B, ORDER): partial autocorrelations
    n_parameters: Tensor  # (B,): fitted numbers of the noise model, apart from the variance
    silent: Tensor  # (B,): how many points' worth of noise is missing where the expected count is near zero
    variance: Tensor  # (B,), float64: NaN unless it is known, as when the caller gave the noise
    # As in `Counts`, if any spectrum has the Poisson likelihood. Its `taps` then serve only to judge a fit.
    zero: Tensor | None = None
    size: Tensor | None = None

    @property
    def counts(self) -> Counts | None:
        return None if self.zero is None or self.size is None else Counts(self.zero, self.size)

    @property
    def solver_taps(self) -> Tensor | None:
        """The filter that goes with `counts`. It makes each cost `variance` times its deviance."""
        if self.size is None or self.taps is None:
            return self.taps
        gain = (self.variance / self.size).sqrt().to(self.taps)[:, None, None]
        return torch.where(self.size[:, None, None] > 0, (self.taps != 0) * gain, self.taps)

    def cost(self, curve: Tensor, y: Tensor) -> Tensor:
        """What the solver minimises, (B,), in float64."""
        misfit = curve - y if self.counts is None else self.counts.to(curve).residual(curve, y)
        return whiten(misfit, self.solver_taps).double().square().sum(-1)

    @classmethod
    def uniform(cls, y: Tensor, valid: Tensor | None) -> "Noise":
        weight = None if valid is None else valid.to(y.dtype)
        size, kind = y.shape[0], array(y).dtype
        arrays = (
            np.zeros(size, np.int64),
            np.zeros((size, ORDER), kind),
            np.zeros(size, kind),
            np.full(size, math.nan),
        )
        uniform, white, zero, unknown = map(tensor, arrays)
        return cls(uniform, weight, None if weight is None else weight[:, None], white, zero, zero, unknown)

    @classmethod
    def given(cls, std: Tensor, valid: Tensor, dtype: torch.dtype) -> "Noise":
        logs = torch.where(valid, std.double().log(), 0.0)
        typical = (logs.sum(-1) / valid.sum(-1).clamp(min=1)).exp()
        weight = torch.where(valid, typical[:, None] / std, 0.0).to(dtype)
        noise = cls.uniform(weight, weight)
        noise.kind, noise.variance = noise.kind + GIVEN, typical.square()
        return noise

    @classmethod
    def estimated(
        cls,
        kind: Tensor,
        weight: Tensor,
        reflection: Tensor,
        n_parameters: Tensor,
        silent: Tensor,
        absolute: bool = False,
    ) -> "Noise":
        """With `absolute`, `weight` is one over each standard deviation, so that the variance is known."""
        size, points = weight.shape
        scaled = blank(weight.dtype, size, points)
        lags = array(reflection).nonzero()[1]
        taps = np.zeros((size, lags.max() + 2 if len(lags) else 1, points), scaled.dtype)
        weight, filter_, variance = _normalise(size, weight, reflection, out=(scaled, taps, np.empty(size)))
        if not absolute:
            array(variance).fill(math.nan)
        return cls(kind, weight, filter_, reflection, n_parameters, silent, variance)

    def select(self, rows: Tensor) -> "Noise":
        return selected(self, rows, self.kind.shape[0])

    def update(self, *parts: tuple[Tensor, "Noise"]) -> None:
        """Makes each part's noise that of its rows. Many parts cost hardly more than one."""
        rows, other = parts[0]
        if other.weight is None:  # uniform noise
            assert self.weight is None
            return
        if is_every(rows, self.kind.shape[0]) and (self.size is None or other.size is not None):
            vars(self).update(vars(other))
            return
        if self.weight is None or self.taps is None:
            self.weight = other.weight.new_ones(len(self.kind), other.weight.shape[1])
            self.taps = self.weight[:, None]
        filters: list[tuple[Any, ndarray]] = [
            (slice(None), array(self.taps)),
            *((array(rows), array(new.taps)) for rows, new in parts if new.taps is not None),
        ]
        taps = np.zeros(
            (len(self.kind), max(own.shape[1] for _, own in filters), self.taps.shape[2]), filters[0][1].dtype
        )
        for index, own in filters:
            taps[index, : own.shape[1]], taps[index, own.shape[1] : self.taps.shape[1]] = own, 0
        self.taps = tensor(taps)
        if self.size is None and any(new.size is not None for _, new in parts):
            self.zero, self.size = torch.zeros_like(self.weight), torch.zeros_like(self.silent)
        for name in vars(self).keys() - {"taps"}:
            given = [(rows, values) for rows, new in parts if (values := getattr(new, name)) is not None]
            if given:
                setattr(self, name, placed(getattr(self, name), given))

    def spread_and_widening(self, n: Tensor) -> list[Tensor]:
        """`spread` and `widening`."""
        size, dtype = n.shape[0], self.silent.dtype
        own = (
            or_empty(self.weight, dtype),
            self.reflection,
            self.silent,
            self.variance,
            or_empty(self.size, dtype, 1),
        )
        return _measure_size(size, n, *own, out=(np.empty(size), np.empty(size)))

    def spread(self, n: Tensor) -> Tensor:
        """The mean variance of the `n` points over that of the whitened noise."""
        return self.spread_and_widening(n)[0]

    def _correlation(self) -> list[Tensor]:
        size, dtype = self.kind.shape[0], self.reflection.dtype
        return _measure_correlation(size, self.reflection, out=(blank(dtype, size), blank(dtype, size)))

    def points_per_sample(self) -> Tensor:
        return self._correlation()[0]

    def correlation_length(self) -> Tensor:
        return self._correlation()[1]

    def whitened(self, residual: Tensor) -> Tensor:
        """`whiten` for residuals (B, N) on the host, with no gradient."""
        if self.taps is None:
            return residual
        out = (blank(residual.dtype, *residual.shape),)
        return _filter(residual.shape[0], residual, self.taps, out=out)[0]

    def precision_of_smooth(self) -> Tensor:
        """The squared gain of the filter (B, N), or (B, 1), for a curve that varies slowly."""
        if self.weight is None:
            return torch.ones_like(self.silent)[:, None]
        return self.weight.square() / self.points_per_sample()[:, None]

    def widening(self, n: Tensor) -> Tensor:
        """The factor on variances for the correlation's own uncertainty, as Student's t is for a level's.

        The logarithm of `points_per_sample` has a variance v, and then 1 + 1.25 v restores 95% intervals.
        With few counts it is the fit that gives the variance, and v is one over a line's counts. They are
        taken as half of all.
        """
        return self.spread_and_widening(n)[1]
