"""Takes remarks and small tables off the side of a table of spectra."""

import math
from array import array
from collections import Counter

import numpy as np

from torchspec.io.formats.tables.cells import Row
from torchspec.io.formats.tables.sequences import is_axis_like

_FEWEST_ROWS = 10
_WIDEST = 1000


def without_side_cells(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows, and the columns that were emptied."""
    body = [row for row in rows if not row.comment and row.numbers > 1]
    widths = Counter((len(row.values), row.numbers, row.words) for row in body)
    width = max((width for width, _, _ in widths), default=0)
    if len(body) < _FEWEST_ROWS or width > _WIDEST or all(size == numbers for size, numbers, _ in widths):
        return rows, []
    if width * len(body) > 50 * sum(size * count for (size, _, _), count in widths.items()):
        return rows, []
    values, words = np.full((len(body), width), np.nan), np.zeros((len(body), width), bool)
    for index, row in enumerate(body):
        values[index, : len(row.values)], words[index, list(row.words)] = row.values, True
    main = np.flatnonzero(np.isfinite(values).mean(axis=0) >= 0.5)
    if len(main) < 2:
        return rows, []
    data = np.flatnonzero(np.isfinite(values[:, main[0]]))
    x = values[data, main[0]]
    # A title can begin with numbers too, but they do not lead up to the axis.
    while (
        len(data) > _FEWEST_ROWS and words[data[0]].any() and abs(x[1] - x[0]) > 10 * abs(x[-1] - x[-2]) > 0
    ):
        data, x = data[1:], x[1:]
    side = _side_columns(values[data], words[data], int(main[1]))
    if not side:
        return rows, []
    lines, start = {body[index].line for index in data}, body[data[0]].line
    header = max((row.line for row in rows if row.line < start), default=0)
    kept = []
    for row in rows:
        emptied = _emptied(row, side) if row.line >= header and row.cells else row
        if row.line in lines or row.line == header:
            kept.append(emptied)
        elif emptied is row or emptied.values:
            kept.append(row)
    return [row for row in kept if row.values], sorted(side)


def _side_columns(values: np.ndarray, words: np.ndarray, after: int) -> set[int]:
    numbers, texts = np.isfinite(values).sum(axis=0), words.sum(axis=0)
    side, apart = set(), False  # `apart`: an empty column lies between this one and the last axis
    for column in range(after + 1, values.shape[1]):
        if not numbers[column] and not texts[column]:
            apart = True
        elif numbers[column] >= _FEWEST_ROWS and not texts[column] and is_axis_like(values[:, column]):
            apart = False
        elif numbers[column] < len(values) / 2 and texts[column] < 0.9 * len(values):
            side |= {column} if apart or texts[column] > 0.1 * numbers[column] else set()
    return side


def _emptied(row: Row, side: set[int]) -> Row:
    cells = ["" if column in side else cell for column, cell in enumerate(row.cells)]
    while cells and not cells[-1]:
        cells.pop()
    values = array("d", (math.nan if c in side else row.values[c] for c in range(len(cells))))
    words = tuple(column for column in row.words if column not in side)
    return row._replace(values=values, words=words, numbers=int(np.sum(~np.isnan(values))), cells=cells)
