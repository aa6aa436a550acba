"""A measured spectrum as a peak shape."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchspec.errors import InputError
from torchspec.nn.piecewise_cubic import PiecewiseCubic
from torchspec.spectra import Frame, as_real_tensor

_MOST_REFINEMENT = 8  # an uneven grid is resampled to at most this many times its points


class Template(PiecewiseCubic):
    """A cubic spline through a spectrum without its background, in the units of the data to be fitted.

    `position` is the place of its maximum. Past either end it fades to zero within one full width.
    """

    name = "template"
    fixed_width = True

    def __init__(self, x: Any, y: Any) -> None:
        from scipy.interpolate import CubicSpline

        super().__init__()
        self._x, self._y = x, y = _checked(x, y)
        span = x[-1] - x[0]
        cells = min(round(span / np.diff(x).min()), _MOST_REFINEMENT * len(x))
        knots = np.arange(cells + 1.0)
        spline = CubicSpline(knots, CubicSpline((x - x[0]) / span * cells, y / y.max())(knots))
        turns = np.append(spline.derivative().roots(extrapolate=False), [0, cells])
        top = turns[np.nanargmax(spline(turns))]
        height = float(spline(top))
        halves = spline.solve(height / 2, extrapolate=False)
        if not ((halves < top).any() and (halves > top).any()):
            raise InputError(
                "The template must fall to half its maximum on both sides. Subtract its background, or "
                "give a wider range."
            )
        width = float(halves[halves > top].min() - halves[halves < top].max())

        fade = int(np.ceil(width))
        pieces = np.concatenate([_fade(spline, 0, -fade), spline.c, _fade(spline, cells, fade)], 1) / height
        self._pieces = torch.from_numpy(np.pad(pieces, ((0, 0), (1, 1))))
        self._top, self._cells_per_fwhm = float(top + fade + 1), width
        self._area_per_fwhm = float((pieces.sum(1) / [4, 3, 2, 1]).sum() / width)
        self._fwhm, self._scale = float(width * span / cells), 1.0

    def in_frame(self, frame: Frame) -> Self:
        framed = copy.copy(self)
        framed._scale = frame.scale
        return framed

    def settings(self) -> dict[str, Any]:
        return {"x": self._x.tolist(), "y": self._y.tolist()}

    def natural_fwhm(self) -> float:
        return self._fwhm / abs(self._scale)

    def _signed_cells(self) -> float:
        return self._cells_per_fwhm if self._scale > 0 else -self._cells_per_fwhm

    def _locate(self, u: Tensor) -> tuple[Tensor, list[Tensor]]:
        place = (u * self._signed_cells() + self._top).clamp(0, self._pieces.shape[1] - 1)
        return self._cubic_at(place)

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        u = (x - position[..., None]) / fwhm[..., None]
        value, slope = self._value_and_slope(u)
        by_position = slope * (-self._signed_cells() * height / fwhm)[..., None]
        return [value, by_position, by_position * u]

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return self._area_per_fwhm * fwhm


def _fade(spline: Any, end: int, cells: int) -> np.ndarray:
    """The cubics (4, |cells|) that lead from the spline's end smoothly to zero, `cells` further on."""
    from scipy.interpolate import CubicHermiteSpline

    knots = end + np.sign(cells) * np.arange(abs(cells) + 1.0)
    s = (knots - end) / cells
    values, slopes = spline(end) * (1 - s * s * (3 - 2 * s)), spline(end) * 6 * s * (s - 1) / cells
    slopes[0] = spline(end, 1)  # mostly noise, so it reaches no further than one cell
    order = np.argsort(knots)
    return CubicHermiteSpline(knots[order], values[order], slopes[order]).c


def _checked(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    x = as_real_tensor(x, "The template's x").detach().cpu().double().numpy()
    y = as_real_tensor(y, "The template's y").detach().cpu().double().squeeze().numpy()
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"A template is one spectrum, but x has shape {x.shape} and y {y.shape}.")
    kept = np.isfinite(x) & np.isfinite(y)
    x, point = np.unique(x[kept], return_inverse=True)
    if len(x) < 5:
        raise InputError(f"Too few points: the template has {len(x)}, and at least 5 are needed.")
    y = np.bincount(point, y[kept]) / np.bincount(point)
    if y.max() <= 0:
        raise InputError("The template has no positive values.")
    return x, y
