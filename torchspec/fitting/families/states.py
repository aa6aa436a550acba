"""Chemical states: lines that resemble each other, with the partners that their core level gives them.

Every line has the same parameters. Its kind is in two further ones, `metal` and `lone`, which the moves set
and a fit holds; bounds and priors follow from them. So all candidates with one count are one batch, whatever
their kinds.
"""

import itertools
import math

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
        self._tables: dict[tuple[int, torch.dtype, torch.device], tuple[Tensor, ...]] = {}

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
        """In the order of `_beliefs`."""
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

    def _constants(self, count: int, like: Tensor) -> tuple[Tensor, ...]:
        """The bounds for each kind of background, and the centres and weights of the shared priors."""
        key = (count, like.dtype, like.device)
        if key not in self._tables:
            compiled, choices = self.compiled(count), self.backgrounds
            lower, upper = (
                torch.cat([own.expand(len(choices.names), -1), of_background], -1).to(like)
                for own, of_background in ((compiled.lower, choices.lower), (compiled.upper, choices.upper))
            )
            shared = [
                (math.log(c) if name == "usual_fwhm" else c, 1 / std)
                for name, (_, _, c, std) in self.shared.items()
            ]
            terms = (choices.lower < choices.upper).sum(-1) + choices.extra_parameters(
                torch.arange(len(choices.names))
            )
            self._tables[key] = (lower, upper, like.new_tensor(shared).T, terms.to(like))
        return self._tables[key]

    def pose(self, count: int, chunk: Chunk, rows: Tensor, start: Tensor, background_kind: Tensor) -> Posed:
        """Puts the lines in order of position, and holds what their kinds leave no use for."""
        allowance, column, size = chunk.allowance, self.column, count * self.line_size
        assert allowance is not None
        lowers, uppers, shared, terms = self._constants(count, start)
        lines = self.lines(count, start)
        if count > 1:
            lines = lines.gather(1, lines[..., POSITION, None].argsort(dim=1, stable=True).expand_as(lines))
        metal, lone, _ = self.kinds(lines)
        seen = lines[..., POSITION] + self.split < 1 + t.PARTNER_REACH * lines[..., WIDTH]
        start = torch.cat([lines.flatten(1), start[:, size:]], -1)
        lower, upper = lowers[background_kind], uppers[background_kind]
        own_lower, own_upper = self.lines(count, lower), self.lines(count, upper)
        own_lower[..., -len(KINDS) :] = own_upper[..., -len(KINDS) :] = torch.stack(
            [metal, lone, seen & ~lone], -1
        )
        if self.asymmetric:
            own_upper[..., column["asymmetry"] : column["tail"] + 1] *= metal[..., None]
            index, kept = size + list(self.shared).index("usual_asymmetry"), ~allowance.waived[rows]
            lower[:, index] *= kept
            upper[:, index] *= kept

        of_lines = self._beliefs(lines, metal, lone, allowance, rows)
        of_background = background_beliefs(
            self.backgrounds, len(self._background_priors), chunk, rows, background_kind
        )[:2]
        centre, weight = (
            torch.cat([*own, common.expand(len(rows), -1), last.to(start)], -1)
            for own, common, last in zip(of_lines, shared, of_background, strict=True)
        )
        beliefs = Beliefs(centre, weight, chunk.noise.variance[rows].sqrt().to(start))
        price = count * self.line_price + terms[background_kind] + self._surcharges(lines, metal, lone)
        return Posed(Attempts(rows, start.clamp(lower, upper), lower, upper, beliefs), price)

    def _beliefs(
        self, lines: Tensor, metal: Tensor, lone: Tensor, allowance: Allowance, rows: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Blocks of centres and of weights for the lines' own priors."""
        zero, apart = torch.zeros_like(lines[..., WIDTH]), metal | lone
        spreads = t.STATE_SPREADS, t.OTHER_KIND_SPREADS
        weights = [
            (zero + 1 / own).masked_fill(apart, 1 / other) for own, other in zip(*spreads, strict=True)
        ]
        needed, width = ~allowance.determined[rows, None], allowance.width[rows, None]
        weights = [weight * needed for weight in weights[: 1 + ("mixing" in self.column)]]
        centres = [zero] * len(weights)
        for centre, spread in (t.METAL_ASYMMETRY, t.METAL_TAIL) if self.asymmetric else ():
            centres.append(zero + centre * self._asymmetry_share)
            weights.append(metal.to(zero) / (spread * self._asymmetry_share))
        if self._may_be_graphite:
            centres.append(zero - math.log(t.GRAPHITE_WIDTH[0] / abs(self.frame.scale)))
            weights.append(metal.to(zero) / t.GRAPHITE_WIDTH[1])
        pairs = len(_neighbours(list(range(lines.shape[1]))))
        steepness = (1 / (t.APART_SPREAD * width)).to(zero).expand(-1, pairs)
        return [*centres, torch.zeros_like(steepness)], [*weights, steepness]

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
