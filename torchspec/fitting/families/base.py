"""What every family provides."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts, Bounds
from torchspec.fitting.families.background_priors import background_beliefs
from torchspec.likelihood.chunk import Chunk
from torchspec.model.backgrounds import BackgroundChoices
from torchspec.model.compiler import Compiled
from torchspec.nn.model import SpectrumModel


class Posed(NamedTuple):
    attempts: Attempts
    n_parameters: Tensor  # (A,): what the criterion charges for, surcharges included


class Family:
    """The free parameters are the peaks', then any that they share, then the background's coefficients."""

    def __init__(self, backgrounds: BackgroundChoices) -> None:
        self.backgrounds = backgrounds
        self.n_coefficients = len(backgrounds.background.coefficients)

    def compiled(self, count: int) -> Compiled:
        raise NotImplementedError

    def model(self, count: int) -> SpectrumModel:
        return self.compiled(count).model

    def free_slots(self, count: int) -> Tensor:
        """The slot of each free parameter before the background's: `AMPLITUDE`, `POSITION` and so on."""
        return self.compiled(count).slots

    def peak_bounds(self, count: int, chunk: Chunk, rows: Tensor) -> Bounds:
        """Of the parameters before the background's, (len(rows), ·)."""
        raise NotImplementedError

    def bounds(
        self,
        count: int,
        chunk: Chunk,
        rows: Tensor,
        background_kind: Tensor,
        dtype: torch.dtype | None = None,
    ) -> Bounds:
        """Lower and upper bounds (len(rows), P), with each row on its own kind of background."""
        lower, upper = (bound.to(dtype or chunk.y.dtype) for bound in self.peak_bounds(count, chunk, rows))
        lower = torch.cat([lower, self.backgrounds.lower.to(lower)[background_kind]], -1)
        if chunk.counted is not None and self.backgrounds.background.has_offset:
            # No count is negative. A background that sank below zero would leave room for a huge, broad line.
            level, zero = lower[:, -self.n_coefficients], (-chunk.offset / chunk.scale)[rows].to(lower)
            level.copy_(torch.where(chunk.counted[rows], level.maximum(zero), level))
        return lower, torch.cat([upper, self.backgrounds.upper.to(upper)[background_kind]], -1)

    def pose(self, count: int, chunk: Chunk, rows: Tensor, start: Tensor, background_kind: Tensor) -> Posed:
        """The fits of spectra `rows` from `start`, in its precision."""
        lower, upper = self.bounds(count, chunk, rows, background_kind, start.dtype)
        n_parameters = (lower < upper).sum(-1) + self.backgrounds.extra_parameters(background_kind)
        beliefs, priors = None, self.model(count).priors
        if priors is not None:  # a plain model has only its background's
            beliefs = background_beliefs(self.backgrounds, len(priors.rows), chunk, rows, background_kind).to(
                start
            )
        return Posed(Attempts(rows, start, lower, upper, beliefs), n_parameters)

    def doubtful_signal(self, count: int, x: Tensor, parameters: Tensor, peaks: Tensor) -> Tensor:
        """The part of the `peaks`' sum (B, N) that needs an allowance for error of shape."""
        return peaks

    def curves(self, count: int, x: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the peaks and the background, (B, N) each, rounded alike in any batch.

        The last bit of a float32 exponential depends on its place in the tensor, and a search can turn on it.
        """
        peaks, background = self.model(count).peaks_and_background(x.double(), parameters.double())
        return peaks.to(x), background.to(x)

    def first_coefficients(self, chunk: Chunk) -> Tensor:
        return self.backgrounds.background.guess(chunk.x, *chunk.ends())
