"""Blocks from the columns of a table."""

import itertools
import re
from dataclasses import replace

import numpy as np

from torchspec import axis_names
from torchspec.errors import InputError
from torchspec.io.acquisition import intensity_unit
from torchspec.io.formats.tables import long_table, roles
from torchspec.io.formats.tables.roles import Columns
from torchspec.io.formats.tables.sequences import is_axis_like, is_ordered, sweeps_in, unpadded_length
from torchspec.io.options import Options
from torchspec.io.source import Block, number_or_none, with_map_shape

_UNORDERED = "The x values are not all in order, or some repeat. They are kept as they are."
_TRANSMISSION = re.compile(r"transmission( function)?", re.IGNORECASE)


def spectra_in(columns: Columns, options: Options) -> list[Block]:
    notes = _unpad(columns)
    if columns.word == "column" and (parts := long_table.parts_of(columns, options)):
        return _from_parts(parts, options)
    x_columns = roles.axis_columns(columns, options, notes)
    if options.y_columns:
        groups = roles.grouped(columns, x_columns, [columns.find(name) for name in options.y_columns])
    else:
        groups = roles.measured(columns, x_columns, notes)
    if not groups:
        raise InputError(f"line {columns.lines[0]}: the table has an axis, but no spectrum beside it.")
    columns.taken = list(groups.values())
    blocks = [_block(columns, x_column, taken) for x_column, taken in groups.items()]
    for block in blocks:
        block.notes += notes
    return [part for block in blocks for part in _parted(block, columns.lines)]


def _unpad(columns: Columns) -> list[str]:
    """Empties the cells that fill up a short axis and the spectra beside it, and gives a note if any did."""
    values, notes, end = columns.values, [], len(columns.values)
    for column in columns.labels if end > 5 else ():
        own = (
            unpadded_length(values[:, column])
            if values[-1, column] in (0, values[-2, column])
            else len(values)
        )
        if own < len(values) or (end < len(values) and is_axis_like(values[:, column])):
            end = own
        if end < len(values) and (values[end:, column] == values[-1, column]).all():
            values[end:, column] = np.nan
            notes = ["The cells that pad a short spectrum to the length of the table were skipped."]
    return notes


def _from_parts(parts: list[long_table.Part], options: Options) -> list[Block]:
    """Spectra on one grid are labelled by their names, and regions on several are called by them."""
    first = parts[0].columns
    whole = replace(first, values=np.concatenate([part.columns.values for part in parts]))
    notes: list[str] = []
    taken = [first.find(name) for name in options.y_columns or ()]
    taken = taken or next(iter(roles.measured(whole, [parts[0].x_column], notes).values()), [])
    if not taken:
        raise InputError(f"line {first.lines[0]}: the table has an axis, but no spectrum beside it.")
    blocks = [_block(part.columns, part.x_column, taken) for part in parts]
    grids = [np.asarray(block.x).tobytes() for block in blocks]
    names: dict[bytes, set[str]] = {}
    for grid, part in zip(grids, parts, strict=True):
        names.setdefault(grid, set()).add(part.label)
    for block, grid, part in zip(blocks, grids, parts, strict=True):
        block.name = part.label if len(names) > 1 and len(names[grid]) == 1 else ""
        block.coords |= part.coords
        block.notes += notes
        if part.label:
            own = block.metadata["labels"]
            block.metadata["labels"] = [
                f"{part.label}: {label}" if len(own) > 1 else part.label for label in own
            ]
    return blocks


def _parted(block: Block, lines: list[int]) -> list[Block]:
    """A blank line at which the axis jumps begins another region."""
    if block.x is None or len(block.x) != len(lines) or len(lines) < 10:
        return [block]
    steps = np.diff(block.x)
    jumps = np.abs(steps / np.median(steps) - 1) > 10
    ends = [0, *(np.flatnonzero(jumps & (np.diff(lines) > 1)) + 1), len(lines)]
    if len(ends) == 2 or np.diff(ends).min() < 5:
        return [block]
    notes = [note for note in block.notes if note != _UNORDERED]
    return [
        replace(block, x=block.x[a:b], y=np.asarray(block.y)[:, a:b], notes=list(notes), transmission=None)
        for a, b in itertools.pairwise(ends)
    ]


def _block(columns: Columns, x_column: int | None, taken: list[int]) -> Block:
    y = columns.values[:, taken].T
    labels = [columns.labels[column] for column in taken]
    if x_column is None:
        return Block(None, y, metadata={"labels": labels})
    x, x_label = columns.values[:, x_column], columns.labels[x_column]
    block = Block(x, y, axis=axis_names.axis_named(x_label), metadata={"x_unit": axis_names.unit_in(x_label)})
    units = set(map(intensity_unit, labels))
    block.metadata["y_unit"] = units.pop() if len(units) == 1 else None
    if re.match(r"\W*(channel|pixel)", x_label, re.IGNORECASE):
        block.metadata["x_unit"] = "channel"
    placed = np.isfinite(x)
    if (lost := np.flatnonzero(~placed & ~np.isnan(y).all(axis=0))).size:
        block.notes.append(f"Points with no x were skipped: {len(lost)}, from line {columns.lines[lost[0]]}.")
    block.x, block.y = x, y = x[placed], y[:, placed]
    if len(x) and (sweeps := sweeps_in(x)) > 1:
        return _unstacked(block, x, y, sweeps, labels, columns.lines[-1])
    given = [c for c, label in columns.labels.items() if _TRANSMISSION.fullmatch(label) and c not in taken]
    if len(given) == 1 and block.axis in ("binding", "kinetic"):
        block.transmission = columns.values[placed, given[0]]
    if len(x) > 2 and not is_ordered(x, 1.0):
        block.notes.append(_UNORDERED)
    numbers = [number_or_none(label) for label in labels]
    if len(labels) > 1 and None not in numbers:
        block.coords["header"] = np.array(numbers)
    block.metadata["labels"] = labels
    return block


def _unstacked(
    block: Block, x: np.ndarray, y: np.ndarray, sweeps: int, labels: list[str], line: int
) -> Block:
    """Columns that stay the same through each sweep, such as a stage position, are coordinates."""
    points = int(np.flatnonzero(x == x[0])[1])
    if points * sweeps != len(x):
        raise InputError(
            f"line {line}: the file is cut off: its last spectrum lacks some of the {points} points."
        )
    y = y.reshape(len(y), sweeps, points)
    steady = (y == y[..., :1]).all(axis=(1, 2))
    steady &= not steady.all()
    lines = np.array([is_axis_like(values[0]) for values in y]) & ~steady  # an index, or a second axis
    signals = np.flatnonzero(~steady & ~(lines & (~steady & ~lines).any()))
    for index in np.flatnonzero(steady):
        block.coords[labels[index].lstrip("#") or f"column {index + 1}"] = np.tile(
            y[index, :, 0], len(signals)
        )
    block.x, block.y = x[:points], y[signals].reshape(-1, points)
    if len(signals) > 1:
        block.metadata["labels"] = [labels[index] for index in signals for _ in range(sweeps)]
    return with_map_shape(block, list(block.coords))
