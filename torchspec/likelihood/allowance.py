"""The allowance for error of shape.

No measured line has exactly the shape that is fitted to it. At thousands of counts the difference is many
times the noise, and a criterion that knows only the noise buys it with further peaks. So each point's
variance is raised in proportion to the signal there. Being weights, the allowance runs on every back end.
"""

import math
from dataclasses import dataclass

from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import blank
from torchspec.host.loops import loop
from torchspec.likelihood.gaussian import Noise, points_per_sample
from torchspec.likelihood.rows import is_every, placed, selected

# The variance at the top of the tallest line, per point in its width and over its squared height. It stands
# for an error of about 3.5% of the height that is correlated over a third of the width.
SHAPE_VARIANCE = 4e-4
# A background is no more exact than a line. It gets the allowance of a signal of this share of the top.
BACKGROUND_SHARE = 0.01
# A Gaussian's steepest slope is this times its height over its full width.
STEEPEST = 1.43


@loop(200)
def _widen(
    first: int,
    stop: int,
    level: ndarray,
    weight: ndarray,
    reflection: ndarray,
    variance: ndarray,
    waived: ndarray,
    times: int,
    share: ndarray,
    widened: ndarray,
) -> None:
    for b in range(first, stop):
        per_level = 1 / level[b]
        harm = 0.0 if times == 0 and waived[b] else per_level / points_per_sample(reflection[b])
        for i in range(weight.shape[1]):
            own = 1 / (1 + harm * variance[b, i] * weight[b, i] * weight[b, i])
            share[b, i] = own = own * own if times == 2 else own
            widened[b, i] = weight[b, i] * math.sqrt(per_level * own)


@dataclass
class Allowance:
    """What is known of each spectrum's noise and signal, on the working scales."""

    noise: Noise  # alone
    level: Tensor  # (B,), float64: the variance of that noise once it is white
    variance: Tensor  # (B, N): the allowance, as white noise that would do the same harm
    top: Tensor  # (B,): of the signal above the background
    width: Tensor  # (B,): of a line as steep as the signal's steepest flank
    width_in_points: Tensor  # (B,)
    ends: Tensor  # (B, 2): the data's level at the first and the last points
    ends_std: Tensor  # (B, 2): how far from those the background may pass
    waived: Tensor  # (B,): the model describes this spectrum within its noise, and is fitted to that alone
    determined: Tensor  # (B,): the data then also settle its lines' shapes, which need no priors

    def select(self, rows: Tensor) -> "Allowance":
        chosen = selected(self, rows, self.top.shape[0])
        chosen.noise = self.noise.select(rows)
        return chosen

    def update(self, *parts: tuple[Tensor, "Allowance"]) -> None:
        """Makes each part's allowance that of its rows."""
        self.noise.update(*((rows, new.noise) for rows, new in parts))
        every = is_every(parts[0][0], self.top.shape[0])
        for name in vars(self).keys() - {"noise"}:
            given = [(rows, getattr(new, name)) for rows, new in parts]
            setattr(self, name, given[0][1] if every else placed(getattr(self, name), given))

    def noise_precision(self) -> Tensor:
        """One over the variance of each point's noise, (B, N). It is zero where the point is masked."""
        precision = (1 / self.level).to(self.variance)[:, None].expand_as(self.variance)
        return precision if self.noise.weight is None else precision * self.noise.weight.square()

    def _share_and_weight(self, times: int) -> list[Tensor]:
        noise, shape, dtype = self.noise, self.variance.shape, self.variance.dtype
        inputs = self.level, noise.weight, noise.reflection, self.variance, self.waived, times
        return _widen(shape[0], *inputs, out=(blank(dtype, *shape), blank(dtype, *shape)))

    def noise_share(self) -> Tensor:
        """The noise's part of each point's variance on the scale of a line, (B, N)."""
        return self._share_and_weight(1)[0]

    def widened(self, times: int = 0) -> Noise:
        """The noise with the allowance where it is not waived.

        With `times` of one or two, every spectrum's precision is instead cut that often by `noise_share`.
        """
        noise, (share, weight) = self.noise, self._share_and_weight(times)
        wide = Noise.estimated(
            noise.kind, weight, noise.reflection, noise.n_parameters, noise.silent, absolute=True
        )
        if noise.zero is not None and noise.size is not None:
            lowered = (1 - share) / (weight.square() * noise.size[:, None])
            wide.zero, wide.size = noise.zero - lowered.nan_to_num(0.0, 0.0, 0.0), noise.size
        return wide


@loop(400)
def _measure_signal(
    first: int,
    stop: int,
    x: ndarray,
    step: float,
    signal: ndarray,
    variance: ndarray,
    top: ndarray,
    width: ndarray,
    in_points: ndarray,
) -> None:
    for b in range(first, stop):
        before = highest = max(signal[b, 0], 0.0)
        steepest = 1e-20
        for i in range(1, len(x)):
            own = max(signal[b, i], 0.0)
            steepest = max(steepest, abs(own - before) / max(x[i] - x[i - 1], step / 2))
            before, highest = own, max(highest, own)
        own_width = min(max(STEEPEST * highest / steepest, 2 * step), 1.0)
        top[b], width[b], in_points[b] = highest, own_width, own_width / step
        factor = SHAPE_VARIANCE * in_points[b] * highest
        for i in range(len(x)):
            variance[b, i] = factor * (max(signal[b, i], 0.0) + BACKGROUND_SHARE * highest)


def measure_signal(x: Tensor, step: float, signal: Tensor) -> list[Tensor]:
    """`Allowance.variance`, `top`, `width` and `width_in_points`, for a smooth `signal` (B, N).

    The width comes from the steepest flank, so it does not depend on how the signal is divided into lines.
    """
    size, dtype = signal.shape[0], signal.dtype
    out = blank(dtype, *signal.shape), blank(dtype, size), blank(dtype, size), blank(dtype, size)
    return _measure_signal(size, x, step, signal, out=out)
