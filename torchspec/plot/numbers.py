"""Numbers as people read them."""

import math


def with_error(value: float, std: float) -> str:
    """Such as "284.812 ± 0.013": the error to two digits, and the value to the same place."""
    value, std = float(value), float(std)  # NumPy's own scalars round ten times more slowly
    if not math.isfinite(value):
        return "–"
    if not 0 < std < math.inf:
        return f"{value:.6g}"
    size = math.floor(math.log10(max(abs(value), std)))
    place = max(math.floor(math.log10(std)) - 1, size - 8)
    power = size if size > 6 or size < -3 else 0
    scale, form = 10.0**power, f".{max(power - place, 0)}f"
    text = f"{round(value, -place) / scale + 0.0:{form}} ± {round(std, -place) / scale:{form}}"
    return f"({text})e{power}" if power else text


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"
