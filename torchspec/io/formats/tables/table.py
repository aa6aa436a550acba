"""Finds the tables of numbers among rows of cells, with the text that stands above each."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torchspec.axis_names import names_an_axis
from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.formats.tables.cells import Row
from torchspec.io.options import spelled
from torchspec.io.source import shown


@dataclass
class Table:
    above: list[Row]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    def values(self) -> np.ndarray:
        """(rows, columns), NaN where a cell holds no number."""
        width = max(len(row.values) for row in self.rows)
        filled = sum(len(row.values) for row in self.rows)
        if width * len(self.rows) > min(50 * filled, limits.MAX_VALUES):
            widest = max(self.rows, key=lambda row: len(row.values))
            raise InputError(f"line {widest.line}: {width} cells, far more than in the other rows.")
        values = np.full((len(self.rows), width), np.nan)
        for index, row in enumerate(self.rows):
            values[index, : len(row.values)] = row.values
        return values


def cells_of(row: Row) -> list[str]:
    return list(row.cells) or [f"{value:.12g}" for value in row.values]


def text_of(row: Row) -> str:
    return " ".join(filter(None, cells_of(row)))


def find_tables(rows: list[Row]) -> list[Table]:
    """Rows of data are those that have text only where most rows with numbers have it."""
    patterns: Counter[tuple[int, ...]] = Counter()
    for row in rows:
        if not row.comment:
            patterns[row.words] += row.numbers
    no_table = InputError(
        f"no table of numbers was found up to line {rows[-1].line if rows else 1}. If there is one, name its "
        f"{spelled('delimiter')}, {spelled('decimal')} or {spelled('encoding')}."
    )
    if not patterns.total():
        raise no_table
    common = patterns.most_common(1)[0][0]
    # Many `name, value` lines of settings may stand above a short table.
    plain_rows = sum(row.numbers > 1 and not row.words and not row.comment for row in rows)
    labels = set(() if plain_rows >= 5 and len(common) == 1 and common == (0,) else common)
    tables = [Table([], [])]
    for row in rows:
        count = plain_rows >= 5 and len(row.values) == 1 and not tables[-1].rows  # a lone number in a title
        data = not row.comment and not count and labels.issuperset(row.words)
        if data and (row.numbers or (tables[-1].rows and not row.words)):
            tables[-1].rows.append(row)
        elif tables[-1].rows:
            tables.append(Table([row], []))
        else:
            tables[-1].above.append(row)
    below = [] if tables[-1].rows else tables.pop().above
    if not tables:
        raise no_table
    tables = _without_preamble(tables)
    for table in tables[1:]:
        _refuse_damaged(table.above)
    _refuse_damaged(below[:1])
    if skipped := [row for row in below if not row.comment]:
        tables[-1].notes.append(f"The text after the table, from line {skipped[0].line}, was skipped.")
    return tables


def _without_preamble(tables: list[Table]) -> list[Table]:
    """A few stray numbers above the first real table, such as a count of points, are part of its title."""
    sizes = [sum(row.numbers for row in table.rows) for table in tables]
    start, few = 0, min(8, max(sizes) // 4)
    width = Counter(row.numbers for row in tables[sizes.index(max(sizes))].rows).most_common(1)[0][0]
    while sizes[start] <= few and (
        all(row.numbers != width for row in tables[start].rows)
        or any(not row.comment and not row.numbers for row in tables[start + 1].above)
    ):
        start += 1
    first = tables[start]
    first.above = [row for table in tables[:start] for row in (*table.above, *table.rows)] + first.above
    return tables[start:]


def _refuse_damaged(rows: list[Row]) -> None:
    """A row that begins like data but holds text is neither a title nor a closing remark."""
    for row in rows:
        if not row.comment and row.words and re.match(r"[-+]?\.?\d", text_of(row)):
            raise not_a_number(row)


def not_a_number(row: Row) -> InputError:
    cell = row.cells[row.words[0]] if row.words else text_of(row)
    return InputError(f"line {row.line}: {shown(cell)} stands in the table, and is not a number.")


def column_labels(above: list[Row], used: list[int]) -> dict[int, str]:
    """Headers for the `used` columns, from the last rows above the table that have a cell for each."""
    found: list[dict[int, str]] = []
    for row in reversed(above[-4:]):
        cells = cells_of(row)
        if re.fullmatch(r"[-=_*~+| ]*", "".join(cells)):
            continue  # a ruled line
        labels = _aligned(cells, used)
        if labels is None or (row.comment and "=" in cells[0]):
            if found or not row.comment:
                break
            continue
        found.insert(0, labels)
        if len(found) == 2 or not all(_UNIT.fullmatch(label) for label in labels.values()):
            break
    return {column: " ".join(labels[column] for labels in found).strip() for column in used}


_UNIT = re.compile(
    r"|[(\[].*[)\]]|[mk]?eV|nm|1/cm|cm\^?[-⁻][1¹]"
    r"|c?p?s|c/s|counts?(/s| ?/ ?s)?|cts|a\.? ?u\.?|arb.*|units?|-",
    re.IGNORECASE,
)


def _aligned(cells: list[str], used: list[int]) -> dict[int, str] | None:
    filled = [cell for cell in cells if cell]
    words = re.findall(
        r"\S+(?: (?:energy|shift)\b)?(?: ?[(\[][^)\]]{0,40}[)\]])?", " ".join(filled), re.IGNORECASE
    )
    if len(filled) == len(used):
        return dict(zip(used, filled, strict=True))
    if len(cells) > used[-1] and not any(cells[used[-1] + 1 :]) and (len(filled) > 1 or not cells[0]):
        return {column: cells[column] for column in used}
    if len(words) == len(used):
        return dict(zip(used, words, strict=True))
    if len(cells) > used[-1] and all(cells[c] for c in used) and names_an_axis(cells[used[0]]):
        return {column: cells[column] for column in used}  # the other headers stand over empty columns
    return None
