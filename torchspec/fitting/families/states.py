"""Chemical states: lines that resemble each other, with the partners that their core level gives them.

Every line has the same parameters. Its kind is in two further ones, `metal` and `lone`, which the moves set
and a fit holds; bounds and priors follow from them. So all candidates with one count are one batch, whatever
their kinds.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts
from torchspec.chemistry.levels import Level
from torchspec.fitting.families.background_priors import background_beliefs, describe_background
from torchspec.fitting.families.base import Posed
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search import thresholds as t
from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import (
    AMPLITUDE,
    EXTRA,
    POSITION,
    WIDTH,
    Description,
    Link,
    Peak,
    Prior,
    Value,
    line_name,
    partner_name,
)
from torchspec.nn.asymmetric import AsymmetricPseudoVoigt
from torchspec.nn.priors import Beliefs

KINDS = ("metal", "lone", "paired")


class _Constants(NamedTuple):
    """What all fits with one number of lines have in common."""

    bounds: Tensor  # (2, V, P): lower and upper, for each kind of background
    price: Tensor  # (V,), in parameters
    centres: Tensor  # of all priors but the background's
    weight_by_kind: Tensor  # (3, priors of each line): for a state, a metal and a lone line
    shared_weights: Tensor


class StateFamily(OpenFamily):
    """The lines of `plain` as states of `level`, if there is one.

    `energy_offset` turns the axis into binding energy, `offset + |scale| * working`, where that is known.
    """

    def __init__(self, plain: OpenFamily, level: Level | None, energy_offset: float | None) -> None:
        super().__init__(plain.backgrounds, plain.shape, plain.frame, plain.pruning, plain.doublet)
        self.level, self.energy_offset = level, energy_offset
        unit = abs(self.frame.scale)
        keys = ["height", "position", "fwhm", *(extra.name for extra in self.shape.extras), *KINDS]
        self.column = {key: index for index, key in enumerate(keys)}
        self.line_size, self.line_price = len(keys), t.STATE_PRICE
        self.asymmetric = isinstance(self.shape, AsymmetricPseudoVoigt)
        self.may_be_metal = self.asymmetric and (level is None or level.metal_energy is not None)
        element = level.element if level else ""
        self._may_be_graphite = self.may_be_metal and element == "C"
        self._asymmetry_share = t.NOBLE_SHARE if element in t.NOBLE_METALS else 1.0
        # A window that cannot hold both lines holds main lines alone.
        self.split = level.split / unit if level is not None and 0 < level.split < 2 * unit else 0.0
        self.new_extras = [
            0.0 if self.asymmetric and key != "mixing" else start
            for key, start in zip(keys[EXTRA:], self.new_extras, strict=False)
        ]
        self.new_extras += [0.0] * len(KINDS)
        self.n_hyperparameters = 1 + ("mixing" in self.column)  # shared parameters that shape no curve
        self._background_priors = describe_background(self.backgrounds)
        self._tables: dict[tuple[int, torch.dtype, torch.device], _Constants] = {}

        # The shared parameters: each one's bounds, and the centre and standard deviation of its prior.
        usual = (level.fwhm / unit, t.USUAL_WIDTH_SPREAD) if level else (0.1, t.ANY_WIDTH_SPREAD)
        self.shared = {"usual_fwhm": (self.pruning.step / 2, 4.0, *usual)}
        if "mixing" in self.column:
            self.shared["usual_mixing"] = (0.0, 1.0, *t.USUAL_MIXING)
        if self.asymmetric:
            self.shared["usual_asymmetry"] = (-0.3, 0.3, *t.USUAL_ASYMMETRY)
        if level is not None and self.split:
            spread = (t.SPLIT_SPREAD[0] + t.SPLIT_SPREAD[1] * level.split + level.split_spread) / unit
            broadened = level.partner_width >= t.BROADENED_PARTNER
            ratio_spread, width_spread = t.BROADENED_SPREADS if broadened else t.PARTNER_SPREADS
            self.shared["split"] = (self.split - 4 * spread, self.split + 4 * spread, self.split, spread)
            self.shared["ratio"] = (level.ratio / 2, 1.0, level.ratio, ratio_spread * level.ratio)
            least, most = (1.0, 1.0) if self.shape.fixed_width else (0.7, 3.0)
            self.shared["partner_width"] = (
                least,
                most,
                level.partner_width,
                width_spread * level.partner_width,
            )

    def describe(self, count: int) -> Description:
        peaks, names = [], [line_name(number) for number in range(count)]
        for name in names:
            values: dict[str, Value | Link] = {}
            if self.asymmetric:
                values["asymmetry"] = Value(lower=0.0, upper=t.MOST_ASYMMETRY, plus=("usual_asymmetry",))
            further = dict.fromkeys(KINDS, Value(0.0, 0.0, 1.0))
            peaks.append(Peak(name, name, self.shape, values, self.doublet, further))
            if self.split:
                links: dict[str, Value | Link] = {key: Link(name, key) for key in peaks[-1].keys[1 + EXTRA :]}
                links["height"] = Link(
                    name, "height", times=(f"{name}.paired", "ratio"), over=("partner_width",)
                )
                links["position"] = Link(name, "position", plus=("split",))
                if not self.shape.fixed_width:
                    links["fwhm"] = Link(name, "fwhm", times=("partner_width",))
                peaks.append(Peak(partner_name(name), name, self.shape, links))
        shared = {name: Value(None, lower, upper) for name, (lower, upper, _, _) in self.shared.items()}
        return Description(peaks, shared, self._describe_priors(names))

    def _describe_priors(self, names: list[str]) -> list[Prior]:
        """Those of each line, as in `_own_priors`; of neighbours; shared ones; and the background's."""
        priors = [
            Prior("width", {f"{name}.fwhm": 1, "usual_fwhm": -1}, True, knee=t.WIDTH_KNEE) for name in names
        ]
        if "mixing" in self.column:
            priors += [
                Prior("mixing", {f"{name}.mixing": 1, "usual_mixing": -1}, knee=t.MIXING_KNEE)
                for name in names
            ]
        for key in ("asymmetry", "tail") if self.asymmetric else ():
            priors += [Prior(key, {f"{name}.{key}": 1}) for name in names]
        if self._may_be_graphite:
            priors += [Prior("graphite", {f"{name}.fwhm": -1}, True, one_sided=True) for name in names]
        for low, high in _neighbours(names):
            gap = {f"{high}.position": 1.0, f"{low}.position": -1.0}
            widths = {f"{name}.fwhm": -t.APART / 2 for name in (low, high)}
            priors.append(Prior("apart", gap | widths, one_sided=True))
        priors += [Prior(name, {name: 1}, logarithmic=name == "usual_fwhm") for name in self.shared]
        return priors + self._background_priors

    def first_start(self, chunk: Chunk) -> Tensor:
        centres = chunk.y.new_tensor([centre for _, _, centre, _ in self.shared.values()])
        return torch.cat([centres.expand(len(chunk), -1), self.first_coefficients(chunk)], -1)

    def new_lines(self, bumps: Tensor) -> Tensor:
        """In a doublet's window a bump may be a main line, a partner, or another element's line."""
        lines = super().new_lines(bumps)
        if not self.split or self.level is None:
            return lines
        as_partner, lone = lines.clone(), lines.clone()
        as_partner[..., POSITION] -= self.split
        as_partner[..., WIDTH] /= self.level.partner_width
        lone[..., self.column["lone"]] = 1
        return torch.cat([lines, as_partner[..., :1, :], lone], -2)

    def after_split(self, lines: Tensor) -> Tensor:
        """Of a metal's line, only the first half stays one."""
        lines[..., -1, self.column["metal"]] = 0
        return lines

    def join(self, lines: Tensor, rest: Tensor) -> Tensor:
        """The usual width starts at that of the tallest line."""
        tallest = lines[..., WIDTH].gather(1, lines[..., AMPLITUDE].argmax(-1, keepdim=True))
        return torch.cat([lines.flatten(1), tallest, rest[:, 1:]], -1)

    def kinds(self, lines: Tensor) -> tuple[Tensor, ...]:
        """Masks (B, K) for each of `KINDS`."""
        return (lines[..., -len(KINDS) :] > 0.5).unbind(-1)

    def _own_priors(self) -> list[tuple[float, float, float, float]]:
        """For each prior that every line has: its centre, and its weight for each kind of line."""
        spreads = list(zip(t.STATE_SPREADS, t.OTHER_KIND_SPREADS, strict=True))[: self.n_hyperparameters]
        priors = [(0.0, 1 / own, 1 / other, 1 / other) for own, other in spreads]
        for centre, spread in (t.METAL_ASYMMETRY, t.METAL_TAIL) if self.asymmetric else ():
            priors.append((centre * self._asymmetry_share, 0.0, 1 / (spread * self._asymmetry_share), 0.0))
        if self._may_be_graphite:
            centre = -math.log(t.GRAPHITE_WIDTH[0] / abs(self.frame.scale))
            priors.append((centre, 0.0, 1 / t.GRAPHITE_WIDTH[1], 0.0))
        return priors

    def _constants(self, count: int, like: Tensor) -> _Constants:
        key = (count, like.dtype, like.device)
        if key not in self._tables:
            compiled, choices, own = self.compiled(count), self.backgrounds, self._own_priors()
            bounds = [
                torch.cat([of_lines.expand(len(choices.names), -1), of_background], -1)
                for of_lines, of_background in (
                    (compiled.lower, choices.lower),
                    (compiled.upper, choices.upper),
                )
            ]
            terms = (choices.lower < choices.upper).sum(-1) + choices.extra_parameters(
                torch.arange(len(choices.names))
            )
            centres = [prior[0] for prior in own for _ in range(count)]
            centres += [0.0] * len(_neighbours(list(range(count))))
            centres += [
                math.log(c) if name == "usual_fwhm" else c for name, (_, _, c, _) in self.shared.items()
            ]
            self._tables[key] = _Constants(
                torch.stack(bounds).to(like),
                (terms + count * self.line_price).to(like),
                like.new_tensor(centres),
                like.new_tensor([prior[1:] for prior in own]).T,
                like.new_tensor([1 / std for _, _, _, std in self.shared.values()]),
            )
        return self._tables[key]

    def _weights(self, count: int, allowance: Allowance, constants: _Constants) -> Tensor:
        """Of each spectrum's priors on its lines, (B, R), before the factors for their kinds."""
        shared, size = constants.shared_weights, len(allowance.width)
        own = shared.new_ones(size, constants.weight_by_kind.shape[1] * count)
        of_shapes = own[:, : self.n_hyperparameters * count]
        of_shapes[:, count:].masked_fill_(allowance.waived[:, None], t.EXACT_MIXING_WEIGHT)
        of_shapes.masked_fill_(allowance.determined[:, None], 0.0)
        steepness = (1 / (t.APART_SPREAD * allowance.width[:, None])).to(shared)
        pairs = len(_neighbours(list(range(count))))
        return torch.cat([own, steepness.expand(-1, pairs), shared.expand(size, -1)], -1)

    def pose(self, count: int, chunk: Chunk, rows: Tensor, start: Tensor, background_kind: Tensor) -> Posed:
        """Puts the lines in order of position, and holds what their kinds leave no use for."""
        allowance, column, size = chunk.allowance, self.column, count * self.line_size
        assert allowance is not None
        constants, lines = self._constants(count, start), self.lines(count, start)
        if count > 1:
            lines = lines.gather(1, lines[..., POSITION, None].argsort(dim=1, stable=True).expand_as(lines))
            start = torch.cat([lines.flatten(1), start[:, size:]], -1)
        kinds = lines[..., -len(KINDS) :] > 0.5
        metal, lone, paired = kinds.unbind(-1)
        if self.split:
            seen = lines[..., POSITION] + self.split < 1 + t.PARTNER_REACH * lines[..., WIDTH]
            paired.copy_(seen & ~lone)
        lower, upper = bounds = constants.bounds[:, background_kind].contiguous()
        bounds[..., :size].unflatten(-1, (count, self.line_size))[..., -len(KINDS) :] = kinds
        if self.asymmetric:
            self.lines(count, upper)[..., column["asymmetry"] : column["tail"] + 1].mul_(metal[..., None])
            usual = size + list(self.shared).index("usual_asymmetry")
            bounds[..., usual].masked_fill_(allowance.waived[rows], 0.0)

        key = (self, count, start.dtype)
        weight = chunk.remembered(key, lambda: self._weights(count, allowance, constants))[rows]
        by_kind = constants.weight_by_kind[(2 * lone).masked_fill_(metal, 1)].mT
        weight[:, : by_kind.shape[1] * count].unflatten(1, by_kind.shape[1:]).mul_(by_kind)
        last = background_beliefs(
            self.backgrounds, len(self._background_priors), chunk, rows, background_kind
        )
        beliefs = Beliefs(
            torch.cat([constants.centres.expand(len(rows), -1), last.centre], -1),
            torch.cat([weight, last.weight], -1),
            last.scale,
        ).to(start)
        price = constants.price[background_kind] + self._surcharges(lines, metal, lone)
        return Posed(Attempts(rows, start.clamp(lower, upper), lower, upper, beliefs), price)

    def binding_energy(self, position: Tensor) -> Tensor | None:
        return None if self.energy_offset is None else self.energy_offset + abs(self.frame.scale) * position

    def _surcharges(self, lines: Tensor, metal: Tensor, lone: Tensor) -> Tensor | float:
        """For the kinds of line, in parameters."""
        if not (self.may_be_metal or self.split):
            return 0.0
        energy, level, price = self.binding_energy(lines[..., POSITION]), self.level, t.METAL_PRICE * metal
        if energy is not None and level is not None and level.metal_energy is not None:
            shared = 0 < abs(level.energy - level.metal_energy) < 2 * t.METAL_REACH
            near = t.METAL_PRICE if shared else t.LIKELY_METAL_PRICE
            price = (
                torch.where((energy - level.metal_energy).abs() < t.METAL_REACH, near, t.ODD_METAL_PRICE)
                * metal
            )
        return (price + t.LONE_PRICE * lone).sum(-1)


def _neighbours(names: list) -> list[tuple]:
    """Each line with the next, and with the one after: a broad line reaches past a narrow one."""
    return [*itertools.pairwise(names), *zip(names, names[2:], strict=False)]
