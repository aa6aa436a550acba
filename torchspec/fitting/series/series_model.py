"""`Components` on a plan's working axis, and the meaning of the names in `shared`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.chemistry.levels import LEVELS
from torchspec.errors import InputError, check_choice, unknown
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import thresholds
from torchspec.fitting.series.components import Components
from torchspec.fitting.series.parameters import Form, ParameterMap, PinnedFamily
from torchspec.model.compiler import FURTHER
from torchspec.model.description import POSITION, WIDTH
from torchspec.nn.base import Shape

SPLITTING = "splitting"
_LENGTHS = ("split", "usual_fwhm")  # of a level's parameters, those on the axis


def _keys(shape: Shape) -> list[str]:
    return ["height", "position", "fwhm", *(extra.name for extra in shape.extras)]


def shared_names(plan: Plan) -> tuple[str, ...]:
    """The caller's `shared`, checked as far as it can be before the peaks are known."""
    given = plan.settings.shared
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
        raise InputError(f'shared must hold names, such as ("fwhm", "1.position"), not {given!r}.')
    keys = dict.fromkeys(key for shape in plan.layout.shapes for key in _keys(shape)[1:])
    for name in names:
        check_choice("shared parameter", name.rpartition(".")[2], keys if "." in name else [*keys, SPLITTING])
    return tuple(names)


def parameter_names(parameter_map: ParameterMap, columns: Sequence[int]) -> tuple[str, ...]:
    """Each peak goes by its name or its column. One that is part of the background has neither."""
    compiled = parameter_map.family.compiled(parameter_map.count)
    layout = parameter_map.plan.layout
    names = []
    for name, (peak, slot) in zip(compiled.names, compiled.owners, strict=True):
        label = layout.name_of(peak) or (columns.index(peak) if peak in columns else f"hump{peak}")
        key = name.rpartition(".")[2] if slot == FURTHER else _keys(parameter_map.model.shapes[peak])[slot]
        names.append(f"{label}.{key}" if "." in name else name)
    return tuple(names)


def _resolve(
    parameter_map: ParameterMap, columns: Sequence[int], names: Iterable[str]
) -> tuple[Tensor, bool]:
    """Which parameters `names` share, and whether they share the splitting. A link shares its source."""
    model, mask = parameter_map.model, torch.zeros_like(parameter_map.positions)
    labels = {str(column): peak for column, peak in enumerate(columns)}
    labels |= {name: peak for peak, name in enumerate(parameter_map.plan.layout.names or ())}
    for name in set(names) - {SPLITTING}:
        label, dot, key = name.rpartition(".")
        if dot and label not in labels:
            raise unknown(f"peak in shared={name!r}:", label, labels)
        for peak in [labels[label]] if dot else columns:
            keys = _keys(model.shapes[peak])
            if dot:
                check_choice(f"parameter of peak {label!r}", key, keys[1:])
            if key in keys:
                mask[parameter_map.ties[model.offsets[peak] + keys.index(key)].source] = True
    adjustable, splitting = parameter_map.adjustable, SPLITTING in names
    if splitting and bool((parameter_map.positions & (mask | ~adjustable)).any()):
        # One line that stands still holds all the others.
        mask, splitting = mask | parameter_map.positions, False
    return mask & adjustable, splitting and bool(parameter_map.positions.any())


@dataclass(frozen=True)
class SeriesModel:
    """Arrays run over all P free parameters of the model, with zeros for the background's."""

    parameter_map: ParameterMap
    values: Tensor
    covariance: Tensor
    spread: Tensor
    shift_spread: float
    examples: Tensor
    shared: Tensor  # a mask
    splitting: bool
    at_limit: bool
    shape_covariance: Tensor
    columns: tuple[int, ...]
    level_source: str

    @property
    def common(self) -> Tensor:
        """The parameters that no spectrum changes."""
        return self.shared | self.parameter_map.of_level

    @property
    def shifting(self) -> Tensor:
        """The positions that follow the common shift."""
        return self.parameter_map.positions & self.parameter_map.adjustable & ~self.shared

    @property
    def movers(self) -> Tensor:
        return self.shifting & (self.spread > thresholds.MOVER * self.parameter_map.widths(self.values))

    def held(self) -> PinnedFamily:
        """The model of the reported fit."""
        return PinnedFamily(self.parameter_map, self.shifting if self.splitting else None, self.values)

    def sharing(self, names: Iterable[str]) -> "SeriesModel":
        shared, splitting = _resolve(self.parameter_map, self.columns, names)
        spread = self.spread * ~(shared | (self.parameter_map.positions & splitting))
        return replace(self, shared=shared, splitting=splitting, spread=spread)

    def on(self, plan: Plan) -> "SeriesModel":
        """For a plan with the same model and frame, on other points."""
        return replace(self, parameter_map=ParameterMap(plan, self.parameter_map.form, self.values))

    def to_components(self) -> Components:
        parameter_map, size = self.parameter_map, self.parameter_map.n_peak_parameters
        (unit, origin), names = _units(parameter_map), parameter_names(parameter_map, self.columns)
        form = parameter_map.form
        shared = [name for name, flag in zip(names, self.shared.tolist(), strict=False) if flag]
        return Components(
            names,
            (self.values * unit + origin)[:size],
            (self.covariance * unit * unit[:, None])[:size, :size],
            (self.spread * unit.abs())[:size],
            self.shift_spread * abs(parameter_map.plan.data.frame.scale),
            (self.examples * unit + origin)[:, :size],
            (*shared, *[SPLITTING] * self.splitting),
            tuple(parameter_map.model.shapes[peak].name for peak in self.columns),
            parameter_map.family.backgrounds.names[form.background_kind],
            parameter_map.plan.data.frame.scale < 0,
            self.at_limit,
            (self.shape_covariance * unit * unit[:, None])[:size, :size],
            self.columns,
            parameter_map.plan.levels is not None,
            form.level.name if form.level else "",
            self.level_source,
            form.exact,
        )

    @classmethod
    def from_components(cls, plan: Plan, found: Components) -> "SeriesModel":
        backgrounds = plan.family.backgrounds
        lines = sum(name.endswith(".height") for name in found.parameters)
        count = found.n_peaks if plan.fixed else lines
        advice = "Give ts.fit the keywords that find_components had."
        if found.background not in backgrounds.names:
            raise InputError(
                f"The components lie on a {found.background} background, and this fit cannot. {advice}"
            )
        if found.level and found.level not in LEVELS:
            raise InputError(f"The components are of the level {found.level!r}, which this TorchSpec lacks.")
        given = plan.levels.first if plan.levels is not None and plan.levels.source == "given" else None
        if given not in (None, LEVELS.get(found.level)):
            raise InputError(
                f"The components are of {found.level or 'no level'}, and not of this one. {advice}"
            )
        form = Form(count, backgrounds.names.index(found.background), LEVELS.get(found.level), found.exact)
        parameter_map = ParameterMap(plan, form)
        shapes = dict(enumerate(shape.name for shape in parameter_map.model.shapes))
        if (
            tuple(map(shapes.get, found.columns)) != found.shapes
            or parameter_names(parameter_map, found.columns) != found.parameters
            or plan.count not in (None, count)
            or found.by_state != (plan.levels is not None)
        ):
            raise InputError(f"The components have other peaks than this fit's model. {advice}")
        if found.kinetic != (plan.data.frame.scale < 0):
            raise InputError(f"The components were found on another kind of axis. {advice}")
        (unit, origin), lacking = _units(parameter_map), (0, plan.family.n_coefficients)
        values, spread, examples = (
            pad(v.to(unit), lacking) for v in (found.values, found.spread, found.examples)
        )
        if (
            bool(parameter_map.positions.any())
            and float(((examples - origin) / unit)[:, parameter_map.positions].abs().min()) > 2
        ):
            raise InputError(
                f"{found} lie far outside these spectra, which run from "
                f"{plan.data.x.min():g} to {plan.data.x.max():g}."
            )
        parameter_map = ParameterMap(plan, form, values)
        shared, splitting = _resolve(parameter_map, found.columns, found.shared)
        asked = _resolve(parameter_map, found.columns, shared_names(plan))
        if shared_names(plan) and not (torch.equal(asked[0], shared) and asked[1] == splitting):
            raise InputError(f"The components share {', '.join(found.shared) or 'nothing'}. {advice}")
        return cls(
            parameter_map,
            (values - origin) / unit,
            pad(found.covariance.to(unit), lacking * 2) / unit / unit[:, None],
            spread / unit.abs(),
            found.shift_spread / abs(plan.data.frame.scale),
            (examples - origin) / unit,
            shared,
            splitting,
            found.at_limit,
            pad(found.shape_covariance.to(unit), lacking * 2) / unit / unit[:, None],
            found.columns,
            found.level_source,
        )


def _units(parameter_map: ParameterMap) -> tuple[Tensor, Tensor]:
    """The caller's value of a parameter is `working * unit + origin`."""
    frame, unit = parameter_map.plan.data.frame, torch.ones_like(parameter_map.slots, dtype=torch.float64)
    unit[parameter_map.slots == POSITION], unit[parameter_map.slots == WIDTH] = frame.scale, abs(frame.scale)
    names = parameter_map.family.compiled(parameter_map.count).names
    unit[[index for index, name in enumerate(names) if name in _LENGTHS]] = abs(frame.scale)
    return unit, parameter_map.positions.double() * frame.origin
