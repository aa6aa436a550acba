"""Which columns of a table are axes, and which are spectra."""

import itertools
import re
from dataclasses import dataclass, field, replace

import numpy as np

from torchspec import axis_names
from torchspec.errors import InputError, unknown
from torchspec.io.acquisition import intensity_unit
from torchspec.io.options import Options, spelled
from torchspec.io.source import Block, number_or_none, with_map_shape

_DERIVED = re.compile(
    r"(?<![a-z])(err(ors?)?|sigma|std|stdev|uncertainty|background|backgnd|bkg|bg|baseline|envelope|fit(ted)?"
    r"|residuals?|transmission)(?![a-z])",
    re.IGNORECASE,
)
_SETTING = re.compile(
    r"\W*(time|temp(erature)?|angle|index|h[vν]|photon.energy|dwell|pressure|i0)\s*([(\[/].*)?", re.IGNORECASE
)
_UNORDERED = "The x values are not all in order, or some repeat. They are kept as they are."
_FITTED = re.compile(r"envelope", re.IGNORECASE)
_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
_SIGNAL = re.compile(r"intens|counts|cps|signal", re.IGNORECASE)


@dataclass
class Columns:
    values: np.ndarray  # (points, columns)
    labels: dict[int, str]  # of the columns that hold numbers
    lines: list[int]  # each point's line in the file
    word: str = "column"
    taken: list[list[int]] = field(default_factory=list)  # filled in: the columns of each block

    def find(self, wanted: str) -> int:
        for column, label in self.labels.items():
            if label.casefold() == wanted.casefold() and not wanted.isdecimal():
                return column
        numbers = {str(column + 1): column for column in self.labels}
        if wanted in numbers:
            return numbers[wanted]
        raise unknown(self.word, wanted, [*filter(None, self.labels.values()), *numbers][:40])

    def named(self, column: int) -> str:
        return repr(self.labels[column]) if self.labels[column] else str(column + 1)


def is_ordered(values: np.ndarray, share: float = 0.95) -> bool:
    """Whether that share of the steps goes one way. Joined scans overlap a little."""
    with np.errstate(all="ignore"):
        steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and max((steps > 0).sum(), (steps < 0).sum()) >= share * len(steps)


def is_counter(values: np.ndarray) -> bool:
    return (
        len(values) > 2 and values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
    )


def _is_even(values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values[~np.isnan(values)])
        return len(steps) > 3 and bool(np.ptp(steps) < 0.05 * abs(steps[0]))


def _sweeps(x: np.ndarray) -> int:
    """How many times the same axis is run through, one spectrum below another."""
    again = np.flatnonzero(x == x[0])
    period = int(again[1]) if len(again) > 1 else 0
    if period < 5 or not is_ordered(x[:period]) or not np.array_equal(x[period:], x[:-period]):
        return 1
    return -(-len(x) // period)


def spectra_in(columns: Columns, options: Options) -> list[Block]:
    notes: list[str] = []
    x_columns = _x_columns(columns, options, notes)
    if options.y_columns:
        y_columns = [columns.find(name) for name in options.y_columns]
    else:
        y_columns = _y_columns(columns, x_columns, notes)
    if not y_columns:
        raise InputError(f"line {columns.lines[0]}: the table has an axis, but no spectrum beside it.")
    groups: dict[int | None, list[int]] = {}
    starts = np.array(x_columns)
    for column in y_columns:
        left = int(np.searchsorted(starts, column)) - 1
        # Beside both a kinetic and a binding axis, the binding one needs no photon energy.
        if left > 0 and x_columns[left - 1] == x_columns[left] - 1:
            left -= axis_names.axis_named(columns.labels[x_columns[left - 1]]) == "binding"
        groups.setdefault(x_columns[max(left, 0)] if x_columns else None, []).append(column)
    columns.taken = list(groups.values())
    blocks = [_block(columns, x_column, taken) for x_column, taken in groups.items()]
    for block in blocks:
        block.notes += notes
    return [part for block in blocks for part in _parted(block, columns.lines)]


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
        replace(block, x=block.x[a:b], y=np.asarray(block.y)[:, a:b], notes=list(notes))
        for a, b in itertools.pairwise(ends)
    ]


def _x_columns(columns: Columns, options: Options, notes: list[str]) -> list[int]:
    if options.x_column:
        return [] if options.x_column.lower() == "none" else [columns.find(options.x_column)]
    values, labels = columns.values, columns.labels
    used = list(labels)
    if len(used) == 1:
        if axis_names.axis_named(labels[used[0]]) or (
            len(values) > 4 and is_ordered(values[:, used[0]], 1.0)
        ):
            return used
        return []

    def usable(column: int) -> bool:
        return is_ordered(values[:, column]) or _sweeps(values[:, column]) > 1

    stated = [c for c in used if axis_names.axis_named(labels[c]) and not _SIGNAL.search(labels[c])]
    named = [c for c in stated if usable(c)] or [
        c for c in used if axis_names.names_an_axis(labels[c]) and usable(c)
    ]
    if named or stated:
        return named or stated[:1]
    if len(values) == 1:
        return used[:1]
    ordered = [c for c in used if is_ordered(values[:, c], 1.0)] or [c for c in used if usable(c)]
    if usable(used[0]) and (used[0] in ordered or not _is_even(values[:, ordered[0]])):
        first = used[0]
        row_numbers = len(used) > 2 and is_counter(values[:, first]) and used[1] in ordered
        swapped = len(used) == 2 and _is_even(values[:, used[1]]) and not _is_even(values[:, first])
        if row_numbers or swapped:
            first = used[1]
    elif len(ordered) == 1:
        first = ordered[0]
    elif unspecific := [c for c in used if axis_names.names_an_axis(labels[c])]:
        return unspecific[:1]
    else:
        raise InputError(
            f"line {columns.lines[0]}: no one {columns.word} of this table rises or falls as an axis does. "
            f"Name the axis with {spelled('x_column')}, which may be 'none', or give "
            f"{spelled('spectra_in')}, {spelled('delimiter')} or {spelled('decimal')}."
        )
    if first != used[0]:
        notes.append(
            f"The axis is taken from {columns.word} {columns.named(first)}. "
            f"If not, give {spelled('x_column')}."
        )
    elif len(used) % 2 == 0 and all(
        _is_even(values[:, c]) or np.array_equal(values[:, c], values[:, first]) for c in used[2::2]
    ):
        return used[::2]  # x, y, x, y
    return [first]


def _y_columns(columns: Columns, x_columns: list[int], notes: list[str]) -> list[int]:
    others = sorted(columns.labels.keys() - set(x_columns))
    kept = [
        column
        for column in others
        if not (_DERIVED.search(columns.labels[column]) or is_counter(columns.values[:, column]))
    ]
    if not x_columns or _sweeps(columns.values[:, x_columns[0]]) == 1:  # in a stack they become coordinates
        kept = [column for column in kept if not _SETTING.fullmatch(columns.labels[column])]
    if len(x_columns) == 1 and any(_FITTED.search(columns.labels[column]) for column in others):
        # Beside a fit's envelope, the other columns are its components.
        kept = [column for column in kept if _SIGNAL.search(columns.labels[column])] or kept[:1]
    if columns.word == "row":
        kept = [row for row in kept if not _SUMMARY.fullmatch(columns.labels[row])]
    if kept and len(kept) < len(others):
        skipped = ", ".join(columns.named(column) for column in sorted(set(others) - set(kept))[:10])
        notes.append(
            f"Skipped as not measured spectra: {columns.word} {skipped}. {spelled('y_columns')} chooses."
        )
    return kept or others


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
    if len(x) and (sweeps := _sweeps(x)) > 1:
        return _unstacked(block, x, y, sweeps, labels, columns.lines[-1])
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
    signals = np.flatnonzero(~steady)
    for index in np.flatnonzero(steady):
        block.coords[labels[index].lstrip("#") or f"column {index + 1}"] = np.tile(
            y[index, :, 0], len(signals)
        )
    block.x, block.y = x[:points], y[signals].reshape(-1, points)
    if len(signals) > 1:
        block.metadata["labels"] = [labels[index] for index in signals for _ in range(sweeps)]
    return with_map_shape(block, list(block.coords))
