"""The allowance for error of shape.

No measured line has exactly the shape that is fitted to it. At thousands of counts the difference is many
times the noise, and a criterion that knows only the noise buys it with further peaks. So each point's
variance is raised in proportion to the signal there. Being weights, the allowance runs on every back end.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchspec.likelihood.gaussian import Noise

# The variance at the top of the tallest line, per point in its width and over its squared height. It stands
# for an error of about 3.5% of the height that is correlated over a third of the width.
SHAPE_VARIANCE = 4e-4
# A background is no more exact than a line. It gets the allowance of a signal of this share of the top.
BACKGROUND_SHARE = 0.01
# A Gaussian's steepest slope is this times its height over its full width.
_STEEPEST = 1.43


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
        chosen: dict[str, Any] = {
            name: values[rows] for name, values in vars(self).items() if name != "noise"
        }
        return replace(self, **chosen, noise=self.noise.select(rows))

    def update(self, rows: Tensor, other: "Allowance") -> None:
        """Makes `other` the allowance of `rows`."""
        self.noise.update(rows, other.noise)
        for field in fields(self)[1:]:
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def noise_precision(self) -> Tensor:
        """One over the variance of each point's noise, (B, N). It is zero where the point is masked."""
        precision = (1 / self.level).to(self.variance)[:, None].expand_as(self.variance)
        return precision if self.noise.weight is None else precision * self.noise.weight.square()

    def noise_share(self) -> Tensor:
        """The noise's part of each point's variance on the scale of a line, (B, N)."""
        return 1 / (1 + self.variance * self.noise_precision() / self.noise.points_per_sample()[:, None])

    def widened(self, share: Tensor | None = None) -> Noise:
        """The noise with the allowance where it is not waived, or else with its precision cut to `share`."""
        if share is None:
            share = torch.where(self.waived[:, None], 1.0, self.noise_share())
        noise, weight = self.noise, (self.noise_precision() * share).sqrt()
        wide = Noise.estimated(
            noise.kind, weight, noise.reflection, noise.n_parameters, noise.silent, absolute=True
        )
        if noise.zero is not None and noise.size is not None:
            lowered = (1 - share) / (weight.square() * noise.size[:, None])
            wide.zero, wide.size = noise.zero - lowered.nan_to_num(0.0, 0.0, 0.0), noise.size.clone()
        return wide


def shape_variance(x: Tensor, signal: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`Allowance.variance`, `top`, `width` and `width_in_points`, for a smooth `signal` (B, N).

    The width comes from the steepest flank, so it does not depend on how the signal is divided into lines.
    """
    steps = x.diff()
    step = steps[steps > 0].median()
    signal = signal.clamp(min=0)
    top = signal.amax(-1)
    steepest = (signal.diff().abs() / steps.clamp(min=step / 2)).amax(-1)
    width = torch.maximum(_STEEPEST * top / steepest.clamp(min=1e-20), 2 * step).clamp(max=1)
    local = signal + BACKGROUND_SHARE * top[:, None]
    return (SHAPE_VARIANCE * width / step * top)[:, None] * local, top, width, width / step
