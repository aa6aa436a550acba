"""Backgrounds drawn from the data alone, before any fit."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchspec.errors import InputError, check_choice
from torchspec.signal._input import (
    checked_x,
    checked_y,
    finite_number,
    positive_number,
    whole_number,
    without_gaps,
)
from torchspec.spectra import AXES

UNIVERSAL_B = 2866.0  # eV²
UNIVERSAL_C = 1643.0  # eV²


def linear_background(x: Any, y: Any, *, average: int | None = None, axis: str = "binding") -> Tensor:
    """The straight line through the means of the first and the last `average` points, shaped like `y`.

    Args:
        x: The axis, (N,), in either order.
        y: Spectra, (*batch, N).
        average: The points that are averaged at each end.
        axis: The kind of axis. Losses lie toward lower `x` on a "kinetic" one.

    Returns:
        The background under each spectrum.

    >>> linear_background([0, 1, 2, 3, 4], [1, 5, 9, 5, 5], average=1).tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    def line(x: Tensor, y: Tensor, count: int) -> Tensor:
        first, last = x[:count].mean(), x[-count:].mean()
        low, high = _end_levels(y, count)
        return low + (high - low) * ((x - first) / (last - first)).to(y)

    return _along_energy_loss(line, x, y, average, axis)


def shirley_background(
    x: Any,
    y: Any,
    *,
    average: int | None = None,
    axis: str = "binding",
    iterations: int = 50,
    tolerance: float = 1e-6,
) -> Tensor:
    """The iterative Shirley background between the averaged end points, shaped like `y`.

    Each spectrum stops once its background moves by less than `tolerance` of the step.

    Args:
        x: The axis, (N,), in either order.
        y: Spectra, (*batch, N).
        average: The points that are averaged at each end.
        axis: The kind of axis. Losses lie toward lower `x` on a "kinetic" one.
        iterations: The most rounds.
        tolerance: The change at which they stop.

    Returns:
        The background under each spectrum.

    >>> shirley_background([0, 1, 2, 3, 4], [1, 1, 9, 3, 3], average=1).round().tolist()
    [1.0, 1.0, 2.0, 3.0, 3.0]
    """
    iterations, tolerance = whole_number("iterations", iterations, 1), positive_number("tolerance", tolerance)

    def shirley(x: Tensor, y: Tensor, count: int) -> Tensor:
        low, high = _end_levels(y, count)
        above, step, spacing = y - low, high - low, x.diff().to(y)
        ramp = (x / x[-1]).to(y)
        share = (step < 0).to(y.dtype).expand_as(y)  # start flat, at the lower end
        moving = torch.ones_like(step, dtype=torch.bool)
        for iteration in range(iterations):
            net = torch.addcmul(above, step, share, value=-1)
            area = torch.nn.functional.pad(((net[..., 1:] + net[..., :-1]) * spacing).cumsum(-1), (1, 0))
            has_peak = area[..., -1:] > 0
            target = (area / torch.where(has_peak, area[..., -1:], 1.0)).clamp(0, 1)
            change = torch.where(has_peak, target, ramp) - share
            # Half steps settle the few spectra, with a step as high as the peak, that would oscillate.
            share = torch.addcmul(share, change, moving.to(y.dtype), value=1.0 if iteration < 10 else 0.5)
            moving = moving & (change.abs().amax(-1, keepdim=True) > tolerance)
            if not y.is_meta and not moving.any():
                break
        return low + step * share

    return _along_energy_loss(shirley, x, y, average, axis)


def tougaard_background(
    x: Any,
    y: Any,
    *,
    B: float | None = None,
    C: float = UNIVERSAL_C,
    D: float | None = None,
    average: int | None = None,
    axis: str = "binding",
) -> Tensor:
    """The Tougaard background of a spectrum in eV, shaped like `y`.

    The cross-section is B·T / (C + T²)², or B·T / ((C − T²)² + D·T²) if `D` is given. Without `B`,
    each spectrum gets the value at which the background meets its averaged high-loss end.

    Args:
        x: The axis, (N,), in either order.
        y: Spectra, (*batch, N).
        average: The points that are averaged at each end.
        axis: The kind of axis. Losses lie toward lower `x` on a "kinetic" one.
        B: The cross-section's strength, in eV².
        C: The square of its energy scale, in eV².
        D: Its width, in eV², for the form with three parameters.

    Returns:
        The background under each spectrum.

    >>> tougaard_background([0, 1, 2, 3, 4], [1, 1, 9, 3, 3], average=1).round().tolist()
    [1.0, 1.0, 1.0, 2.0, 3.0]
    """
    C, D = positive_number("C", C), None if D is None else positive_number("D", D)
    B = None if B is None else finite_number("B", B)

    def tougaard(x: Tensor, y: Tensor, count: int) -> Tensor:
        low, high = _end_levels(y, count)
        losses = (y - low) @ loss_matrix(x, C, D).to(y)
        if B is not None:
            return low + B * losses
        reached = losses[..., -count:].mean(-1, keepdim=True)
        return low + (high - low) * losses / torch.where(reached == 0, 1.0, reached)

    return _along_energy_loss(tougaard, x, y, average, axis)


def cross_section(loss: Tensor, C: float, D: float | None) -> Tensor:
    """Tougaard's inelastic cross-section for B = 1."""
    square = loss * loss
    return loss / ((C + square) ** 2 if D is None else (C - square) ** 2 + D * square)


def trapezoid_weights(x: Tensor) -> Tensor:
    edges = torch.cat([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    return edges.diff()


def loss_matrix(x: Tensor, C: float, D: float | None) -> Tensor:
    """(N, N): a spectrum on ascending `x`, times this, is its inelastic background for B = 1."""
    return cross_section((x - x[:, None]).clamp(min=0), C, D) * trapezoid_weights(x)[:, None]


def _end_levels(y: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return y[..., :count].mean(-1, keepdim=True), y[..., -count:].mean(-1, keepdim=True)


def _along_energy_loss(
    method: Callable[[Tensor, Tensor, int], Tensor], x: Any, y: Any, average: int | None, axis: str
) -> Tensor:
    """Runs `method` on an axis that rises from zero toward energy loss, and restores the order."""
    check_choice("axis", axis, AXES)
    y = checked_y(y, 3)
    x = checked_x(x, y)
    count = min(5, max(1, len(x) // 10)) if average is None else whole_number("average", average, 1)
    if 2 * count > len(x):
        raise InputError(f"average is {count}, but the two ends must not overlap: y has {len(x)} points.")
    loss, order = (-x if axis == "kinetic" else x).sort(stable=True)
    order = order.to(y.device)
    return method(loss - loss[0], without_gaps(y[..., order]), count)[..., order.argsort()]
