"""What each free parameter of a series' model stands for, and the model with some of them held."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.backends.problems import Attempts, Bounds, Problems, Solved
from torchspec.chemistry.levels import Level
from torchspec.fitting.families.background_priors import background_beliefs
from torchspec.fitting.families.base import Family
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.families.state_posing import KINDS
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.likelihood.chunk import Chunk
from torchspec.model.compiler import FURTHER, Compiled
from torchspec.model.description import AMPLITUDE, EXTRA, POSITION, WIDTH
from torchspec.nn.links import Links, Tie
from torchspec.nn.model import SpectrumModel
from torchspec.nn.priors import Beliefs, Priors
from torchspec.optim.problem import Limits


class Form(NamedTuple):
    """What the search for a series' components chooses, apart from their numbers."""

    n_lines: int
    background_kind: int
    level: Level | None = None
    exact: bool = False  # the model describes the series within its noise, so the allowance is waived


def open_lines(plan: Plan, level: Level | None) -> OpenFamily:
    """The family of bands, of states, or of free peaks, whichever the plan searches for."""
    return plan.bands or (plan.lines if plan.levels is None else plan.levels.family(level))


class ParameterMap:
    """The plan's model in one `form`. Masks are (P,). Chemical states take their kinds from `like` (P,)."""

    def __init__(self, plan: Plan, form: Form, like: Tensor | None = None) -> None:
        self.plan, self.form, self.count = plan, form, form.n_lines
        self.open_lines = open_lines(plan, form.level)
        self.family: Family = plan.fixed or self.open_lines
        compiled, coefficients = self.family.compiled(self.count), (0, self.family.n_coefficients)
        self.model = model = compiled.model
        self.solver = plan.solver.ranking
        self.ties = model.links.ties if model.links else tuple(Tie(slot) for slot in range(model.n_free))
        slots = compiled.slots
        self.n_peak_parameters = len(slots)
        self.slots = pad(slots, coefficients, value=-1)
        self.amplitudes, self.positions = self.slots == AMPLITUDE, self.slots == POSITION
        self.of_shape = self.slots > AMPLITUDE
        self.of_level = self.slots == FURTHER  # such as a doublet's splitting, which no spectrum changes
        self.firsts = slots.new_tensor(model.offsets[:-1])
        # The free parameter behind each peak's amplitude, position and width, (K, 3).
        sources = slots.new_tensor([tie.source for tie in self.ties])
        self.sources = sources[self.firsts[:, None] + torch.arange(EXTRA)]
        self.owners = pad(slots.new_tensor([peak for peak, _ in compiled.owners]), coefficients)
        self.unused, self._unused_values = self._left_unused(like)
        # Of the peaks' shapes and places, what neither the caller nor the lines' kinds have fixed.
        self.adjustable = pad(compiled.lower < compiled.upper, coefficients)
        self.adjustable &= self.of_shape & ~self.unused

    def _left_unused(self, like: Tensor | None) -> tuple[Tensor, Tensor]:
        """The parameters that the lines' kinds fix, and their values."""
        family, unused = self.family, torch.zeros_like(self.positions)[None]
        values = unused.double()
        if isinstance(family, StateFamily) and like is not None:
            lines, own = self.lines(like[None]), self.lines(unused)
            own[..., -len(KINDS) :], self.lines(values)[..., -len(KINDS) :] = True, lines[..., -len(KINDS) :]
            if family.asymmetric:
                for key in ("asymmetry", "tail"):
                    own[..., family.column[key]] = ~family.kinds(lines)[0]
        return unused[0], values[0]

    def lines(self, parameters: Tensor) -> Tensor:
        """A view (B, K, M) of `parameters` (B, P), unless the model is the caller's."""
        return self.open_lines.lines(self.count, parameters)

    def with_lines(self, parameters: Tensor, lines: Tensor) -> Tensor:
        """`parameters` (B, P) with `lines` (B, K', M) in place of their own."""
        return torch.cat([lines.flatten(1), parameters[:, self.count * self.open_lines.line_size :]], -1)

    def bounds(self, chunk: Chunk) -> Bounds:
        rows = torch.arange(len(chunk))
        background_kind = torch.full_like(rows, self.form.background_kind)
        bounds = self.family.bounds(self.count, chunk, rows, background_kind, torch.float64)
        return pin(bounds, self.unused, self._unused_values)

    def background_beliefs(self, chunk: Chunk, rows: Tensor) -> Beliefs | None:
        """The numbers of `background_priors` for those spectra."""
        if self.background_priors is None:
            return None
        count, kinds = len(self.background_priors.rows), torch.full_like(rows, self.form.background_kind)
        return background_beliefs(self.family.backgrounds, count, chunk, rows, kinds, chunk.y.dtype)

    @cached_property
    def background_priors(self) -> Priors | None:
        """The model's last priors. One spectrum needs no others, since the series' values stand for them."""
        rows = self.model.priors.rows if self.model.priors else ()
        own = [row for row in rows if row.terms[0][0] >= self.n_peak_parameters]
        return Priors(own, self.model.n_free) if own else None

    @cached_property
    def untied(self) -> "PinnedFamily":
        return PinnedFamily(self)

    def peaks(self, parameters: Tensor) -> Tensor:
        """Each peak's height, position and width, (..., K, 3)."""
        full = self.model.expand(self.plan.x, parameters)
        return full[..., self.firsts[:, None] + torch.arange(EXTRA)]

    def widths(self, parameters: Tensor) -> Tensor:
        """The width of the peak to which each parameter belongs, (..., P)."""
        if not self.model.shapes:
            return torch.ones_like(parameters)
        return self.peaks(parameters)[..., self.owners, WIDTH]

    def visible(self, parameters: Tensor, precision: Tensor) -> Tensor:
        """Whether each parameter's peak stands out of the noise, (B, P), from the curvature (B, P, P)."""
        if not self.model.shapes:
            return torch.zeros_like(parameters, dtype=torch.bool)
        signal = parameters * precision.diagonal(dim1=1, dim2=2).sqrt()
        return (signal[:, self.sources[self.owners, AMPLITUDE]] > thresholds.VISIBLE) & (self.slots >= 0)


class PinnedFamily(Family):
    """A model whose `tied` positions keep their distances in `values`, with bounds for each spectrum.

    The last tied position leads. The others keep their place among the parameters, but have no effect.
    """

    def __init__(
        self, parameter_map: ParameterMap, tied: Tensor | None = None, values: Tensor | None = None
    ) -> None:
        super().__init__(parameter_map.family.backgrounds)
        self.parameter_map, model = parameter_map, parameter_map.model
        links = model.links
        members = [] if tied is None else tied.nonzero()[:, 0].tolist()
        self.leader, followers = (members[-1] if members else None), members[:-1]
        # All parameters are `matrix @ own + distance`.
        self.matrix = torch.eye(len(parameter_map.slots), dtype=torch.float64)
        self.distance = torch.zeros_like(self.matrix[0])
        self.followers = torch.zeros_like(parameter_map.positions)
        if followers and values is not None:
            self.followers[followers] = True
            self.matrix[followers] = self.matrix[self.leader].clone()
            self.distance[followers] = values[followers] - values[self.leader]
            ties = [
                Tie(members[-1], tie.factor, tie.shift + tie.factor * float(self.distance[tie.source]))
                if tie.source in followers
                else tie
                for tie in parameter_map.ties
            ]
            links = Links(ties, *((links.rules, links.couplings) if links else ((), ())), model.n_free)
        self._model = SpectrumModel(model.shapes, model.background, links, parameter_map.background_priors)

    def model(self, count: int) -> SpectrumModel:
        return self._model

    def compiled(self, count: int) -> Compiled:
        return self.parameter_map.family.compiled(count)

    def doubtful_signal(self, count: int, x: Tensor, parameters: Tensor, peaks: Tensor) -> Tensor:
        return self.parameter_map.family.doubtful_signal(count, x, self.untie(parameters).to(peaks), peaks)

    def untie(self, parameters: Tensor) -> Tensor:
        return parameters.double() @ self.matrix.T + self.distance

    def tie_bounds(self, bounds: Bounds) -> Bounds:
        """The leader takes on its followers' bounds."""
        lower, upper = (bound.masked_fill(self.followers, 0.0) for bound in bounds)
        if self.leader is not None:
            group = self.matrix[:, self.leader] > 0
            lower[:, self.leader] = (bounds[0] - self.distance)[:, group].amax(-1)
            upper[:, self.leader] = (bounds[1] - self.distance)[:, group].amin(-1)
        return lower, torch.maximum(lower, upper)

    def solve(self, chunk: Chunk, rows: Tensor, start: Tensor, bounds: Bounds, limits: Limits) -> Solved:
        """With the normal matrix. The parameters come back untied, and all in float64."""
        lower, upper = (bound.to(chunk.y) for bound in self.tie_bounds(bounds))
        beliefs = self.parameter_map.background_beliefs(chunk, rows)
        arguments = (
            chunk.y,
            chunk.noise.solver_taps,
            Attempts(rows, start.to(chunk.y), lower, upper, beliefs),
        )
        found = self.parameter_map.solver.solve(self._model, *arguments, limits, True, chunk.noise.counts)
        found.parameters, found.cost = self.untie(found.parameters), found.cost.double()
        return found

    def candidates(self, chunk: Chunk, start: Tensor, bounds: Bounds, limits: Limits) -> Candidates:
        """Candidates with the fit from `start` as its one entry."""
        plan, count = self.parameter_map.plan, self.parameter_map.count
        self._index, self._bounds = chunk.index, self.tie_bounds(bounds)
        candidates = Candidates(self, chunk, self.parameter_map.solver, plan.settings.criterion, count)
        entry = candidates.entry(count)
        entry.parameters[:] = start.clamp(*self._bounds)
        entry.background_kind[:] = self.parameter_map.form.background_kind
        candidates.offer(
            count, candidates.rows, entry.parameters.clone(), entry.background_kind.clone(), limits
        )
        return candidates

    def bounds(
        self,
        count: int,
        chunk: Chunk,
        rows: Tensor,
        background_kind: Tensor,
        dtype: torch.dtype | None = None,
    ) -> Bounds:
        # `chunk` may be a selection of theirs.
        places, dtype = torch.searchsorted(self._index, chunk.index[rows]), dtype or chunk.y.dtype
        return self._bounds[0][places].to(dtype), self._bounds[1][places].to(dtype)


def pin(bounds: Bounds, where: Tensor, values: Tensor) -> Bounds:
    """`bounds`, closed on `values` (or as near as they allow) in the places `where`."""
    values = values.clamp(*bounds)
    return torch.where(where, values, bounds[0]), torch.where(where, values, bounds[1])


def noise_variance(chunk: Chunk, cost: Tensor, n_free: Tensor | float = 0.0) -> Tensor:
    """The variance of each spectrum's whitened noise: the caller's, or else from its `cost`."""
    cost = torch.maximum(cost.double(), chunk.least_cost())
    estimate = cost / (chunk.n - chunk.noise.silent - n_free).clamp(min=1)
    return torch.where(chunk.noise.variance.isnan(), estimate, chunk.noise.variance)


def problems_of(model: SpectrumModel, chunk: Chunk, beliefs: Beliefs | None) -> Problems:
    return Problems(model, chunk.x, chunk.y, chunk.noise.solver_taps, beliefs, chunk.noise.counts)


@dataclass(frozen=True)
class Mapped:
    """Problems in more parameters than the model's, which are `matrix` (P, T) times those."""

    problems: Problems
    matrix: Tensor

    def normal_equations(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = self.problems.normal_equations((parameters @ self.matrix.T).to(self.problems.y))
        cost, gradient, normal = (values.double() for values in found)
        return cost, gradient @ self.matrix, self.matrix.T @ normal @ self.matrix
