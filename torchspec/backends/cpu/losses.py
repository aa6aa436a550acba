"""Tougaard's loss integral as a routine: rows times an upper triangular matrix."""

import functools
from typing import Any

import numpy as np

from torchspec.backends.cpu.routines import UNKNOWN_LENGTH, array_at, compile_routine, scratch
from torchspec.backends.cpu.simd import lanes, load, splat, store


def _template(stamp: int) -> Any:
    def add_losses(
        panels_at: Any, slots_at: Any, points: int, rows_at: Any, stride: int, count: int, gain_at: Any
    ) -> int:
        """Adds `gain` times their losses to `count` rows, and spoils up to three more.

        With a `stride` of zero, replaces one row by its losses.
        """
        panels, slots, rows = (
            array_at(panels_at, UNKNOWN_LENGTH),
            array_at(slots_at, UNKNOWN_LENGTH),
            array_at(rows_at, UNKNOWN_LENGTH),
        )
        sums, width = scratch(rows), lanes(rows)
        keep, gain = (1.0, gain_at[0]) if stride else (0.0, 1.0)
        # From the far end, so that what is overwritten is no longer needed.
        for panel in range((points - 1) // (2 * width), -1, -1):
            first = panel * 2 * width
            stop = min(first + 2 * width, points)
            for row in range(0, count, 4):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(rows, 0.0)
                for point in range(stop):
                    at, slot = first * points + point * 2 * width, row * stride + slots[np.uintp(point)]
                    left, right = load(panels, at), load(panels, at + width)
                    a, b = rows[np.uintp(slot)], rows[np.uintp(slot + stride)]
                    c, d = rows[np.uintp(slot + 2 * stride)], rows[np.uintp(slot + 3 * stride)]
                    a0, a1, b0, b1 = a0 + left * a, a1 + right * a, b0 + left * b, b1 + right * b
                    c0, c1, d0, d1 = c0 + left * c, c1 + right * c, d0 + left * d, d1 + right * d
                for number, value in enumerate((a0, a1, b0, b1, c0, c1, d0, d1)):
                    store(sums, number * width, value * gain)
                for own in range(4 if stride else 1):
                    for point in range(first, stop):
                        place = np.uintp((row + own) * stride + slots[np.uintp(point)])
                        rows[place] = keep * rows[place] + sums[np.uintp(own * 2 * width + point - first)]
        return stamp

    return add_losses


@functools.cache
def routine(kind: type) -> Any:
    return compile_routine(_template, f"losses_{kind.__name__}", (kind, np.int64, int, kind, int, int, kind))
