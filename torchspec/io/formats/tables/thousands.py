"""Thousands separators that were written without quotes, in a table whose delimiter is also the comma."""

import re

from torchspec.errors import InputError
from torchspec.io.options import spelled
from torchspec.io.source import shown

_DATA = re.compile(r"\s*[-+]?\.?\d[^,]*,\s*[-+.\d]")
_PAIR = re.compile(r"([^,]+,\s*)(-?\d{1,3})((?:,\d{3})*)(\.\d+)?\s*")
_PADDED_GROUP = re.compile(r",\s*-?[1-9]\d{0,2},0\d\d(?!\d)")
_SUSPECT = re.compile(r",\s*-?[1-9]\d?,\d{3}(?!\d)")


def rejoined(lines: list[str], first: int) -> list[str]:
    """With the groups of one spectrum's counts joined. Refuses where they could also be several spectra."""
    start = next((index for index in range(first, len(lines)) if _DATA.match(lines[index])), len(lines))
    step = max(1, (len(lines) - start) // 500)
    sample = [line for line in lines[start::step] if _DATA.match(line)]
    suspects = [line for line in sample if _SUSPECT.search(line[:400]) or _PADDED_GROUP.search(line[:400])]
    above = next((line for line in reversed(lines[first:start]) if line.strip()), "")
    headed = above.rstrip(" ,").count(",")
    widths = {line.rstrip(" ,").count(",") for line in sample}
    if len(sample) < 5 or not suspects or max(widths) <= max(headed, 1):
        return lines
    padded = any(_PADDED_GROUP.search(line) for line in suspects)
    pairs = all(_PAIR.fullmatch(line) for line in sample)
    if pairs and (padded or len(widths) > 1 or (headed == 1 and len(suspects) > len(sample) / 2)):
        matches = (
            (line, _PAIR.fullmatch(line) if index >= start else None) for index, line in enumerate(lines)
        )
        return [f"{m[1]}{m[2]}{m[3].replace(',', '')}{m[4] or ''}" if m else line for line, m in matches]
    if padded or (len(suspects) == len(sample) and (pairs or headed)):
        raise InputError(
            f"line {lines.index(suspects[0]) + 1}: in {shown(suspects[0])} a comma may part two columns or "
            f"separate thousands. If they are columns, name the spectra with {spelled('y_columns')}; "
            "otherwise export the table without thousands separators."
        )
    return lines
