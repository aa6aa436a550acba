"""The values of flags, from text."""

import math
import re
import tomllib
from argparse import ArgumentTypeError
from typing import Any


def positive_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]+", text) or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return int(text)


def count_or_auto(text: str) -> int | str:
    if text != "auto" and not re.fullmatch(r"[0-9]+", text):
        raise ArgumentTypeError(f"expected auto or a count, not {text!r}")
    return text if text == "auto" else int(text)


def counts(text: str) -> list[int]:
    """ "3", "0-5" or "1,2,4"."""
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,3})\s*(?:(?:-|\.\.)\s*([0-9]{1,3})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ArgumentTypeError(f"expected counts such as 3, 0-5 or 1,2,4, not {text!r}")
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return found


def name_or_table(text: str) -> Any:
    """A name or a path, or a TOML table such as `{kind = "polynomial", degree = 5}`."""
    if not text.lstrip().startswith("{"):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise ArgumentTypeError(
            f"{text!r} is not a TOML table such as {{split = 3.67, ratio = 0.75}}"
        ) from None


def name_or_none(text: str) -> str | None:
    return None if text.casefold() == "none" else text


def name_or_number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def named_number(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    value = name_or_number(number)
    if not name.strip() or isinstance(value, str) or not math.isfinite(value):
        raise ArgumentTypeError(f'expected a region and a number, such as "C 1s=284.8", not {text!r}')
    return name.strip(), value


def named_factor(text: str) -> tuple[str, float]:
    name, value = named_number(text)
    if value <= 0:
        raise ArgumentTypeError(f"the factor of {name!r} must be positive")
    return name, value
