"""Tables with a row for each point, in which other columns say which spectrum the point belongs to."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchspec.axis_names import names_an_axis
from torchspec.io.formats.tables.roles import Columns
from torchspec.io.formats.tables.sequences import is_axis_like, is_index, is_ordered, sweeps_in
from torchspec.io.options import Options

_FEWEST_POINTS, _MOST_COLUMNS, _MOST_KEYS, _MOST_PARTS = 5, 16, 6, 20_000


class Part(NamedTuple):
    columns: Columns  # without those that do not change within it
    x_column: int
    label: str
    coords: dict[str, float]


def parts_of(columns: Columns, options: Options) -> list[Part]:
    """Empty for any other table, and for a plain stack of sweeps."""
    values, used = columns.values, list(columns.labels)
    width = len(used) + len(columns.texts)
    if len(values) < 2 * _FEWEST_POINTS or not 2 < width <= _MOST_COLUMNS or options.x_column == "none":
        return []
    named = [c for c in used if names_an_axis(columns.labels[c])]
    possible = [columns.find(options.x_column)] if options.x_column else named or used
    possible = [c for c in possible if len(possible) == 1 or not is_index(values[:, c])]
    if any(
        is_axis_like(values[:, c]) or (not columns.texts and sweeps_in(values[:, c]) > 1) for c in possible
    ):
        return []
    if len(possible) == 1 and not (placed := np.isfinite(values[:, possible[0]])).all():
        rows = np.flatnonzero(placed)
        texts = [[text[row] for row in rows] for text in columns.texts]
        return parts_of(
            Columns(values[rows], columns.labels, [columns.lines[r] for r in rows], texts=texts), options
        )
    codes = {c: _codes(values[:, c]) for c in used if np.isfinite(values[:, c]).all()}
    names = [_codes(np.array(text)) for text in columns.texts]
    for x in sorted(codes.keys() & set(possible), key=lambda c: -codes[c].max()):
        keys = [*names, *(code for c, code in codes.items() if c != x)]
        keys = [key for key in keys if 0 < key.max() < min(len(values) / _FEWEST_POINTS, _MOST_PARTS)]
        for key in _combined(keys[:_MOST_KEYS]):
            if parts := _rows_by(key, values[:, x], codes[x]):
                return _parts(columns, x, parts)
    return []


def _codes(values: np.ndarray) -> np.ndarray:
    """Numbers the distinct values in the order in which they first appear."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _combined(keys: list[np.ndarray]) -> Iterator[np.ndarray]:
    for count in (1, 2, 3):
        for chosen in itertools.combinations(keys, count):
            yield _codes(np.ravel_multi_index(chosen, [key.max() + 1 for key in chosen]))


def _rows_by(key: np.ndarray, x: np.ndarray, x_codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each spectrum, if the key and x fill a grid, or the key changes only where x jumps."""
    sizes, distinct = np.bincount(key), x_codes.max() + 1
    if (
        sizes.min() < _FEWEST_POINTS
        or len(sizes) > _MOST_PARTS
        or len(np.unique(key * distinct + x_codes)) < len(x)
    ):
        return []
    rows = np.split(np.argsort(key, kind="stable"), np.cumsum(sizes)[:-1])
    ordered = all(is_ordered(x[part], 1.0) for part in rows)
    if len(sizes) * distinct < 1.3 * len(x):
        return rows if ordered else [part[np.argsort(x[part])] for part in rows]
    steps = np.diff(x)
    jumps = np.abs(steps / np.median(steps) - 1) > 3
    return rows if ordered and (np.diff(key) >= 0).all() and jumps[np.diff(key) > 0].all() else []


def _parts(columns: Columns, x: int, rows: list[np.ndarray]) -> list[Part]:
    values, lines = columns.values, np.array(columns.lines)
    steady = [
        c for c in columns.labels if all((values[part, c] == values[part[0], c]).all() for part in rows)
    ]
    texts = [text for text in columns.texts if all(len({text[row] for row in part}) == 1 for part in rows)]
    numbering = [c for c in columns.labels if c != x and is_index(values[:, c])]
    labels = {c: label for c, label in columns.labels.items() if c not in (*steady, *numbering)}
    return [
        Part(
            Columns(values[part], labels, lines[part].tolist()),
            x,
            " ".join(text[part[0]] for text in texts),
            {columns.labels[c].lstrip("#") or f"column {c + 1}": values[part[0], c] for c in steady},
        )
        for part in rows
    ]
