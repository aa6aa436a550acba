"""What a run of numbers looks like: an axis, a counter, or a curve with no noise."""

import numpy as np


def _steps(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(values[np.isfinite(values)])


def is_ordered(values: np.ndarray, share: float = 0.95) -> bool:
    """Whether that share of the steps goes one way. Joined scans overlap a little."""
    steps = _steps(values)
    return len(steps) > 0 and max((steps > 0).sum(), (steps < 0).sum()) >= share * len(steps)


def is_counter(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and is_index(values)


def is_index(values: np.ndarray) -> bool:
    """Row numbers, from any start."""
    return (
        len(values) > 2 and values[0] % 1 == 0 and np.array_equal(values, values[0] + np.arange(len(values)))
    )


def is_even(values: np.ndarray) -> bool:
    steps = _steps(values)
    return len(steps) > 3 and bool(np.ptp(steps) < 0.05 * abs(steps[0]))


def is_axis_like(values: np.ndarray) -> bool:
    """Even steps, or steps that drift as a grating's do. Nothing that was measured runs so."""
    steps = _steps(values)
    if len(steps) < 4 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    sizes = np.abs(steps)
    return is_even(values) or bool(
        len(steps) > 15 and sizes.max() < 3 * sizes.min() and jitter(values) < 0.15
    )


def jitter(values: np.ndarray) -> float:
    """The usual change from one step to the next, over the usual step."""
    steps = _steps(values)
    return float(np.abs(np.diff(steps)).mean() / np.abs(steps).mean())


def roughness(values: np.ndarray) -> float:
    """About the noise. It is taken where the curve is calm, so that a sharp peak does not count."""
    bends = np.abs(np.diff(values[np.isfinite(values)], 4))
    return float(np.quantile(bends, 0.35)) if len(bends) > 15 else np.nan


def turns_in(values: np.ndarray) -> int:
    """How often it changes direction. Noise does so at most points, and rounding never does."""
    steps = _steps(values)
    return int(np.count_nonzero(np.diff(np.sign(steps[steps != 0]))))


def sweeps_in(x: np.ndarray) -> int:
    """How many times the same axis is run through, one spectrum below another."""
    again = np.flatnonzero(x == x[0])
    period = int(again[1]) if len(again) > 1 else 0
    if period < 5 or not is_ordered(x[:period]) or not np.array_equal(x[period:], x[:-period]):
        return 1
    return -(-len(x) // period)


def unpadded_length(x: np.ndarray) -> int:
    """Where an axis ends, if one value, such as zero, fills the rest of its column."""
    changes = np.flatnonzero(x != x[-1])
    start = int(changes[-1]) + 1 if len(changes) and np.isfinite(x[-1]) else len(x)
    if start == len(x) or not (x[-1] == 0 or len(x) - start > 1) or not is_axis_like(x[:start]):
        return len(x)
    return start + bool(0.5 < (x[start] - x[start - 1]) / (x[start - 1] - x[start - 2]) < 1.5)
