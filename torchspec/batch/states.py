"""Chemical states and error bars, as results of any method and release hold them."""

from typing import Any

import numpy as np


def groups_of(result: Any) -> np.ndarray:
    """The state of each peak, (B, K), and -1 where there is no peak."""
    area = result.fields["area"].numpy()
    if hasattr(type(result), "group") or "group" in result.fields:
        return result.group.numpy().reshape(area.shape)
    return np.where(np.isfinite(area), [result.layout.group_index(peak) for peak in range(area.shape[1])], -1)


def error_of(columns: dict[str, Any], name: str) -> np.ndarray:
    """The total error where there is one, and otherwise the noise's part."""
    std = columns.get(f"{name}_std", np.full(np.shape(columns[name]), np.nan))
    total = columns.get(f"{name}_std_total")
    return std if total is None else np.where(np.isfinite(total), total, std)


def state_fractions(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each state's share of a fit's area and its error, (B, G) each."""
    errors = {"errors": "total"} if "area_std_total" in result.fields else {}
    value, std = (values.numpy().reshape(len(result), -1) for values in result.fractions("group", **errors))
    return value, std
