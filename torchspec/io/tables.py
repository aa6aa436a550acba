"""CSV tables that grow by a few columns of rows at a time."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np


def as_text(value: object) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    return f"'{text}" if text.lstrip()[:1] in set("=+-@＝＋－＠") else text


def cells(values: np.ndarray) -> list[Any]:
    listed = values.tolist()
    if values.dtype.kind == "f":
        for row in np.isnan(values).nonzero()[0]:
            listed[row] = ""
    elif values.dtype.kind in "OU":
        safe = {cell: as_text(cell) for cell in set(listed) if isinstance(cell, str)}
        listed = [safe.get(cell, cell) for cell in listed]
    return listed


def _open(path: Path, mode: str) -> IO[Any]:
    return path.open(mode, encoding="utf-8", newline="")


class CsvTable:
    """Columns may first appear in any piece. NaN and what a piece lacks are empty cells."""

    def __init__(self, path: Path, columns: Sequence[str] = ()) -> None:
        self._path, self._columns = path, dict.fromkeys(columns)
        self._header: list[str] | None = None

    def append(self, table: Mapping[str, np.ndarray]) -> None:
        self._columns.update(dict.fromkeys(table))
        blank = [""] * len(next(iter(table.values()), ()))
        with _open(self._path, "a") as file:
            writer = csv.writer(file, lineterminator="\n")
            if self._header is None:
                self._header = list(self._columns)
                writer.writerow(map(as_text, self._header))
            columns = (cells(table[name]) if name in table else blank for name in self._columns)
            writer.writerows(zip(*columns, strict=True))

    def close(self) -> None:
        if self._header is None:
            self.append({})
        if self._header == list(self._columns):
            return
        ragged = self._path.replace(self._path.with_suffix(".ragged"))
        with _open(ragged, "r") as source, _open(self._path, "w") as target:
            rows, writer = csv.reader(source), csv.writer(target, lineterminator="\n")
            next(rows)
            writer.writerow(map(as_text, self._columns))
            writer.writerows(row + [""] * (len(self._columns) - len(row)) for row in rows)
        ragged.unlink()
