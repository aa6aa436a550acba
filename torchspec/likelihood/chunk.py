"""A slice of the batch, scaled and ready to fit."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchspec import spectra
from torchspec.likelihood import few_counts
from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.gaussian import Noise

# Residuals below this share of the data's range are rounding, which no further peak may fit.
_FINEST_NOISE = {torch.float32: 1e-5, torch.float64: 1e-10}

T = TypeVar("T")


def _spoiled_points(raw: Tensor, rays: bool, neighbours: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """`Chunk.spoiled`, and the points that are left, or None if all are."""
    from torchspec.signal import cosmic_rays, flat_runs

    masks = [flat_runs.find_saturation(raw), flat_runs.find_zero_padding(raw)]
    runs = masks[0] | masks[1]
    measured = raw.masked_fill(runs, math.nan) if bool(runs.count_nonzero()) else raw
    masks.insert(0, cosmic_rays.rays_beside(measured, neighbours) if rays else torch.zeros_like(runs))
    spoiled = torch.stack([mask.view(torch.uint8).amax(-1) for mask in masks], -1).bool()
    return spoiled, ~(runs | masks[0]) if bool(spoiled.any()) else None


@dataclass
class Chunk:
    """Spectra on the working axis, with `y = (raw - offset) / scale`."""

    x: Tensor  # (N,)
    raw: Tensor  # (B, N), in the caller's units
    y: Tensor  # (B, N), zero where masked
    valid: Tensor | None  # (B, N); None when every point is
    n: Tensor  # (B,), float64: the number of valid points
    offset: Tensor  # (B,), float64
    scale: Tensor  # (B,), float64
    span: Tensor  # (B,): the range of `y`; one, unless the model needs the caller's units
    flat: Tensor  # (B,)
    spoiled: Tensor  # (B, 3): whether spikes, a saturated top and padding were masked
    noise: Noise
    index: Tensor  # (B,): each spectrum's place in the whole batch
    auto_noise: bool  # the caller has not vouched for the noise, so spikes and slow swings are doubted
    allowance: Allowance | None = None  # if there is one, `noise` includes it
    counted: Tensor | None = None  # (B,): which spectra have the Poisson likelihood; None when none has
    least_deviance: Tensor | None = None  # (B,), float64: their -2 log L at a cost of zero
    blocked: Tensor | None = None  # (B, 2): the range of `x` that a filter hides, or NaN
    optical: bool = False  # the peaks are bands, each with its own size and width
    _memory: tuple[Noise, int, dict[Hashable, Any]] | None = field(default=None, init=False, repr=False)

    @classmethod
    def prepare(
        cls,
        x: Tensor,
        raw: Tensor,
        index: Tensor,
        dtype: torch.dtype,
        *,
        shift: bool,
        rescale: bool = True,
        std: Tensor | None = None,
        auto_noise: bool = False,
        mask_runs: bool = False,
        neighbours: Tensor | None = None,
        blocked: Tensor | None = None,
        optical: bool = False,
    ) -> "Chunk":
        """From `raw` (B, N) in working order. `std` is its noise, and masks it where not finite.

        `mask_runs` leaves out saturated tops and padding, and `auto_noise` cosmic rays too. In a series,
        each spectrum's `neighbours` (B, 2, N) help to tell those from bands.
        """
        raw = raw.detach()
        spoiled, usable = (
            raw.new_zeros(len(raw), 3, dtype=torch.bool),
            None if std is None else std.isfinite(),
        )
        if std is None and (auto_noise or mask_runs):
            spoiled, usable = _spoiled_points(raw, auto_noise, neighbours)
        if blocked is not None and bool(blocked.isfinite().any()):
            seen = ~((x >= blocked[:, :1]) & (x <= blocked[:, 1:]))
            usable = seen if usable is None else usable & seen
        scaled = spectra.scale(raw, dtype, shift=shift, valid=usable)
        y, valid, offset, scale = scaled.y, scaled.valid, scaled.offset, scaled.scale
        span = torch.ones_like(scale)
        if not rescale:
            y = (raw if valid is None else raw.where(valid, 0.0)).to(dtype)
            offset, scale, span = torch.zeros_like(scale), span, scale
        n = torch.full_like(scale, len(x)) if valid is None else valid.sum(-1).double()
        if std is None or valid is None:
            noise = Noise.uniform(y, valid)
        else:
            noise = Noise.given(std / scale[:, None], valid, dtype)
        return cls(
            x.to(y),
            raw,
            y,
            valid,
            n,
            offset,
            scale,
            span.to(y),
            scaled.flat,
            spoiled,
            noise,
            index,
            auto_noise,
            blocked=blocked,
            optical=optical,
        )

    def with_counts(self, mode: str) -> "Chunk":
        """With the Poisson likelihood for the spectra to which the caller's `noise` gives it."""
        self.counted = few_counts.find_counted(self.raw, self.valid, mode)
        if self.counted is not None:
            self.least_deviance = few_counts.least_deviance(self.raw, self.valid)
            mean = self.y.sum(-1, keepdim=True) / self.n.clamp(min=1).to(self.y)[:, None]
            self.noise = self.counting(self.noise, mean.expand_as(self.y))
        return self

    def counting(self, noise: Noise, curve: Tensor) -> Noise:
        """`noise`, changed in place to Poisson's about `curve` for the spectra that are `counted`."""
        if self.counted is not None and bool(self.counted.any()):
            rows = self.counted.nonzero()[:, 0]
            own = (values[rows] for values in (curve, self.valid_points(), self.offset, self.scale))
            noise.update(rows, few_counts.noise_of_counts(*own))
        return noise

    @property
    def spiked(self) -> Tensor:
        return self.spoiled[:, 0]

    def __len__(self) -> int:
        return len(self.y)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """What `compute` gave for `key`, unless the noise has changed since, as it does with the allowance.

        A search asks for the same small tables at each of its solves.
        """
        if (
            self._memory is None
            or self._memory[0] is not self.noise
            or self._memory[1] != self.noise.revision
        ):
            self._memory = self.noise, self.noise.revision, {}
        known = self._memory[2]
        if key not in known:
            known[key] = compute()
        return known[key]

    def valid_points(self) -> Tensor:
        """`valid`, as a mask even where every point is."""
        return torch.ones_like(self.y, dtype=torch.bool) if self.valid is None else self.valid

    def correlation_length(self) -> Tensor:
        return self.remembered("correlation length", self.noise.correlation_length)

    def select(self, rows: Tensor) -> "Chunk":
        chosen: dict[str, Any] = {
            name: v[rows] for name, v in vars(self).items() if isinstance(v, Tensor) and name != "x"
        }
        return replace(
            self,
            **chosen,
            noise=self.noise.select(rows),
            allowance=self.allowance and self.allowance.select(rows),
        )

    def exact_y(self, rows: Tensor) -> Tensor:
        """Those rows of `y` in float64, from the caller's own numbers."""
        y = (self.raw[rows].double() - self.offset[rows, None]) / self.scale[rows, None]
        return y if self.valid is None else y.where(self.valid[rows], 0.0)

    def least_cost(self, dtype: torch.dtype | None = None) -> Tensor:
        """The sum of squared residuals (B,) that rounding alone explains."""
        finest = _FINEST_NOISE[dtype or self.y.dtype]
        return self.remembered(
            ("least cost", finest), lambda: self.n * (finest * self.span.double()).square()
        )

    def deviance(self, rows: Tensor, cost: Tensor) -> Tensor:
        """-2 log L of the caller's `y`, in float64, from the sum of squared whitened residuals."""

        def constants() -> Tensor:
            of_units = 2 * self.n * (math.sqrt(2 * math.pi) * self.scale).log()
            return torch.stack([self.n, self.noise.variance, self.least_cost(cost.dtype), of_units])

        n, known, floor, of_units = self.remembered(("deviance", cost.dtype), constants)[:, rows]
        cost = torch.maximum(cost, floor)
        variance = torch.where(known.isnan(), cost / n, known)
        least = of_units.addcmul(n, variance.log())
        if self.counted is not None and self.least_deviance is not None:
            least = torch.where(self.counted[rows], self.least_deviance[rows], least)
        return least.addcdiv(cost, variance)

    @property
    def end_points(self) -> int:
        return min(max(len(self.x) // 30, 1), 10)

    def ends(self) -> tuple[Tensor, Tensor]:
        """The data's level over its first and its last few valid points."""
        count = self.end_points
        if self.valid is None:
            return self.y[:, :count].mean(-1), self.y[:, -count:].mean(-1)
        rank = self.valid.cumsum(-1)
        first, last = self.valid & (rank <= count), self.valid & (rank > rank[:, -1:] - count)
        return (self.y * first).sum(-1) / first.sum(-1), (self.y * last).sum(-1) / last.sum(-1)
