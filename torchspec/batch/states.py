"""Chemical states, levels and error bars, as the command and the report tell them."""

from typing import Any

import numpy as np

from torchspec.plot.numbers import counted
from torchspec.results import areas

_SOURCES = {"name": " by its name", "data": " assumed from its lines"}


def groups_of(result: Any) -> np.ndarray:
    """The state of each peak, (B, K), and -1 where there is no peak."""
    return areas.groups_of(result).numpy()


def level_words(level: str, source: str) -> str:
    return f"{level}{_SOURCES.get(source, '')}"


def advice_of(status: Any, settings: dict[str, Any]) -> str:
    """A fit's advice depends on the noise model that was asked for."""
    return status.advice_for(settings.get("noise")) if hasattr(status, "advice_for") else status.advice


def runner_up_words(rows: dict[str, Any]) -> str:
    if rows.get("runner_up", -1) < 0:
        return ""
    return f"the runner-up has {counted(int(rows['runner_up']), count_unit(rows))}"


def count_unit(rows: dict[str, Any]) -> str:
    """What the search counted in one spectrum."""
    scores = np.nan_to_num(rows["criterion_by_count"], nan=np.inf)
    counts_peaks = "group_index" not in rows and scores.argmin() == rows["n_peaks"]
    return "peak" if counts_peaks else "state"


def error_of(columns: dict[str, Any], name: str) -> np.ndarray:
    """The total error where there is one, and otherwise the noise's part."""
    std = columns.get(f"{name}_std", np.full(np.shape(columns[name]), np.nan))
    total = columns.get(f"{name}_std_total")
    return std if total is None else np.where(np.isfinite(total), total, std)


def state_fractions(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each state's share of a fit's area and its error, (B, G) each."""
    errors = "total" if "area_std_total" in result.fields else "noise"
    value, std = (values.numpy().reshape(len(result), -1) for values in result.fractions("group", errors))
    return value, std
