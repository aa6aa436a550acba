"""The Poisson likelihood, in the units of the scaled data."""

from typing import NamedTuple

import torch
from torch import Tensor

# Below this many expected counts a point's variance stops falling. The curve may then touch or pass zero,
# and the estimate stays unbiased, because only the weights change.
LEAST_COUNT = 0.01
# The weights that find bumps and judge a residual expect at least so many counts. Or else one count where
# hardly any is expected would look like an outlier.
LEAST_JUDGED = 0.5
# Up to this argument `atanh(s) - s` is summed as a series. The difference itself would lose its digits.
SERIES_REACH = 0.172
SERIES_TERMS = {torch.float32: 4, torch.float64: 10}


class Counts(NamedTuple):
    """Which spectra are counts, and how: `y = zero + size * counts`. A `size` of zero marks Gaussian noise.

    A point's variance is `size * (curve - zero)`. Lowering `zero` by `v / size` adds a variance of `v`.

    The cost of such a spectrum is `size` times its deviance, and the normal matrix `size` times the Fisher
    information. So `size` is the variance of its whitened noise, and `sqrt(size)` its `Beliefs.scale`.
    The first tap of the filter multiplies the whitened residual as it does for Gaussian noise: make it one,
    or zero at a masked point. The other taps must be zero. `zero` must be finite at every point.

    Where the curve is above `LEAST_COUNT`, the deviance is the textbook's, less `LEAST_COUNT` for each point
    with no count. Below, it continues as a parabola, so it is never negative and is zero at the data.
    """

    zero: Tensor  # (S, N)
    size: Tensor  # (S,)

    def select(self, rows: Tensor | slice) -> "Counts":
        return Counts(self.zero[rows], self.size[rows])

    def to(self, like: Tensor) -> "Counts":
        return Counts(self.zero.to(like), self.size.to(like))

    def _floor(self) -> tuple[Tensor, Tensor]:
        counted = self.size[..., None] > 0
        return counted, torch.where(counted, LEAST_COUNT * self.size[..., None], 1.0)

    def weight(self, curve: Tensor) -> Tensor:
        """What whitens each point of `curve - y` (S, N). It is one for Gaussian spectra."""
        counted, floor = self._floor()
        return torch.where(counted, torch.maximum(curve - self.zero, floor).rsqrt(), 1.0)

    def cost(self, curve: Tensor, y: Tensor) -> Tensor:
        """Each point's share (S, N) of the cost: twice the integral of `(t - y) * weight(t)²` from `y`."""
        counted, floor = self._floor()
        expected, seen = curve - self.zero, y - self.zero
        high, low = torch.maximum(expected, floor), torch.maximum(seen, floor)
        rise = torch.where((expected > floor) & (seen > floor), curve - y, high - low)
        s, logarithm = rise / (high + low), (high / low).log()
        square, series = s * s, torch.zeros_like(s)
        for term in range(SERIES_TERMS[s.dtype], 0, -1):
            series = (series + 1 / (2 * term + 1)) * square
        above = torch.where(s.abs() < SERIES_REACH, s * (rise - 2 * low * series), rise - low * logarithm)
        end, begin = torch.minimum(expected, floor), torch.minimum(seen, floor)
        below = (end - begin) * (end + begin - 2 * seen)
        return torch.where(
            counted, 2 * (above + (low - seen) * logarithm) + below / floor, (curve - y).square()
        )

    def residual(self, curve: Tensor, y: Tensor) -> Tensor:
        """The signed root of `cost`, (S, N). Differentiable, also where the curve meets the data."""
        cost, plain = self.cost(curve, y), (curve - y) * self.weight(curve)
        apart = cost > torch.finfo(cost.dtype).tiny ** 0.5
        return torch.where(apart, torch.where(apart, cost, 1.0).sqrt().copysign(plain.detach()), plain)
