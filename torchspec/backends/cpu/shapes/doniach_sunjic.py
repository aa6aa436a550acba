"""The broadened Doniach–Šunjić line, from the series of `nn.doniach_sunjic`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu.elementary import atan, cos_and_sin, log
from torchspec.backends.cpu.routines import scratch
from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.shapes.rare import padded_rows, sum_rows
from torchspec.backends.cpu.simd import exp2_negative, lanes, load, splat, total
from torchspec.nn import doniach_sunjic
from torchspec.nn.doniach_sunjic import (
    AREA_NODES,
    ASYMMETRY_TERMS,
    MAX_ASYMMETRY,
    MIXING_TERMS,
    SINGLE_PRECISION_TERMS,
    TERMS,
)
from torchspec.nn.pseudo_voigt import LN2


def table(kind: type) -> ndarray:
    """The quadrature; then for each pair of terms the maximum's place, the width and the aₙ, with slopes."""
    terms = SINGLE_PRECISION_TERMS if kind is np.float32 else TERMS
    series = doniach_sunjic.tables()[0][..., : 2 + terms].mT.flatten(2).flatten(0, 1).numpy()
    return np.concatenate([*np.polynomial.legendre.leggauss(AREA_NODES), padded_rows(series, kind)])


@inner
def _terms(own: ndarray) -> int:
    return SINGLE_PRECISION_TERMS if own.itemsize == 4 else TERMS


@inner
def prepare(values: ndarray, table: ndarray, own: ndarray) -> None:
    series, t, by_alpha = table[2 * AREA_NODES :], 2.0 * values[3] - 1, 2 / MAX_ASYMMETRY * values[4] - 1
    term, before = 1.0, t
    for row in range(MIXING_TERMS):
        sum_rows(series, row * ASYMMETRY_TERMS, ASYMMETRY_TERMS, 6 + 3 * _terms(own), by_alpha, term, own)
        term, before = 2 * t * term - before, term


@inner
def point(x: Any, height: Any, position: Any, fwhm: Any, extras: Any, own: ndarray) -> tuple:
    alpha, u = extras[1], (x - position) * (1.0 / fwhm)
    tangent = u * own[3] + own[0]
    theta, cosine_square = atan(tangent), 1.0 / (tangent * tangent + 1.0)
    log_cosine = log(cosine_square) * 0.5
    envelope = exp2_negative(log_cosine * (alpha - 1.0) * (1 / LN2))
    cosine, sine = cos_and_sin((1.0 - alpha) * theta - alpha * (math.pi / 2))
    # Each term's angle is 2θ more than the last.
    turn, rise = 2.0 * cosine_square - 1.0, 2.0 * tangent * cosine_square
    cosine, sine, twice = cosine * envelope, sine * envelope, 2.0 * turn
    last_cosine, last_sine = cosine * turn + sine * rise, sine * turn - cosine * rise
    value = by_mixing = by_alpha = conjugate = weighted = order = splat(own, 0.0)
    for at in range(6, 6 + 3 * _terms(own), 3):
        value, by_mixing = value + cosine * own[at], by_mixing + cosine * own[at + 1]
        by_alpha, part = by_alpha + cosine * own[at + 2], sine * own[at]
        conjugate, weighted, order = conjugate + part, weighted + part * order, order + 2.0
        cosine, last_cosine = twice * cosine - last_cosine, cosine
        sine, last_sine = twice * sine - last_sine, sine
    slope = ((alpha - 1.0) * (conjugate + tangent * value) - weighted) * cosine_square
    by_alpha += conjugate * (theta + math.pi / 2) - log_cosine * value + slope * (u * own[5] + own[2])
    by_mixing += slope * (u * own[4] + own[1])
    by_position = slope * (height * -own[3] / fwhm)
    return value, by_position, by_position * u, (height * by_mixing, height * by_alpha, x)


@inner
def area(values: ndarray, table: ndarray, own: ndarray, ends: Any, out: ndarray) -> None:
    """Between the ends of the axis, by quadrature in asinh(offset / fwhm)."""
    nodes, position, fwhm = scratch(own), values[1], values[2]
    first, last = math.asinh((ends[0] - position) / fwhm), math.asinh((ends[1] - position) / fwhm)
    for node in range(AREA_NODES):
        grown = math.exp((first + last + (last - first) * table[node]) / 2)
        nodes[node] = fwhm * (grown - 1 / grown) / 2
        nodes[AREA_NODES + node] = fwhm * (grown + 1 / grown) * table[AREA_NODES + node] * (last - first) / 4
    for slot in range(5):
        out[slot] = 0.0
    one, extras = splat(own, 1.0), (splat(own, values[3]), splat(own, values[4]), splat(own, 0.0))
    for at in range(0, AREA_NODES, lanes(own)):
        value, by_position, by_fwhm, by_extras = point(
            load(nodes, at), one, extras[2], one * fwhm, extras, own
        )
        for slot, part in enumerate((value, by_position, by_fwhm, by_extras[0], by_extras[1])):
            out[slot] += total(part * load(nodes, AREA_NODES + at))
