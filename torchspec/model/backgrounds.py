"""The backgrounds among which a fit chooses."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchspec.nn.backgrounds import Shirley
from torchspec.nn.base import Background
from torchspec.nn.continuum.spline import Spline

_HIGHEST_UNDER_STEP = 4
# A bend under a step is a last resort. It has to cost less than the broad peak that would imitate it, but
# enough not to swallow real weak ones: so each counts as three parameters, where a peak has four.
_BEND_SURCHARGE = 2.0
# Photoelectron peaks do have a step, so a line must do clearly better to replace it.
_LINE_SURCHARGE = 0.7
# On a shift axis, in 1/cm: the distance between a spline's knots, and the half wave that a search lets it
# follow at first. Fluorescence varies over hundreds, and bands over tens.
_KNOT_SPACING, _FIRST_HALF_WAVE = 80.0, 300.0
# Its segments: the fewest and the most there, the number on any other axis, and the points in each.
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _OTHER_SEGMENTS, _POINTS_PER_SEGMENT = 2, 45, 6, 10
# The first stiffness halves a mode of this many half waves, and each other one this many times more. Modes
# beyond the last multiple of that would keep under 3% of their size, and are held at zero.
_STIFFEST, _SOFTER, _NEGLIGIBLE = 2.0, 1.45, 1.8
# The first kind of spline that is more than a level or a line.
FIRST_CURVED = 2


@dataclass(frozen=True)
class BackgroundChoices:
    """The kinds of background to choose from. They are one model, with some coefficients held at zero."""

    background: Background
    names: tuple[str, ...]
    lower: Tensor  # (V, Q)
    upper: Tensor  # (V, Q)
    first: int = 0  # the kind to begin with
    needs_peaks: tuple[int, ...] = ()  # kinds that only repeat another when there is no peak
    surcharge: tuple[float, ...] = ()  # on each kind's criterion, in parameters
    anchored: bool = False  # a fit with an allowance holds it to the data at quiet ends
    # Of a spline, (V, Q): what each coefficient's square costs, beside the same change in the residual.
    stiffness: Tensor | None = None

    @property
    def first_alone(self) -> int:
        """The kind to begin with when there is no peak."""
        return self.names.index("linear") if self.first in self.needs_peaks else self.first

    @property
    def reported_names(self) -> tuple[str, ...]:
        """A spline is one background to the caller, whatever its stiffness."""
        return tuple("spline" if name.startswith("spline") else name for name in self.names)

    @functools.cached_property
    def extra_parameters(self) -> ndarray:
        """`surcharge`, with zeros if there is none."""
        return np.array(self.surcharge or [0.0] * len(self.names))

    @functools.cached_property
    def neighbours(self) -> ndarray:
        """(V, V): which kinds are worth trying from each, being at most two terms or steps away."""
        if self.stiffness is not None:
            steps = torch.arange(len(self.names))
            return (((steps[:, None] - steps).abs() - 1.5).abs() < 1).numpy()
        free = self.lower < self.upper
        distance = (free[:, None] != free[None]).sum(-1)
        return ((distance > 0) & (distance <= 2)).numpy()

    @classmethod
    def only(cls, background: Background, name: str) -> "BackgroundChoices":
        limits = torch.tensor([(p.lower, p.upper) for p in background.coefficients], dtype=torch.float64)
        lower, upper = limits.reshape(1, -1, 2).unbind(-1)
        return cls(background, (name,), lower, upper)

    @classmethod
    def spline(cls, spline: Spline, n_points: int, shifts: float | None, named: bool) -> "BackgroundChoices":
        """A level, a line, a parabola and ever softer splines. `shifts` is the range in 1/cm, if it has one.

        The criterion of a spline is its marginal likelihood, so a mode is charged as far as it is free.
        """
        if not spline.chosen:
            wanted = _OTHER_SEGMENTS if shifts is None else round(shifts / _KNOT_SPACING)
            most = max(min(_MOST_SEGMENTS, n_points // _POINTS_PER_SEGMENT), 1)
            spline = Spline(min(max(wanted, _FEWEST_SEGMENTS), most))
        waves = spline.wavenumbers
        steps = max(math.ceil(math.log(float(waves[-1]) / _STIFFEST, _SOFTER)), 0) + 1
        cuts = _STIFFEST * _SOFTER ** torch.arange(steps, dtype=torch.float64)[:, None]
        modes, ratio = waves <= _NEGLIGIBLE * cuts, (waves / cuts) ** 6
        free = torch.cat([torch.ones(3, spline.terms).tril().bool(), pad(modes, (3, 0), value=True)])
        prices = ((ratio.reciprocal().log1p() / math.log(n_points) - 1) * modes).sum(-1)
        names = tuple(f"spline_{step}" for step in range(steps + 3))
        # A search begins with what follows fluorescence and no band. A spline that was asked for begins soft.
        half_waves = named * spline.segments / 2 if shifts is None else shifts / _FIRST_HALF_WAVE
        first = 1 if half_waves < 1 else FIRST_CURVED + int((cuts <= half_waves).sum())
        return cls(
            spline,
            names if named else ("constant", "linear", *names[FIRST_CURVED:]),
            *_open_where(free),
            first=first,
            surcharge=(0.0, 0.0, 0.0, *prices.tolist()),
            stiffness=pad(ratio, (3, 0, 3, 0)),
        )

    @classmethod
    def automatic(cls, optical: bool, n_points: int, shifts: float | None = None) -> "BackgroundChoices":
        """A spline on an optical axis; else a line, or a step that cannot be negative on a polynomial."""
        if optical:
            return cls.spline(Spline(), n_points, shifts, named=False)
        degree = min(_HIGHEST_UNDER_STEP, max(n_points // 25, 1))
        names: tuple[str, ...] = ("constant", "linear", "shirley", "shirley_slope")
        names += tuple(f"shirley_polynomial_{n}" for n in range(2, degree + 1))
        free = torch.ones(degree + 1, degree + 2, dtype=torch.bool).tril()[[0, 1, *range(degree + 1)]]
        free[2:, -1] = True
        lower, upper = _open_where(free)
        lower[:, -1] = 0
        surcharge = (0.0, _LINE_SURCHARGE, 0.0, *(_BEND_SURCHARGE * n for n in range(degree)))
        return cls(Shirley(degree=degree), names, lower, upper, 3, (2, 3), surcharge)


def _open_where(free: Tensor) -> tuple[Tensor, Tensor]:
    upper = torch.where(free, math.inf, 0.0).double()
    return -upper, upper
