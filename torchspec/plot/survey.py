"""A survey with its lines labelled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchspec.plot.fit import axis_label

_LABEL_WIDTH = 0.014  # of the axis
_FURTHEST = 2  # label widths that a label may move from its line


def place_labels(positions: Sequence[float], heights: Sequence[float], room: float) -> dict[int, float]:
    """Where each label goes so that they are `room` apart. The tallest lines choose first; some get none."""
    places: dict[int, float] = {}
    moves = sorted(np.linspace(-_FURTHEST, _FURTHEST, 8 * _FURTHEST + 1) * room, key=abs)
    for line in np.argsort(-np.asarray(heights), kind="stable").tolist():
        for place in (positions[line] + move for move in moves):
            clear = all(abs(place - taken) >= 0.99 * room for taken in places.values())
            if clear and all(
                (place - at) * (positions[line] - positions[k]) >= 0 for k, at in places.items()
            ):
                places[line] = float(place)
                break
    return places


def draw_survey(
    x: np.ndarray,
    y: np.ndarray,
    labels: Sequence[tuple[str, float, float]],
    *,
    title: str = "",
    figure: Any = None,
) -> Any:
    """Draws into `figure`, or a new pyplot figure. A label is a text, a binding energy and a height."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, y, color="0.15", linewidth=0.7)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_xlabel(axis_label("binding", "eV"))
    axes.set_ylabel("Intensity")
    if len(x) < 2 or np.ptp(y) == 0:
        return figure
    room, rise = _LABEL_WIDTH * np.ptp(x), 0.05 * np.ptp(y)
    colours = {
        element: f"C{k % 10}" for k, element in enumerate(dict.fromkeys(t.split()[0] for t, *_ in labels))
    }
    places = place_labels([label[1] for label in labels], [label[2] for label in labels], room)
    for line, place in places.items():
        text, position, _ = labels[line]
        top = y[np.abs(x - position) <= 1.5].max(initial=np.interp(position, x, y))
        clear = y[np.abs(x - place) <= room / 2].max(initial=top)
        colour = "black" if text == "?" else colours[text.split()[0]]
        axes.plot([position, place], [top + 0.2 * rise, clear + 0.8 * rise], color=colour, linewidth=0.5)
        axes.text(place, clear + rise, text, color=colour, fontsize=8, rotation=90, ha="center", va="bottom")
    axes.set_xlim(x.max() + room, x.min() - room)
    axes.set_ylim(y.min() - rise, y.max() + 7 * rise)
    return figure
