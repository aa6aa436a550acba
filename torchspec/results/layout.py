"""What a result's columns mean, and how to draw its curves."""

import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspec.nn.base import Background, Component, Parameter, Shape
from torchspec.nn.registry import describe, make_background, make_shape
from torchspec.spectra import Frame


@dataclass(frozen=True)
class Layout:
    """The shapes and the background are on the working axis."""

    frame: Frame
    shapes: tuple[Shape, ...]  # one for each of a model file's peaks; otherwise one for all
    background: Background
    background_names: tuple[str, ...]  # of its kinds
    names: tuple[str, ...] | None = None  # of a model file's peaks
    groups: tuple[str, ...] | None = None
    peaks_per_line: int = 1  # two where every line is a doublet
    rule_names: tuple[str, ...] = ()  # of the search's rules, by their number less one
    by_state: bool = False  # each spectrum has its own groups, kinds of line and level, in the fields

    def shape_of(self, peak: int) -> Shape:
        return self.shapes[0 if self.names is None else peak]

    def name_of(self, peak: int) -> str:
        return "" if self.names is None else self.names[peak]

    def group_index(self, peak: int) -> int:
        if self.groups is None:
            return peak // self.peaks_per_line
        return list(dict.fromkeys(self.groups)).index(self.groups[peak])

    @property
    def is_portable(self) -> bool:
        """Whether a stored result can rebuild every part, which it cannot for a user's own module."""
        return all(describe(part) is not None for part in (*self.shapes, self.background))

    def components(self, x: Tensor, peak_parameters: Tensor) -> Tensor:
        """The peaks (B, K, N) on the working axis `x`, zero where their parameters (B, K, M) are NaN."""
        parts, first = [peak_parameters.new_zeros(len(peak_parameters), 0, len(x))], 0
        for shape, run in itertools.groupby(range(peak_parameters.shape[1]), self.shape_of):
            stop = first + len(list(run))
            values = peak_parameters[:, first:stop, : 3 + len(shape.extras)]
            absent = values.new_tensor([0.0, 0.0, 1.0, *(extra.start for extra in shape.extras)])
            parts.append(shape(x, *torch.where(values.isnan(), absent, values).unbind(-1)))
            first = stop
        return torch.cat(parts, 1)

    def to_json(self) -> dict[str, Any]:
        return {
            "frame": [self.frame.origin, self.frame.scale],
            "shapes": [_described(shape, shape.extras) for shape in self.shapes],
            "background": _described(self.background, self.background.coefficients),
            "background_names": self.background_names,
            "names": self.names,
            "groups": self.groups,
            "per_line": self.peaks_per_line,
            "rule_names": self.rule_names,
            "by_state": self.by_state,
        }

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> "Layout":
        frame = Frame(*table["frame"])
        shapes = [_StoredShape(t) if t["kind"] == "custom" else make_shape(t) for t in table["shapes"]]
        ground = table["background"]
        background = _StoredBackground(ground) if ground["kind"] == "custom" else make_background(ground)
        names, groups = (None if table[key] is None else tuple(table[key]) for key in ("names", "groups"))
        return cls(
            frame,
            tuple(shape.in_frame(frame) for shape in shapes),
            background.in_frame(frame),
            tuple(table["background_names"]),
            names,
            groups,
            table["per_line"],
            tuple(table.get("rule_names", ())),
            table.get("by_state", False),
        )


def _described(part: Component, parameters: tuple[Parameter, ...]) -> dict[str, Any]:
    return describe(part) or {"kind": "custom", "parameters": [parameter.name for parameter in parameters]}


class _StoredShape(Shape):
    """Stands for a user's module in a loaded result, whose curves were stored in its place."""

    def __init__(self, table: dict[str, Any]) -> None:
        super().__init__()
        self.extras = tuple(map(Parameter, table["parameters"]))


class _StoredBackground(Background):
    def __init__(self, table: dict[str, Any]) -> None:
        super().__init__()
        self.coefficients = tuple(map(Parameter, table["parameters"]))
