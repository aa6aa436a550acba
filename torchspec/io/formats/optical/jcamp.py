"""JCAMP-DX: XYDATA and XYPOINTS in every encoding, alone or in linked blocks.

The jcamp package is not used: it fails on repeat counts in compressed data and drops damaged lines.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.source import Block, Source, number_or_none, shown

# A letter stands for a sign and a first digit, and says if its number is a value, a difference or a count.
_LETTERS = {
    letter: (kind, f"{sign}{digit}")
    for kind, sign, first, letters in (
        ("value", "", 0, "@ABCDEFGHI"),
        ("value", "-", 1, "abcdefghi"),
        ("difference", "", 0, "%JKLMNOPQR"),
        ("difference", "-", 1, "jklmnopqr"),
        ("count", "", 1, "STUVWXYZs"),
    )
    for digit, letter in enumerate(letters, first)
}
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+(?:[eE][-+]\d+)?)|[^\s,;]")
_COMPRESSED = re.compile(r"[@%A-Za-s]\d*\.?\d*|[-+]?(?:\d+\.?\d*|\.\d+)|[^\s,;]")
_UNITS = {"1/CM": "1/cm", "NANOMETERS": "nm", "MICROMETERS": "µm", "EV": "eV"}


@dataclass
class _Record:
    fields: dict[str, str] = field(default_factory=dict)
    form: str = ""
    line: int = 0  # where the table begins
    table: list[tuple[int, str]] = field(default_factory=list)

    def number(self, key: str, default: float | None = None) -> float:
        value = number_or_none(self.fields[key]) if key in self.fields else default
        if value is None:
            raise InputError(f"line {self.line}: the table needs a number in ##{key}.")
        return value


def read(source: Source) -> list[Block]:
    open_records: list[_Record] = []
    blocks, in_table, number, points = [], False, 0, 0
    for number, line in enumerate(source.text().split("\n"), 1):
        line = line.partition("$$")[0].strip()
        if not line.startswith("##"):
            if line and in_table:
                open_records[-1].table.append((number, line))
            continue
        key, _, value = line[2:].partition("=")
        key, value = re.sub(r"[ _/-]", "", key).upper(), value.strip()
        if not open_records or (key == "TITLE" and key in open_records[-1].fields):
            open_records.append(_Record())
        record, in_table = open_records[-1], key in ("XYDATA", "XYPOINTS")
        record.fields[key] = value
        if in_table:
            record.form, record.line = value.replace(" ", "").upper(), number
        elif key in ("PEAKTABLE", "NTUPLES", "PEAKASSIGNMENTS"):
            source.notes.append(f"The {key} on line {number} was skipped: only XYDATA and XYPOINTS are read.")
        elif key == "END" and open_records.pop().line:
            # Repeat counts let a few bytes stand for any number of points, so the limit is for the file.
            points += int(record.number("NPOINTS", 0))
            limits.check_count(points, limits.MAX_POINTS, f"line {record.line}: the number of points")
            blocks.append(_block(record))
    if open_records:
        raise InputError(f"line {number}: the file is cut off: it does not close with ##END.")
    return blocks


def _block(record: _Record) -> Block:
    if record.form == "(X++(Y..Y))":
        y = np.array(_ordinates(record, int(record.number("NPOINTS"))))
        x = np.linspace(record.number("FIRSTX"), record.number("LASTX"), len(y))
    elif record.form in ("(XY..XY)", "(XY)"):
        values = [_plain(word, number) for number, line in record.table for word in _PLAIN.findall(line)]
        if len(values) % 2:
            raise InputError(f"line {record.line}: the table's numbers do not come in pairs.")
        x, y = np.reshape(values, (-1, 2)).T
        x = x * record.number("XFACTOR", 1.0)
    else:
        raise InputError(f"line {record.line}: tables of the form {shown(record.form)} are not read.")
    if len(y) != (expected := record.number("NPOINTS", len(y))):
        raise InputError(
            f"line {record.line}: the table has {len(y)} points, and ##NPOINTS says {expected:g}."
        )
    stated = record.fields.get("XUNITS", "")
    unit = _UNITS.get(stated.upper(), stated) or None
    y_unit = record.fields.get("YUNITS", "").lower() or None
    block = Block(x, y * record.number("YFACTOR", 1.0), record.fields.get("TITLE", ""))
    block.axis, block.metadata = None if unit == "eV" else "shift", {"x_unit": unit, "y_unit": y_unit}
    if y_unit and "transmi" in y_unit:
        block.notes.append("The values are transmittance, whose bands point down. Fit absorbance instead.")
    return block


def _plain(word: str, line: int) -> float:
    try:
        return np.nan if word == "?" else float(word)
    except ValueError:
        raise InputError(f"line {line}: {shown(word)} stands in the table, and is not a number.") from None


def _ordinates(record: _Record, expected: int) -> list[float]:
    compressed = any(re.search(r"[@%A-DF-Za-df-s]", line) for _, line in record.table)
    values: list[float] = []
    repeats_last = False  # after a line that ends in a difference, the next begins with the same point
    for number, line in record.table:
        words = (_COMPRESSED if compressed else _PLAIN).findall(line)
        if not compressed and {"E", "e"} & set(words):
            words = _COMPRESSED.findall(line)
        row, ends_in_difference = _decoded(words[1:], number, expected - len(values) + 1)
        if repeats_last and row:
            if not np.isclose(row[0], values[-1], rtol=1e-9, atol=1e-6) and len(values) < expected:
                raise InputError(f"line {number}: the check value differs from the end of the line before.")
            del row[0]
        values += row
        repeats_last = ends_in_difference
    return values


def _decoded(words: list[str], line: int, room: int) -> tuple[list[float], bool]:
    row: list[float] = []
    step: float | None = None
    for word in words:
        kind, first = _LETTERS.get(word[0], ("value", word[0]))
        number = _plain(first + word[1:], line)
        if kind == "value":
            row.append(number)
            step = None
        elif not row or (kind == "count" and len(row) + number - 1 > room):
            raise InputError(f"line {line}: {shown(word)} repeats nothing, or runs past ##NPOINTS.")
        elif kind == "difference":
            row.append(row[-1] + number)
            step = number
        else:
            last = row[-1]
            row.extend(last + (step or 0.0) * index for index in range(1, int(number)))
    return row, step is not None
