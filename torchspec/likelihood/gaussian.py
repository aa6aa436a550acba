"""The noise of a chunk of spectra, as the filter that makes it white."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.likelihood.poisson import LEAST_JUDGED, Counts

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


@dataclass
class Noise:
    """Each spectrum's noise, up to one variance.

    The filter has a determinant of one, so that the likelihood of the whitened residual is the full
    density of `y`, and criteria compare across noise models.
    """

    kind: Tensor  # (B,)
    weight: Tensor | None  # (B, N): the innovation's size over the point's own, zero if masked; None is one
    taps: Tensor | None  # (B, 1 or ORDER + 1, N)
    reflection: Tensor  # (B, ORDER): partial autocorrelations
    n_parameters: Tensor  # (B,): fitted numbers of the noise model, apart from the variance
    silent: Tensor  # (B,): how many points' worth of noise is missing where the expected count is near zero
    variance: Tensor  # (B,), float64: NaN unless it is known, as when the caller gave the noise
    # As in `Counts`, if any spectrum has the Poisson likelihood. Its `taps` then serve only to judge a fit.
    zero: Tensor | None = None
    size: Tensor | None = None
    revision = 0  # counts the updates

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
        zero = y.new_zeros(len(y))
        taps = None if weight is None else weight[:, None].clone()
        return cls(
            zero.long(),
            weight,
            taps,
            y.new_zeros(len(y), ORDER),
            zero,
            zero.clone(),
            zero.double() * math.nan,
        )

    @classmethod
    def given(cls, std: Tensor, valid: Tensor, dtype: torch.dtype) -> "Noise":
        logs = torch.where(valid, std.double().log(), 0.0)
        typical = (logs.sum(-1) / valid.sum(-1).clamp(min=1)).exp()
        weight = torch.where(valid, typical[:, None] / std, 0.0).to(dtype)
        noise = cls.uniform(weight, weight)
        noise.kind += GIVEN
        noise.variance = typical.square()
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
        taps = whitening_taps(weight, reflection) if bool(reflection.any()) else weight[:, None]
        valid = weight > 0
        logs = torch.where(valid, taps[:, 0], 1.0).log()
        size = (logs.sum(-1, dtype=torch.float64) / valid.sum(-1)).exp().to(weight)[:, None]
        variance = size[:, 0].double().pow(-2) * (1.0 if absolute else math.nan)
        return cls(kind, weight / size, taps / size[:, None], reflection, n_parameters, silent, variance)

    def select(self, rows: Tensor) -> "Noise":
        values = (getattr(self, field.name) for field in fields(self))
        return Noise(*(None if value is None else value[rows] for value in values))  # type: ignore[arg-type]

    def update(self, rows: Tensor, other: "Noise") -> None:
        """Makes `other` the noise of `rows`."""
        self.revision += 1
        if other.weight is None or other.taps is None:  # uniform noise
            assert self.weight is None
            return
        if self.weight is None or self.taps is None:
            self.weight = other.weight.new_ones(len(self.kind), other.weight.shape[1])
            self.taps = self.weight[:, None].clone()
        count = max(self.taps.shape[1], other.taps.shape[1])
        self.taps = pad(self.taps, (0, 0, 0, count - self.taps.shape[1]))
        self.taps[rows] = pad(other.taps, (0, 0, 0, count - other.taps.shape[1]))
        for name in ("kind", "weight", "reflection", "n_parameters", "silent", "variance"):
            getattr(self, name)[rows] = getattr(other, name)
        if other.zero is not None and other.size is not None:
            if self.zero is None or self.size is None:
                self.zero, self.size = torch.zeros_like(self.weight), torch.zeros_like(self.silent)
            self.zero[rows], self.size[rows] = other.zero, other.size

    def spread(self, n: Tensor) -> Tensor:
        """The mean variance of the `n` points over that of the whitened noise."""
        if self.weight is None:
            return torch.ones_like(n)
        total = self.weight.pow(-2).nan_to_num(posinf=0.0).sum(-1)
        if self.size is not None:
            total = total - (self.silent * LEAST_JUDGED * self.size.square() / self.variance).nan_to_num(0.0)
        return total.clamp(min=0) / n

    def points_per_sample(self) -> Tensor:
        """The area under the noise's autocorrelation, from the filter's gain at zero frequency."""
        return ((1 + self.reflection) / (1 - self.reflection)).prod(-1)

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
        each = (self.reflection != 0) / (1 - self.reflection.double().square())
        doubt = 4 * each.sum(-1) / n
        if self.size is not None:
            counts = n * self.spread(n) * self.variance / self.size.square()
            doubt = torch.where(self.size > 0, 2 / counts, doubt)
        return 1 + 1.25 * doubt.clamp(max=1)

    def correlation_length(self) -> Tensor:
        """The full width of the noise's autocorrelation at half its height, in points: one if white."""
        smooth = 2 * (math.log(2) / -self.reflection[:, 0].clamp(1e-6, 1 - 1e-6).log()).sqrt()
        return torch.maximum(self.points_per_sample() * math.log(2), smooth).clamp(min=1)
