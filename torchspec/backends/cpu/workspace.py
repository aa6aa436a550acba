"""The arrays that the least-squares kernel reads, works in and fills."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu.layout import MAX_TAPS, Grid, Model, Priors
from torchspec.backends.cpu.simd import aligned_zeros, lanes_of


class Problems(NamedTuple):
    y: ndarray  # (S, N)
    taps: ndarray  # (S, up to MAX_TAPS, N): the whitening filter; empty if there is none
    zero: ndarray  # (S, N), as in `Counts`; empty if all noise is Gaussian
    count_size: ndarray  # (S,)
    rows: ndarray  # (B,): each problem's spectrum
    start: ndarray  # (B, P)
    lower: ndarray  # (B, P)
    upper: ndarray  # (B, P)
    prior_centre: ndarray  # (B, R); empty if there are no priors
    prior_weight: ndarray  # (B, R)
    prior_scale: ndarray  # (B,)
    to_beat: ndarray  # (B,), or empty


class Answers(NamedTuple):
    parameters: ndarray  # (B, P)
    cost: ndarray
    converged: ndarray
    iterations: ndarray
    curve: ndarray  # (B, N), or empty if not wanted
    normal: ndarray  # (B, P, P), or empty if not wanted


class Work(NamedTuple):
    """A problem is solved in its `columns` alone: the parameters that its bounds leave free."""

    y: ndarray
    taps: ndarray
    zero: ndarray
    mask: ndarray  # the given first tap of a spectrum of counts, whose `taps` follow the curve
    rows: ndarray  # the derivatives by the peaks' own parameters
    combined: ndarray  # the Jacobian, then the residual; or else `rows` is, where no link or bound intervenes
    curve: ndarray
    best_curve: ndarray
    share: ndarray
    residual: ndarray
    prior_rows: ndarray
    prior_slopes: ndarray  # by term
    normal: ndarray  # JᵀJ, then the gradient
    scratch: ndarray
    chain: ndarray
    full: ndarray
    free: ndarray  # the trial point, with the pinned parameters
    columns: ndarray
    places: ndarray  # each free parameter's column, or -1
    vectors: ndarray  # by column: the best point, its bounds, the trial point and the step to it
    held: ndarray
    idle: ndarray  # by slot


def new_workspace(model: Model, grid: Grid, n_free: int, priors: Priors) -> Work:
    kind, length = grid.x.dtype, len(grid.x)
    side = -(-(max(model.n_parameters, n_free) + 1) // 4) * 4
    stride = -(-side // lanes_of(kind)) * lanes_of(kind)
    curves = aligned_zeros((7 + MAX_TAPS + 2 * side, length), kind)
    (y, zero, mask, curve, best_curve, share, residual), taps = curves[:7], curves[7 : 7 + MAX_TAPS]
    normal, scratch = aligned_zeros((2, side, stride), kind)
    columns, places = np.zeros((2, n_free), np.int64)
    return Work(
        *(y, taps, zero, mask, curves[-2 * side : -side], curves[-side:], curve, best_curve, share, residual),
        *(
            np.zeros((len(priors.knee), 2)),
            np.zeros(len(priors.sources)),
            normal,
            scratch,
            np.zeros((model.n_parameters, n_free), kind),
        ),
        *(np.zeros(model.n_parameters, kind), np.zeros(n_free, kind), columns, places),
        *(np.zeros((5, n_free), kind), np.zeros(n_free, np.bool_), np.zeros(model.n_parameters, np.bool_)),
    )
