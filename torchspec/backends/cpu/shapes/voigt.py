"""The true Voigt peak, from the Chebyshev series of `nn.voigt`."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.shapes.rare import padded_rows, sum_rows
from torchspec.backends.cpu.simd import splat
from torchspec.nn import voigt
from torchspec.nn.voigt import MIXING_TERMS, REACH, SINGLE_PRECISION_TERMS, TERMS


def table(kind: type) -> ndarray:
    """For each term in mixing: the area and its slope, then the three series term by term."""
    tables, terms = voigt.tables(), SINGLE_PRECISION_TERMS if kind is np.float32 else TERMS
    return padded_rows(np.hstack([tables.area, tables.profile[..., :terms].mT.flatten(1)]), kind)


@inner
def _terms(own: ndarray) -> int:
    return SINGLE_PRECISION_TERMS if own.itemsize == 4 else TERMS


@inner
def prepare(values: ndarray, table: ndarray, own: ndarray) -> None:
    sum_rows(table, 0, MIXING_TERMS, 2 + 3 * _terms(own), 2.0 * values[3] - 1, 1.0, own)


@inner
def point(x: Any, height: Any, position: Any, fwhm: Any, extras: Any, own: ndarray) -> tuple:
    inverse = (1 / REACH) / fwhm
    u = (x - position) * inverse
    r = 1.0 / (u * u + 1.0)
    twice, term, before = 4.0 * r - 2.0, splat(own, 1.0), 2.0 * r - 1.0
    value = by_r = by_mixing = splat(own, 0.0)
    for at in range(2, 2 + 3 * _terms(own), 3):
        value = value + term * own[at]
        by_r = by_r + term * own[at + 1]
        by_mixing = by_mixing + term * own[at + 2]
        term, before = twice * term - before, term
    by_position = (value + r * by_r) * (r * r * u) * (2.0 * height * inverse)
    return r * value, by_position, by_position * u * REACH, (by_mixing * r * height, x, x)


@inner
def area(values: ndarray, table: ndarray, own: ndarray, ends: Any, out: ndarray) -> None:
    out[0], out[1], out[2], out[3] = values[2] * own[0], 0.0, own[0], values[2] * own[1]
