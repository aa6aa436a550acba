"""What a peak is to its chemical state, and how a result holds the name of its level."""

from enum import IntEnum

LEVEL_SOURCES = ("", "given", "name", "data")


class LineKind(IntEnum):
    LINE = 0  # a state with one line
    MAIN = 1  # the stronger line of a doublet, whose partner may lie outside the window
    PARTNER = 2
    SATELLITE = 3
    FOREIGN = 4  # a lone line of another element


def level_code(name: str) -> int:
    """A level's name as one number, so that a stored result needs no table to be read."""
    return int.from_bytes(name.encode())


def level_name(code: int) -> str:
    return code.to_bytes(8).lstrip(b"\0").decode()
