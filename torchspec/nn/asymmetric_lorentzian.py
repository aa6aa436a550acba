"""CasaXPS's LA and LF: a Lorentzian raised to one power on each side, and convolved with a Gaussian.

Casa does not publish how its numbers scale. The constants here were fitted to curves and fits that it stored,
and tests/nn/test_asymmetric_lorentzian.py holds them against those.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspec.errors import InputError, check_number
from torchspec.nn.base import Shape
from torchspec.nn.piecewise_cubic import PiecewiseCubic

# In full widths of the plain Lorentzian, for each unit of m, or of the damping.
_LA_SIGMA, _LF_SIGMA, _LF_REACH = 0.003, 0.00729, 1.536
_WIDEST_M = 1401
_KNOTS, _SPAN = 1201, 15.0  # evenly spaced in asinh(offset), from −_SPAN to _SPAN
_NOTATION = re.compile(r"(L[AF])\(([^()]{1,100})\)", re.IGNORECASE)


class _Table(NamedTuple):
    """The profile of unit height. Lengths are in units of `fwhm`."""

    pieces: np.ndarray  # (4, cells): cubics, highest power first
    core: float  # the unit of the offset under the asinh
    area: float
    top: float
    width: float


@functools.lru_cache(maxsize=64)
def _tabulated(alpha: float, beta: float, sigma: float, reach: float, ceiling: float) -> _Table:
    from scipy import integrate, interpolate, special

    def base(t: np.ndarray) -> np.ndarray:
        power = np.where(t > 0, alpha, beta)
        return (1 + 4 * t * t) ** -(power + (ceiling - power) * (1 - 1 / (1 + 4 * (t / reach) ** 2)))

    narrowest = min(math.sqrt(2 ** (1 / max(alpha, beta, ceiling)) - 1), reach) / 2
    knots, core = np.linspace(-_SPAN, _SPAN, _KNOTS), max(narrowest, sigma)
    nodes = np.linspace(-7, 7, int(np.clip(14 * 8 * sigma / narrowest, 57, 4001)))
    weights = np.exp(-(nodes**2) / 2)
    values = base(core * np.sinh(knots)[:, None] + sigma * nodes) @ (weights / weights.sum())
    spline = interpolate.CubicSpline(np.arange(_KNOTS), values)

    def offset(place: float) -> float:
        return core * math.sinh(np.interp(place, [0, _KNOTS - 1], [-_SPAN, _SPAN]))

    turns = spline.derivative().roots(extrapolate=False)
    top = turns[np.nanargmax(spline(turns))] if sigma else _KNOTS // 2
    height = float(spline(top))
    halves = spline.solve(height / 2, extrapolate=False)
    left, right = offset(halves[halves < top].max()), offset(halves[halves > top].min(initial=_KNOTS))
    if math.isinf(reach):
        area = sum(special.beta(power - 0.5, 0.5) / 4 for power in (alpha, beta))
    else:
        stretched = np.linspace(-40, 40, 16001)
        area = integrate.simpson(
            base(narrowest * np.sinh(stretched)) * narrowest * np.cosh(stretched), x=stretched
        )
    unit = 2 * (offset(top) - left)
    return _Table(
        spline.c / height, core / unit, area / height / unit, offset(top) / unit, (right - left) / unit
    )


class _TwoPowers(PiecewiseCubic):
    """`height` is the true maximum, but `position` and `fwhm` are those that CasaXPS reports.

    They are the Lorentzian's centre, and twice the half width on the side away from the tail. For a symmetric
    peak these are the true ones, and `true_parameters` gives them for any.
    """

    def __init__(self, table: _Table) -> None:
        super().__init__()
        self._table, self._pieces = table, torch.from_numpy(table.pieces)

    def _locate(self, u: Tensor) -> tuple[Tensor, list[Tensor]]:
        cells = _KNOTS - 1
        place = ((u / self._table.core).asinh() * (cells / (2 * _SPAN))).clamp(-cells / 2, cells / 2 - 1)
        return self._cubic_at(place, cells // 2)

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        u = (x - position[..., None]) / fwhm[..., None]
        value, slope = self._value_and_slope(u)
        slope = slope * (u * u + self._table.core**2).rsqrt()
        by_position = slope * ((1 - _KNOTS) / (2 * _SPAN) * height / fwhm)[..., None]
        return [value, by_position, by_position * u]

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return self._table.area * fwhm

    def true_parameters(self, position: Tensor, fwhm: Tensor) -> tuple[Tensor, Tensor]:
        """The place of the maximum on a binding axis, and the true full width."""
        return position + self._table.top * fwhm, self._table.width * fwhm


class LA(_TwoPowers):
    """LA(alpha, beta, m). `alpha` is the power toward energy loss, and `m` sets the Gaussian's width."""

    name = "la"

    def __init__(self, alpha: float = 1.53, beta: float | None = None, m: float = 243) -> None:
        alpha = check_number("alpha", alpha, 0, 1000)
        beta = alpha if beta is None else check_number("beta", beta, 0, 1000)
        if min(alpha, beta) <= 0.5:
            raise InputError(
                "LA has no finite area with a power of 0.5 or less. Use LF, which ends the tail."
            )
        m = check_number("m", m, 0, _WIDEST_M)
        super().__init__(_tabulated(alpha, beta, _LA_SIGMA * m, math.inf, 1.0))
        self._settings = {"alpha": alpha, "beta": beta, "m": m}

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)


class LF(_TwoPowers):
    """LF(alpha, beta, w, m, ceiling). Far out both powers become `ceiling`, and sooner for a small `w`."""

    name = "lf"

    def __init__(
        self, alpha: float = 1.0, beta: float = 1.0, w: float = 50, m: float = 100, ceiling: float = 3.0
    ) -> None:
        alpha, beta = check_number("alpha", alpha, 0.01, 1000), check_number("beta", beta, 0.01, 1000)
        w, m = check_number("w", w, 0.01, 10_000), check_number("m", m, 0, _WIDEST_M)
        ceiling = check_number("ceiling", ceiling, 1, 1000)
        super().__init__(_tabulated(alpha, beta, _LF_SIGMA * m, _LF_REACH * w, ceiling))
        self._settings = {"alpha": alpha, "beta": beta, "w": w, "m": m, "ceiling": ceiling}

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)


_FORMS: dict[tuple[str, int], Callable[..., Shape]] = {
    ("LA", 1): lambda percent: LA(1, 1, _WIDEST_M * (1 - check_number("LA's mixing", percent, 0, 100) / 100)),
    ("LA", 2): lambda alpha, m: LA(alpha, alpha, m),
    ("LA", 3): LA,
    ("LF", 4): LF,
    ("LF", 5): LF,
}


def from_notation(text: str) -> Shape | None:
    """The shape that CasaXPS writes as `LA(1.53,243)`, or None for text of another form."""
    found = _NOTATION.fullmatch(text.replace(" ", ""))
    if not found:
        return None
    try:
        numbers = [float(word) for word in found[2].split(",")]
        make = _FORMS[found[1].upper(), len(numbers)]
    except (ValueError, KeyError):
        raise InputError(f"{text!r} is not a shape: LA takes 1 to 3 numbers, and LF 4 or 5.") from None
    return make(*numbers)
