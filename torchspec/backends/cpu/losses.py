"""Tougaard's loss integral as a few running sums.

The cross-section is smooth, so its matrix over all pairs of points has a low rank. Each term of that is a
running sum of the weighted peaks, times a curve.
"""

import functools
from typing import Any

import numpy as np

from torchspec.backends.cpu.routines import UNKNOWN_LENGTH, array_at, compile_routine
from torchspec.backends.cpu.simd import lanes, load, splat, store, sum_before


def factorise(matrix: np.ndarray, kind: type) -> np.ndarray:
    """(R, 2, N): R pairs whose outer products add up to `matrix` within rounding. R is a multiple of four."""
    rest, pairs = matrix.copy(), list[np.ndarray]()
    small = np.abs(matrix).max() * max(float(np.finfo(kind).eps), 1e-14)  # type: ignore[var-annotated]
    while len(pairs) < len(matrix):
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        if not abs(rest[row, column]) > small:
            break
        pairs.append(np.stack([rest[:, column] / rest[row, column], rest[row]]))
        rest -= np.outer(*pairs[-1])
    return np.stack(pairs + [np.zeros((2, len(matrix)))] * (-len(pairs) % 4 if pairs else 4))


def _template(stamp: int) -> Any:
    def write_losses(factors_at: Any, rank: int, length: int, values_at: Any, out_at: Any) -> int:
        factors, values = array_at(factors_at, UNKNOWN_LENGTH), array_at(values_at, length)
        out, width, pair = array_at(out_at, length), lanes(values), 2 * length
        for at in range(0, length, width):
            store(out, at, splat(out, 0.0))
        # Four at a time hide the latency of the running sums.
        for first in range(0, rank * pair, 4 * pair):
            a = b = c = d = splat(out, 0.0)
            for at in range(0, length, width):
                value, own = load(values, at), first + at
                a, b = a + value * load(factors, own), b + value * load(factors, own + pair)
                c, d = c + value * load(factors, own + 2 * pair), d + value * load(factors, own + 3 * pair)
            a, b, c, d = sum_before(a), sum_before(b), sum_before(c), sum_before(d)
            for at in range(0, length, width):
                value, own, curve = load(values, at), first + at, first + length + at
                sums = load(out, at) + a * load(factors, curve) + b * load(factors, curve + pair)
                store(
                    out, at, sums + c * load(factors, curve + 2 * pair) + d * load(factors, curve + 3 * pair)
                )
                a, b = a + value * load(factors, own), b + value * load(factors, own + pair)
                c, d = c + value * load(factors, own + 2 * pair), d + value * load(factors, own + 3 * pair)
        return stamp

    return write_losses


@functools.cache
def routine(kind: type) -> Any:
    return compile_routine(_template, f"losses_{kind.__name__}", (kind, int, int, kind, kind))
