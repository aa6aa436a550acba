"""Stage one: a Gaussian process with a constant mean through the spectrum (the paper's equations 6 to 13).

The length scale takes the rungs of a ladder. The kernel matrix of each rung is diagonalised once for the
whole batch; after that a likelihood costs N operations and not N³. The rungs are 17% apart, from 0.7 of the
grid's step. More than 448 points are cut into independent pieces that share their hyperparameters.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspec.gp.inference import Mode, Random, maximise
from torchspec.gp.kernels import Correlation
from torchspec.gp.transform import is_even

_RUNG = 0.16  # in the logarithm of the length scale
_SEGMENT = 448  # a longer spectrum is cut into independent pieces that share their hyperparameters
_LEAST_NOISE = 1e-4  # of the spectrum's range: keeps a spectrum without noise solvable


@dataclass(frozen=True)
class Smooth:
    """The process at its most probable hyperparameters."""

    curve: Tensor  # (B, N)
    error: Tensor  # (B,): the curve's typical standard deviation
    noise: Tensor  # (B,)
    length: Tensor  # (B,)
    evidence: Tensor  # (B,): the gain in log likelihood over a straight line with white noise


class SpectrumProcess:
    """For `y` (B, N) with a range of one, on ascending `x` (N,).

    The hyperparameters are the mean, and the logarithms of the signal's deviation, the length scale and
    the noise. The mean stays above `least_mean` (B,).
    """

    def __init__(self, x: Tensor, y: Tensor, least_mean: Tensor, correlation: Correlation) -> None:
        self.x, self.y, self.least_mean, self.correlation = x, y, least_mean, correlation
        self.even = is_even(x)
        span = float(x[-1] - x[0])
        self.shortest, self.longest = math.log(0.7 * span / (len(x) - 1)), math.log(2 * span)
        self.rungs = math.ceil((self.longest - self.shortest) / _RUNG) + 1
        self.variances, self.ones = x.new_empty(2, self.rungs, len(x))
        self.projected = y.new_empty(len(y), self.rungs, len(x))
        for rung in range(self.rungs):
            for piece, values, vectors in self._diagonalised(rung):
                self.variances[rung, piece], self.ones[rung, piece] = values, vectors.sum(0)
                self.projected[:, rung, piece] = y[:, piece] @ vectors

    def _diagonalised(self, rung: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        length, count = math.exp(self.shortest + rung * _RUNG), math.ceil(len(self.x) / _SEGMENT)
        short, longer = divmod(len(self.x), count)
        first, size = 0, 0
        for index in range(count):
            previous, size = size, short + (index < longer)
            piece, first = slice(first, first + size), first + size
            if size != previous or not self.even:
                x = self.x[piece] / length
                values, vectors = torch.linalg.eigh(self.correlation(x[:, None] - x))
            yield piece, values.clamp(min=0), vectors

    def _on_rung(self, theta: Tensor, rung: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In the rung's eigenbasis: the data less the mean, the signal's variances, and the noise's."""
        spectrum = torch.arange(len(theta), device=theta.device)[:, None]
        residual = torch.addcmul(self.projected[spectrum, rung], theta[..., :1], self.ones[rung], value=-1)
        return residual, (2 * theta[..., 1:2]).exp() * self.variances[rung], (2 * theta[..., 3:]).exp()

    def _place(self, theta: Tensor) -> Tensor:
        return ((theta[..., 2] - self.shortest) / _RUNG).nan_to_num().clamp(0, self.rungs - 1)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """Equation 10: exact on the rungs, and interpolated between them."""
        place = self._place(theta)
        below = place.long().clamp(max=self.rungs - 2)
        misfits = []
        for rung in (below, below + 1):
            residual, signal, noise = self._on_rung(theta, rung)
            variance = signal.add_(noise)
            misfits.append(residual.square_().div_(variance).add_(variance.log_()).sum(-1))
        return -(torch.lerp(misfits[0], misfits[1], place - below) + len(self.x) * math.log(2 * math.pi)) / 2

    def log_posterior(self, theta: Tensor) -> Tensor:
        """With the uniform priors of Table 1, carried over to the logarithms."""
        mean, _, length, noise = theta.unbind(-1)
        allowed = (mean >= self.least_mean[:, None]) & (noise >= math.log(_LEAST_NOISE))
        allowed &= (length >= self.shortest) & (length <= self.longest)
        return torch.where(allowed, self.log_likelihood(theta) + theta[..., 1:].sum(-1), -math.inf)

    def mode(self, random: Random) -> Mode:
        """Searches from the best rung, so that a short length scale is not lost to a long one."""
        noise = (self.y.diff(n=2).abs().median(-1).values / 1.65).clamp(min=2 * _LEAST_NOISE)
        start = torch.stack([self.y.mean(-1), self.y.std(-1).log(), noise, noise.log()], -1)
        starts = start[:, None].repeat(1, self.rungs - 1, 1)
        starts[..., 2] = self.shortest + _RUNG * (torch.arange(self.rungs - 1, device=start.device) + 1e-3)
        best = self.log_posterior(starts).argmax(1)
        start = starts.take_along_dim(best[:, None, None], 1)[:, 0]
        return maximise(self.log_posterior, start, start.new_tensor([0.05, 0.4, 0.25, 0.25]), random)

    def predict(self, theta: Tensor, normal: Tensor | None = None) -> Tensor:
        """The predictive mean (B, J, N) at the nearest rung; with `normal` (J, N), a noisy realisation."""
        rungs = self._place(theta).round().long()
        residual, signal, noise = self._on_rung(theta, rungs)
        gain = signal / (signal + noise)
        weights = gain * residual
        curves = torch.empty_like(weights)
        for rung in rungs.unique().tolist():
            here = rungs == rung
            for piece, _, vectors in self._diagonalised(rung):
                part = weights[here][:, piece]
                if normal is not None:
                    # Rotating the noise in and out makes it blind to the eigenvectors' arbitrary signs.
                    rotated = (normal[:, piece] @ vectors).expand(len(theta), -1, -1)[here]
                    part = part + (noise[here] * (1 + gain[here][:, piece])).sqrt() * rotated
                curves[..., piece][here] = part @ vectors.T
        return curves + theta[..., :1]

    def smooth(self, mode: Mode) -> Smooth:
        theta = mode.point[:, None]
        _, signal, variance = self._on_rung(theta, self._place(theta).round().long())
        error = (variance * signal / (signal + variance)).mean(-1)[:, 0].sqrt()
        x, y = self.x - self.x.mean(), self.y - self.y.mean(-1, keepdim=True)
        scatter = (y - (y @ x / (x @ x))[:, None] * x).square().mean(-1)
        variance = scatter.clamp(min=_LEAST_NOISE**2)
        line = -len(x) / 2 * (scatter / variance + (2 * math.pi * variance).log())
        evidence = self.log_likelihood(theta)[:, 0] - line
        return Smooth(self.predict(theta)[:, 0], error, theta[:, 0, 3].exp(), theta[:, 0, 2].exp(), evidence)
