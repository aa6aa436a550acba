"""Numbers as the page's script reads them: JSON, with arrays in base64. plots.js unpacks them."""

import base64
import json
from typing import Any

import numpy as np

from torchspec.report.markup import Markup

_STEPS = 65534  # the one value above them marks a gap


def _encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()


def exact(values: Any) -> dict[str, Any]:
    """To seven digits of their distance from a typical one, which keeps time stamps apart."""
    values = np.asarray(values, np.float64).ravel()
    finite = values[np.isfinite(values)]
    far = len(finite) and np.abs(finite).min() > 10 * np.ptp(finite)
    origin = float(finite[0]) if far else 0.0
    return {"origin": origin, "floats": _encoded((values - origin).astype("<f4"))}


def coarse(values: np.ndarray) -> dict[str, Any]:
    """To a 65,000th of their range, which is enough to draw a curve."""
    finite = np.isfinite(values)
    low, high = (float(values[finite].min()), float(values[finite].max())) if finite.any() else (0.0, 0.0)
    step = (high - low) / _STEPS or 1.0
    steps = np.where(finite, (values - low) / step + 0.5, _STEPS + 1)
    return {"origin": low, "step": step, "steps": _encoded(steps.astype("<u2"))}


def as_json(data: Any) -> str:
    """With no "<", so that no name can end the element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def data_element(text: str) -> Markup:
    return Markup(f'<script type="application/json">{text}</script>')
