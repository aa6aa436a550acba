"""Stage two as published: a Gaussian process through the magnitudes of the realisations' FFTs.

The paper omits J = 7 realisations, P = 30 bins, the FFT's magnitude without padding, 3,500 draws, and that
negative widths are discarded. These follow its authors' code. The realisations share their frequencies, so
the dense JP × JP model reduces exactly to P × P; tests hold it to GPyTorch's `ExactGP`.
"""

import math

import torch
from torch import Tensor

from torchspec.gp import posterior
from torchspec.gp.inference import Inference, Random, maximise
from torchspec.gp.kernels import Correlation, ExponentialMean

BINS = 30


class MagnitudeProcess:
    """Equations 14 to 23 for `magnitudes` (B, J, P).

    The J realisations share their frequencies, so their mean and their scatter about it say all that
    they can: the JP × JP problem is exactly a P × P one with a J-th of the noise variance.

    The hyperparameters are β₀, β₁ and the logarithms of σ_c, λ and σ_z.
    """

    def __init__(self, magnitudes: Tensor, correlation: Correlation) -> None:
        self.correlation = correlation
        _, self.repeats, bins = magnitudes.shape
        self.average = magnitudes.mean(1, keepdim=True)
        self.scatter = (magnitudes - self.average).square().sum((1, 2))[:, None]
        self.largest = magnitudes.amax((1, 2))[:, None]
        index = torch.arange(bins, device=magnitudes.device)
        self.frequency, self._lag = index.double(), (index[:, None] - index).abs().flatten()

    def _data(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of the average, and the average less the mean function."""
        signal, length, noise = theta[..., 2:, None].exp().unbind(-2)
        row = signal.square() * self.correlation(self.frequency / length)
        row[..., :1] += noise.square() / self.repeats
        covariance = row.gather(-1, self._lag.expand(*row.shape[:-1], -1)).unflatten(-1, (row.shape[-1], -1))
        return covariance, self.average - ExponentialMean(theta[..., :1], theta[..., 1:2])(self.frequency)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        log_variance, bins = 2 * theta[..., 4], len(self.frequency)
        about_average = (
            self.scatter * (-log_variance).exp()
            + (self.repeats - 1) * bins * (log_variance + math.log(2 * math.pi))
            + bins * math.log(self.repeats)
        )
        return posterior.log_normal(*self._data(theta)) - about_average / 2

    def log_posterior(self, theta: Tensor) -> Tensor:
        """With the uniform priors of Table 1, carried over to the logarithms."""
        allowed = (theta[..., 0] > 0) & (theta[..., 0] < 10 * self.largest)
        allowed &= theta[..., 3] < math.log(3 * (len(self.frequency) - 1))
        return torch.where(allowed, self.log_likelihood(theta) + theta[..., 2:].sum(-1), -math.inf)

    def start(self) -> Tensor:
        """The exponential with the data's height and area, and what it leaves over."""
        average = self.average[:, 0]
        height = average.amax(-1)
        rate = -height / average.sum(-1)
        left = (average - ExponentialMean(height[:, None], rate[:, None])(self.frequency)).std(-1)
        noise = (self.scatter[:, 0] / ((self.repeats - 1) * len(self.frequency))).sqrt()
        return torch.stack([height, rate, left.log(), torch.full_like(rate, 0.5), noise.log()], -1)

    def predict(self, theta: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """The joint posterior of value and derivative at each frequency of `at` (equations 18 and 19)."""
        signal, length = theta[..., 2:3].exp(), theta[..., 3:4].exp()
        units = torch.cat([signal, signal / length], -1)[..., None, :]
        cross = self.correlation.with_derivative(self.frequency / length, at / length)[..., 0, :, :]
        origin = at.new_zeros(1)
        prior = self.correlation.with_derivative(origin, origin)[0, :, 0]
        shift, covariance = posterior.condition(
            *self._data(theta),
            cross * (signal[..., None] * units)[..., None, :],
            prior * units[..., None] * units[..., None, :],
        )
        return shift + ExponentialMean(theta[..., :1], theta[..., 1:2]).with_derivative(at), covariance


def stage_two(
    magnitudes: Tensor, correlation: Correlation, inference: Inference, draws: int, random: Random
) -> posterior.StageTwo:
    unit = magnitudes.amax((1, 2))
    process = MagnitudeProcess(magnitudes / unit[:, None, None], correlation)
    spread = unit.new_tensor([0.05, 0.05, 0.5, 0.4, 0.1])
    mode = maximise(process.log_posterior, process.start(), spread, random)
    samples = inference.samples(process.log_posterior, mode, random, each=80)
    widths = posterior.realise(*process.predict(samples, unit.new_zeros(1)), draws, random)[2, ..., 0]
    at = torch.linspace(0, 1, posterior.CURVE_POINTS, dtype=unit.dtype, device=unit.device)
    at = at**1.5 * process.frequency[-1]
    curves = posterior.curve_bands(*process.predict(posterior.thinned(samples), at), random)
    curves[:, :2] *= unit[:, None, None, None]
    return posterior.StageTwo(widths, magnitudes, at, curves, torch.zeros_like(unit, dtype=torch.bool))


def without_negatives(draws: Tensor) -> Tensor:
    """The positive `draws` (B, D), repeated to fill each row; NaN where under a hundredth is positive."""
    positive = draws > 0
    count, total = positive.sum(-1, keepdim=True), draws.shape[1]
    order = torch.argsort(~positive, dim=-1, stable=True)
    kept = draws.gather(1, order.gather(1, torch.arange(total, device=draws.device) * count // total))
    return torch.where(count >= total / 100, kept, math.nan)
