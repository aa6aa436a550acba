"""One spectrum with its peaks, background and residual."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_AXIS_NAMES = {
    "binding": "Binding energy",
    "kinetic": "Kinetic energy",
    "shift": "Shift",
    "wavelength": "Wavelength",
}
_MOST_LABELS = 16
_LABEL_WIDTH, _LABEL_HEIGHT = 0.07, 0.04  # of the axes


def axis_label(axis: str, unit: str | None) -> str:
    if unit == "channel":
        return "Channel"
    return f"{_AXIS_NAMES[axis]} ({unit})" if unit else _AXIS_NAMES[axis]


def _labelled(
    x: np.ndarray, background: np.ndarray, components: np.ndarray, positions: np.ndarray
) -> dict[int, float]:
    """The top of each peak that gets a label: the tallest, where a taller one's leaves room."""
    curve, tops = background + components.sum(0), dict[int, float]()
    wide, high = _LABEL_WIDTH * (x[-1] - x[0]), _LABEL_HEIGHT * (curve.max() - background.min())
    for peak in np.argsort(-components.max(1, initial=0))[:_MOST_LABELS].tolist():
        top = float(np.interp(positions[peak], x, background + components[peak]))
        near = (abs(positions[peak] - positions[k]) < wide and abs(top - tops[k]) < high for k in tops)
        if x[0] <= positions[peak] <= x[-1] and not any(near):
            tops[peak] = top
    return tops


def draw_fit(
    x: np.ndarray,
    y: np.ndarray,
    background: np.ndarray,
    components: np.ndarray,
    positions: np.ndarray,
    *,
    names: Sequence[str] = (),
    groups: Sequence[int] = (),
    axis: str = "binding",
    unit: str | None = None,
    title: str = "",
    figure: Any = None,
) -> Any:
    """Draws into `figure`, or into a new pyplot figure. Peaks of one group share a colour."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(7, 4.6))
    order = np.argsort(x)
    x, y, background, components = x[order], y[order], background[order], components[:, order]
    curve = background + components.sum(0)
    spacing = {
        "height_ratios": (4, 1),
        "hspace": 0.06,
        "left": 0.14,
        "right": 0.97,
        "top": 0.92,
        "bottom": 0.12,
    }
    main, below = figure.subplots(2, sharex=True, gridspec_kw=spacing)
    main.plot(x, y, ".", color="0.45", markersize=3, label="data")
    for peak, component in enumerate(components):
        colour = f"C{(groups[peak] if len(groups) else peak) % 10}"
        main.fill_between(x, background, background + component, color=colour, alpha=0.35, linewidth=0.8)
    for peak, top in _labelled(x, background, components, positions).items():
        text = (names[peak] if len(names) else "") or f"{positions[peak]:.5g}"
        place = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
        main.annotate(text, (positions[peak], top), fontsize=8, parse_math=False, **place)
    main.plot(x, background, "--", color="0.2", linewidth=1, label="background")
    main.plot(x, curve, color="black", linewidth=1.2, label="fit")
    main.set_ylabel("Intensity")
    main.margins(y=0.08)
    main.set_title(title, fontsize=10, parse_math=False)
    main.legend(frameon=False, fontsize=8, loc="best")
    below.axhline(0, color="0.7", linewidth=0.8)
    below.plot(x, y - curve, color="0.3", linewidth=0.8)
    below.set_ylabel("Residual")
    below.set_xlabel(axis_label(axis, unit), parse_math=False)
    # Binding energy is drawn rising to the left, by convention.
    below.set_xlim(*((x[-1], x[0]) if axis == "binding" and unit != "channel" else (x[0], x[-1])))
    return figure
