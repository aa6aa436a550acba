"""Scienta SES text exports."""

import re

import numpy as np

from torchspec.axis_names import axis_named
from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.acquisition import settings_in
from torchspec.io.lines import Lines, to_float
from torchspec.io.source import Block, Source, number_or_none, shown

_SECTION = re.compile(r"\[([A-Za-z ]+?) ?(\d{1,9})?(?::\d+)?\]")


def read(source: Source) -> list[Block]:
    lines = Lines(source.text())
    fields: dict[int, dict[str, str]] = {0: {}}
    tables: dict[int, list[np.ndarray]] = {}
    starts: dict[int, int] = {}
    number, section = 0, "Info"
    while lines.left:
        line = lines.text("the next section")
        if found := _SECTION.fullmatch(line):
            section, number = found[1], int(found[2] or 0)
            fields.setdefault(number, {})
            starts.setdefault(number, lines.taken)
            if section == "Data":
                tables.setdefault(number, []).append(lines.table())
        elif section != "Data" and number and number not in tables and _is_first_row(line, fields[number]):
            lines.taken -= 1  # some beamlines' scripts leave out the [Data] line
            section, tables[number] = "Data", [lines.table()]
        elif line and section == "Data":
            raise lines.error(f"{shown(line)} stands among the data, and is not a row of numbers.")
        elif section in ("Info", "Region"):
            key, _, value = line.partition("=")
            fields[number].setdefault(key.strip(), value.strip())
    expected = max(
        number_or_none(fields[0].get("Number of Regions", "").partition("\t")[0]) or 0, len(fields) - 1
    )
    if len(tables) < expected:
        raise lines.error(f"the file is cut off: it has data for {len(tables)} of {expected:,.0f} regions.")
    return [_block(fields[number], found, starts[number]) for number, found in tables.items()]


def _is_first_row(line: str, fields: dict[str, str]) -> bool:
    cells, scale = line.split(maxsplit=2), fields.get("Dimension 1 scale", "").split(maxsplit=1)
    if len(cells) < 2 or not scale:
        return False
    first, second, start = map(number_or_none, (*cells[:2], scale[0]))
    return first is not None and second is not None and start is not None and abs(first - start) < 1e-3


def described(block: Block, fields: dict[str, str]) -> Block:
    """Adds what SES records of a region, in its text files, archives and Igor waves' notes alike."""
    settings = settings_in(fields.items())
    block.name = fields.get("Region Name") or block.name
    block.photon_energy = settings.pop("photon_energy", None)
    block.metadata |= settings
    if "Number of Sweeps" in fields:  # SES adds its sweeps up
        block.metadata["y_unit"] = block.metadata.get("y_unit") or "counts"
    block.axis = block.axis or axis_named(fields.get("Energy Scale", ""))
    check_scale(block, fields)
    return block


def check_scale(block: Block, fields: dict[str, str]) -> None:
    """`Energy Scale` is what the operator saw. The limits, in `Energy Unit`, show what is stored."""
    low, high = (number_or_none(fields.get(f"{end} Energy")) for end in ("Low", "High"))
    if block.x is None or block.axis != "binding" or low is None or high is None:
        return
    first, last, unit = block.x[0], block.x[-1], fields.get("Energy Unit")
    slack = 0.1 * abs(high - low)
    as_stored = abs(first + last - low - high) < slack
    converted = abs(2 * (block.photon_energy or np.nan) - first - last - low - high) < slack
    if unit == "Binding":
        kinetic = converted and not as_stored
    else:  # SES sweeps upward, which decides where the limits have no unit or fit either way
        kinetic = as_stored and 0 < low < high and (first < last or (unit == "Kinetic" and not converted))
    if kinetic:
        block.axis = "kinetic"
        block.notes.append("The file says binding energy, but its values are the kinetic energies it swept.")


def _scale(fields: dict[str, str], dimension: int, line: int) -> np.ndarray:
    key, where = f"Dimension {dimension}", f"in the region from line {line}"
    size = number_or_none(fields.get(f"{key} size"))
    try:
        scale = np.array([to_float(word) for word in fields.get(f"{key} scale", "").split()])
    except ValueError:
        raise InputError(f"{where}, '{key} scale' holds something that is not a number.") from None
    if size != len(scale) or not 0 < len(scale) <= limits.MAX_POINTS:
        raise InputError(f"{where}, '{key} size' does not match the {len(scale)} values of its scale.")
    return scale


def _block(fields: dict[str, str], tables: list[np.ndarray], line: int) -> Block:
    x = _scale(fields, 1, line)
    # A table's columns are dimension 2, and the tables of a region are dimension 3.
    scales = {d: _scale(fields, d, line) for d in (3, 2) if f"Dimension {d} size" in fields}
    planes, columns = (len(scales.get(d, [0])) for d in (3, 2))
    if len(tables) != planes or any(table.shape != (len(x), columns + 1) for table in tables):
        raise InputError(
            f"the file is cut off or damaged: the region from line {line} should have {planes} table(s) of "
            f"{len(x)} rows and {columns + 1} columns."
        )
    y = np.concatenate([table[:, 1:].T for table in tables])
    axis = axis_named(fields.get("Dimension 1 name", ""))
    block = Block(tables[0][:, 0], y, axis=axis, metadata={"x_unit": "eV"})
    names = [fields.get(f"Dimension {d} name") or f"dimension {d}" for d in scales]
    block.coords = dict(zip(names, np.ix_(*scales.values()), strict=True))
    if len(scales) > 1:
        block.metadata |= {"shape": [planes, columns], "dims": names}
    return described(block, fields)
