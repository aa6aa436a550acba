"""A slice of the batch, scaled and ready to fit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchspec import spectra
from torchspec.likelihood.gaussian import Noise

# Residuals below this share of the data's range are rounding, which no further peak may fit.
_FINEST_NOISE = {torch.float32: 1e-5, torch.float64: 1e-10}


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
    spiked: Tensor  # (B,): spikes were masked
    noise: Noise
    index: Tensor  # (B,): each spectrum's place in the whole batch
    auto_noise: bool  # the caller has not vouched for the noise, so spikes and slow swings are doubted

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
    ) -> "Chunk":
        """From `raw` (B, N) in working order. `std` is its noise, and masks it where not finite."""
        raw = raw.detach()
        scaled = spectra.scale(raw, dtype, shift=shift, valid=None if std is None else std.isfinite())
        spiked = torch.zeros_like(scaled.flat)
        if auto_noise:
            from torchspec.signal import find_spikes

            spikes = find_spikes(scaled.y if scaled.valid is None else scaled.y.where(scaled.valid, math.nan))
            spiked = spikes.any(-1)
            if bool(spiked.any()):
                scaled = spectra.scale(raw, dtype, shift=shift, valid=~spikes)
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
            spiked,
            noise,
            index,
            auto_noise,
        )

    def __len__(self) -> int:
        return len(self.y)

    def select(self, rows: Tensor) -> "Chunk":
        chosen: dict[str, Any] = {
            name: v[rows] for name, v in vars(self).items() if isinstance(v, Tensor) and name != "x"
        }
        return replace(self, **chosen, noise=self.noise.select(rows))

    def exact_y(self, rows: Tensor) -> Tensor:
        """Those rows of `y` in float64, from the caller's own numbers."""
        y = (self.raw[rows].double() - self.offset[rows, None]) / self.scale[rows, None]
        return y if self.valid is None else y.where(self.valid[rows], 0.0)

    def least_cost(self, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The sum of squared residuals that rounding alone explains."""
        return self.n[rows] * (_FINEST_NOISE[dtype or self.y.dtype] * self.span[rows].double()).square()

    def deviance(self, rows: Tensor, cost: Tensor) -> Tensor:
        """-2 log L of the caller's `y`, in float64, from the sum of squared whitened residuals."""
        n, known = self.n[rows], self.noise.variance[rows]
        cost = torch.maximum(cost.double(), self.least_cost(rows, cost.dtype))
        variance = torch.where(known.isnan(), cost / n, known)
        return cost / variance + n * ((2 * math.pi * variance).log() + 2 * self.scale[rows].log())

    def ends(self) -> tuple[Tensor, Tensor]:
        """The data's level over its first and its last few valid points."""
        count = min(max(len(self.x) // 30, 1), 10)
        if self.valid is None:
            return self.y[:, :count].mean(-1), self.y[:, -count:].mean(-1)
        rank = self.valid.cumsum(-1)
        first, last = self.valid & (rank <= count), self.valid & (rank > rank[:, -1:] - count)
        return (self.y * first).sum(-1) / first.sum(-1), (self.y * last).sum(-1) / last.sum(-1)
