"""Shapes that are compiled only when a model holds them. One routine does each of a shape's tasks."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu.routines import UNKNOWN_LENGTH, array_at, compile_routine, scratch
from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import aligned_zeros, lanes, lanes_of, load, splat, store

# Add the peak to `curve`; the same, and write its slopes to `rows`; write there its area, with slopes.
VALUE, SLOPES, AREA = range(3)


class RareShape(NamedTuple):
    """`values` are the peak's parameters, and `own` is what `prepare` derives from them."""

    table: Callable[[type], ndarray]  # constants for a precision
    prepare: Any  # (values, table, own)
    point: Any  # as a `FusedShape`'s, with `own` as a last argument
    area: Any  # (values, table, own, ends of x, out): the area at unit height, then its slope by each value

    @classmethod
    def of(cls, module: ModuleType) -> "RareShape":
        return cls(*(getattr(module, name) for name in cls._fields))


def padded_rows(values: ndarray, kind: type) -> ndarray:
    """A table for `sum_rows`: flat, with each row a whole number of vectors."""
    rows = aligned_zeros((len(values), -(-values.shape[1] // lanes_of(kind)) * lanes_of(kind)), kind)
    rows[:, : values.shape[1]] = values
    return rows.ravel()


@inner
def sum_rows(table: ndarray, first: int, count: int, width: int, t: float, gain: float, own: ndarray) -> None:
    """Adds to `own` `gain` times the Chebyshev series in `t` whose terms are `count` rows from `first`."""
    stride, term, before = -(-width // lanes(own)) * lanes(own), gain, gain * t
    for row in range(first, first + count):
        for at in range(0, stride, lanes(own)):
            store(own, at, load(own, at) + load(table, row * stride + at) * term)
        term, before = 2 * t * term - before, term


def _template(stamp: int) -> Any:
    def run(
        task: int,
        table_at: Any,
        values_at: Any,
        count: int,
        x_at: Any,
        length: int,
        rows_at: Any,
        sum_at: Any,
    ) -> int:
        values = array_at(values_at, count)
        table = array_at(table_at, UNKNOWN_LENGTH)
        x = array_at(x_at, length)
        rows = array_at(rows_at, UNKNOWN_LENGTH)
        curve = array_at(sum_at, UNKNOWN_LENGTH)
        own = scratch(values)
        for at in range(0, 128, lanes(own)):
            store(own, at, splat(own, 0.0))
        _prepare(values, table, own)
        if task == AREA:
            _area(values, table, own, (x[0], x[length - 1]), rows)
            return stamp
        height, position, fwhm = splat(x, values[0]), splat(x, values[1]), splat(x, values[2])
        extras = splat(x, values[3]), splat(x, values[min(4, count - 1)]), splat(x, values[count - 1])
        for at in range(0, length if task == VALUE else 0, lanes(x)):
            profile = _point(load(x, at), height, position, fwhm, extras, own)[0]
            store(curve, at, load(curve, at) + height * profile)
        for at in range(0, length if task == SLOPES else 0, lanes(x)):
            profile, by_position, by_fwhm, by_extras = _point(
                load(x, at), height, position, fwhm, extras, own
            )
            store(curve, at, load(curve, at) + height * profile)
            store(rows, at, profile)
            store(rows, length + at, by_position)
            store(rows, 2 * length + at, by_fwhm)
            for extra in range(count - 3):
                store(rows, (3 + extra) * length + at, by_extras[extra])
        return stamp

    return run


# `routine` puts a shape's own in their place.
_prepare: Any = None
_point: Any = None
_area: Any = None


@functools.cache
def routine(shape: RareShape, kind: type) -> tuple[Any, ndarray]:
    """The compiled routine and its table, both kept for as long as the process runs."""
    name = f"{shape.table.__module__.rpartition('.')[2]}_{kind.__name__}"
    parts = {"_prepare": shape.prepare, "_point": shape.point, "_area": shape.area}
    compiled = compile_routine(_template, name, (int, kind, kind, int, kind, int, kind, kind), **parts)
    return compiled, np.ascontiguousarray(shape.table(kind), kind)
