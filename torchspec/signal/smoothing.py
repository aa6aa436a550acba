"""Smoothing along the last dimension. Points without a value are bridged, and stay NaN in the result."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspec.errors import InputError
from torchspec.signal._input import (
    checked_x,
    checked_y,
    finite_number,
    keep_gaps,
    positive_number,
    whole_number,
    without_gaps,
)


def box_smooth(y: Any, window: int) -> Tensor:
    """The moving average over an odd number of points. The ends are mirrored.

    Args:
        y: Spectra, (*batch, N).
        window: An odd number of points.

    Returns:
        The smoothed spectra, shaped like `y`.

    >>> box_smooth([0, 0, 3, 0, 0], 3).tolist()
    [0.0, 1.0, 1.0, 1.0, 0.0]
    """
    y = checked_y(y)
    return _weighted_average(y, np.ones(2 * _half_window(window, y) + 1))


def triangle_smooth(y: Any, window: int) -> Tensor:
    """The moving average with weights 1, 2, …, 2, 1. The ends are mirrored.

    Args:
        y: Spectra, (*batch, N).
        window: An odd number of points.

    Returns:
        The smoothed spectra, shaped like `y`.

    >>> triangle_smooth([0, 0, 4, 0, 0], 3).tolist()
    [0.0, 1.0, 2.0, 1.0, 0.0]
    """
    y = checked_y(y)
    half = _half_window(window, y)
    return _weighted_average(y, half + 1.0 - np.abs(np.arange(-half, half + 1)))


def exponential_smooth(y: Any, window: int, decay: float | None = None) -> Tensor:
    """The moving average with weights exp(−distance / decay). `decay`, in points, defaults to window / 6.

    Args:
        y: Spectra, (*batch, N).
        window: An odd number of points.
        decay: The distance over which a weight falls by e.

    Returns:
        The smoothed spectra, shaped like `y`.

    >>> exponential_smooth([0, 0, 10, 0, 0], 3, decay=1).round().tolist()
    [0.0, 2.0, 6.0, 2.0, 0.0]
    """
    y = checked_y(y)
    half = _half_window(window, y)
    decay = window / 6 if decay is None else positive_number("decay", decay)
    return _weighted_average(y, np.exp(-np.abs(np.arange(-half, half + 1)) / decay))


def savitzky_golay(y: Any, window: int, order: int = 2, derivative: int = 0, *, step: float = 1.0) -> Tensor:
    """The value or a derivative of the polynomial fitted to the `window` points around each point.

    `step` is `x[1] - x[0]`, negative on a falling axis. The ends use the first and the last full window.

    Args:
        y: Spectra, (*batch, N).
        window: An odd number of points.
        order: The polynomial's degree.
        derivative: Which derivative to take, or zero for the value.
        step: The distance between points.

    Returns:
        The values or derivatives, shaped like `y`.

    >>> savitzky_golay([1, 4, 9, 16, 25], 3, derivative=1).round().tolist()
    [2.0, 4.0, 6.0, 8.0, 10.0]
    """
    y = checked_y(y)
    half = _half_window(window, y)
    order, derivative = whole_number("order", order, 0), whole_number("derivative", derivative, 0)
    if order >= window:
        raise InputError(f"order ({order}) must be less than window ({window}).")
    if derivative > order:
        raise InputError(
            f"A derivative of {derivative} needs an order of at least {derivative}, not {order}."
        )
    if finite_number("step", step) == 0:
        raise InputError("step must not be zero.")
    weights = savitzky_golay_weights(window, order, derivative) / float(step) ** derivative
    filled, ends = without_gaps(y), torch.from_numpy(weights).to(y)
    first, last = filled[..., :window] @ ends[:half].T, filled[..., -window:] @ ends[half + 1 :].T
    return keep_gaps(torch.cat([first, _correlate(filled, weights[half]), last], -1), y)


def savitzky_golay_weights(window: int, order: int, derivative: int = 0) -> np.ndarray:
    """(window, window): row i holds the weights that give the result at the window's point i."""
    legendre = np.polynomial.legendre
    half = max(window // 2, 1)
    nodes = (np.arange(window) - window // 2) / half
    coefficients = np.linalg.pinv(legendre.legvander(nodes, order))
    return legendre.legval(nodes, legendre.legder(coefficients, derivative, scl=1 / half)).T.copy()


def fourier_smooth(y: Any, cutoff: float) -> Tensor:
    """A low-pass filter that halves the amplitude at `cutoff`, a fraction of the Nyquist frequency.

    The gain is 1 / (1 + (f / cutoff)⁸), and the ends are mirrored.

    Args:
        y: Spectra, (*batch, N).
        cutoff: Above zero, and at most one.

    Returns:
        The smoothed spectra, shaped like `y`.

    >>> round(fourier_smooth([4, 6] * 20, 0.2)[20].item(), 2)
    5.0
    """
    y = checked_y(y, 3)
    if positive_number("cutoff", cutoff) > 1:
        raise InputError(f"cutoff is a fraction of the Nyquist frequency, at most 1, not {cutoff!r}.")
    frequency = torch.linspace(0, 1, y.shape[-1], dtype=torch.float64)
    gain = 1 / (1 + (frequency / cutoff) ** 8)  # a sharp edge would ring
    return keep_gaps(filter_mirrored(without_gaps(y), gain.to(y)), y)


def filter_mirrored(y: Tensor, gain: Tensor) -> Tensor:
    """Filters `y`, mirrored at its ends, by `gain` (..., N) at even steps from zero to Nyquist."""
    periodic = torch.cat([y, y[..., 1:-1].flip(-1)], -1)
    return torch.fft.irfft(torch.fft.rfft(periodic) * gain)[..., : y.shape[-1]]


def spline_smooth(x: Any, y: Any, penalty: float | None = None) -> Tensor:
    """The cubic spline f that minimises Σ(y − f)² + penalty · ∫f″² dx, on any grid.

    Without `penalty`, generalised cross-validation chooses one for each spectrum.

    Args:
        x: The axis, (N,).
        y: Spectra, (*batch, N).
        penalty: The price of bending.

    Returns:
        The smoothed spectra, shaped like `y`.

    >>> spline_smooth([0, 1, 2, 3, 4], [1, 1, 6, 1, 1], penalty=1e6).round().tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    y = checked_y(y, 5)
    x, order = checked_x(x, y).sort()
    if (x.diff() == 0).any():
        raise InputError("x holds a value twice; a spline needs distinct points.")
    penalty = None if penalty is None else positive_number("penalty", penalty)
    roughness, modes = (part.to(y.device) for part in _bending_modes(x))
    order = order.to(y.device)
    values = without_gaps(y[..., order]).double()
    amplitudes = values @ modes.T
    if penalty is None:
        decades = 4 * math.log10(len(x)) + 2
        trials = torch.logspace(-2, decades, int(8 * decades), dtype=torch.float64, device=y.device)
        stiffness = trials[:, None] * roughness / roughness.median()
        shares = stiffness / (1 + stiffness)
        scores = amplitudes.square() @ shares.square().T / shares.sum(-1).square()
        removed = shares[scores.argmin(-1).flatten()].reshape(amplitudes.shape)
    else:
        removed = penalty * roughness / (1 + penalty * roughness)
    smooth = values - (amplitudes * removed) @ modes
    return keep_gaps(smooth[..., order.argsort()].to(y.dtype), y)


def _bending_modes(x: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (N − 2,) and eigenvectors (N − 2, N) of a natural spline's ∫f″² dx."""
    spacing = x.diff()
    slope_changes = (torch.eye(len(x), dtype=x.dtype).diff(dim=0) / spacing[:, None]).diff(dim=0)
    gram = torch.diag((spacing[:-1] + spacing[1:]) / 3) + torch.diag(spacing[1:-1] / 6, -1)
    root = torch.linalg.cholesky(gram + gram.tril(-1).T)
    # The square root's singular values keep the smoothest modes accurate on long spectra.
    factor = torch.linalg.solve_triangular(root, slope_changes, upper=False)
    _, singular, modes = torch.linalg.svd(factor, full_matrices=False)
    return singular.square(), modes


def _half_window(window: Any, y: Tensor) -> int:
    if whole_number("window", window, 1) % 2 == 0:
        raise InputError(f"window must be an odd number of points, not {window}.")
    if window > y.shape[-1]:
        raise InputError(f"window ({window}) is longer than the spectrum ({y.shape[-1]} points).")
    return int(window) // 2


def _weighted_average(y: Tensor, weights: np.ndarray) -> Tensor:
    half, filled = len(weights) // 2, without_gaps(y)
    mirrored = torch.cat(
        [filled[..., 1 : half + 1].flip(-1), filled, filled[..., -half - 1 : -1].flip(-1)], -1
    )
    return keep_gaps(_correlate(mirrored, weights / weights.sum()), y)


def _correlate(y: Tensor, weights: np.ndarray) -> Tensor:
    length = y.shape[-1] - len(weights) + 1
    total = torch.zeros_like(y[..., :length])
    for shift, weight in enumerate(weights.tolist()):
        total.add_(y[..., shift : shift + length], alpha=weight)
    return total
