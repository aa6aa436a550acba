"""The search for a series' components, on a sample of its spectra."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchspec.fitting.pipeline import ESTIMATED_NOISES
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import proposals, thresholds
from torchspec.fitting.search.loop import until_idle
from torchspec.fitting.search.rules import objections
from torchspec.fitting.search.thresholds import RANKING
from torchspec.fitting.series import scans
from torchspec.fitting.series.parameters import ParameterMap, PinnedFamily, noise_variance, pin
from torchspec.fitting.series.pooling import Pool
from torchspec.fitting.series.sample import estimate_noise
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH

# Steps that every candidate gets, and that the most promising ones get in all.
_GLANCE, _STUDY, _STUDIED = 5, 30, 2
# The least gain in the criterion that is worth a move, and that takes a line elsewhere in one spectrum.
_WORTHWHILE, _ELSEWHERE = 2.0, 15.0


def _is_alike(pool: Pool, count: int, start: Tensor) -> bool:
    """Whether `start` has its lines where `pool` has, in every spectrum."""
    if pool.parameter_map.count != count or count == 0:
        return pool.parameter_map.count == count
    own, new = (pool.parameter_map.peaks(values)[..., 1:] for values in (pool.parameters, start))
    if pool.parameter_map.plan.fixed is None:
        own, new = (lines[:, lines[..., 0].mean(0).argsort()] for lines in (own, new))
    return bool(((own - new).abs() < 0.4 * own[..., 1:]).all())


class Discovery:
    """Improves `best` by one move at a time, until none is worthwhile."""

    def __init__(self, plan: Plan, chunk: Chunk) -> None:
        self.plan, self.chunk = plan, chunk
        self.rows = torch.arange(len(chunk), device=plan.device)
        room = (int(chunk.n.min()) // 2 - plan.family.n_coefficients) // plan.lines.line_size
        self.most = max(min(plan.max_peaks, room), 1)
        self.best: Pool

    def pool(self, count: int, start: Tensor, background_kind: int | None = None) -> Pool:
        backgrounds = self.plan.family.backgrounds
        background_kind = (
            self.best.parameter_map.background_kind if background_kind is None else background_kind
        )
        if count == 0 and background_kind in backgrounds.needs_peaks:
            background_kind = backgrounds.first_alone
        return Pool(ParameterMap(self.plan, count, background_kind), self.chunk, start)

    def begin(self, seeds: Iterable[tuple[int, Tensor]]) -> None:
        """From the best of `seeds`, each a count and the parameters (P,) of one spectrum."""
        plan, pools = self.plan, list[Pool]()
        # On a stiffer background, broad false lines would take root before it could bend.
        background_kind = int(
            (plan.family.backgrounds.lower < plan.family.backgrounds.upper).sum(-1).argmax()
        )
        for count, values in seeds:
            parameter_map = ParameterMap(plan, count, background_kind)
            if plan.fixed is not None and count:
                # The caller's values say which line is which. A fit to a shifted spectrum may not.
                given = (
                    plan.fixed.start.reshape(-1, parameter_map.n_peak_parameters).to(values).median(0).values
                )
                stated = given.isfinite() & parameter_map.of_shape[: len(given)]
                values[: len(given)] = torch.where(stated, given, values[: len(given)])
            for start in self._placings(parameter_map, values):
                if not any(_is_alike(pool, count, start) for pool in pools):
                    pools.append(self.pool(count, start, background_kind).run(3))
        self.best = min(pools, key=lambda pool: pool.score)
        others = [pool for pool in pools if pool is not self.best]
        self.settle_noise()
        self._try([self.pool(pool.parameter_map.count, pool.parameters, background_kind) for pool in others])

    def _fit_amplitudes(
        self, parameter_map: ParameterMap, start: Tensor, also: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each spectrum's fit and deviance with the lines' shapes held, but for parameter `also`."""
        held = parameter_map.of_shape.clone()
        if also is not None:
            held[also] = False
        found = PinnedFamily(parameter_map).solve(
            self.chunk, self.rows, start, pin(parameter_map.bounds(self.chunk), held, start), RANKING
        )
        return found.parameters, self.chunk.deviance(self.rows, found.cost)

    def settle_noise(self) -> None:
        if self.plan.noise in ESTIMATED_NOISES:
            estimate_noise(self.best.parameter_map, self.chunk, self.best.parameters)
            self.best = self.pool(self.best.parameter_map.count, self.best.parameters)
        self.best.run(_STUDY)

    @staticmethod
    def _leaders(pools: list[Pool]) -> list[Pool]:
        return sorted(pools, key=lambda pool: pool.score)[:_STUDIED]

    def _lines(self, pool: Pool) -> tuple[Tensor, Tensor]:
        """The lines (B, K, M) and the background's coefficients."""
        parameter_map = pool.parameter_map
        return self.plan.lines.lines(parameter_map.count, pool.parameters), pool.parameters[
            :, parameter_map.n_peak_parameters :
        ]

    def _is_sound(self, pool: Pool) -> bool:
        """Whether pruning keeps every line, taken at its tallest, with the noise of all spectra pooled."""
        if self.plan.count is not None or pool.parameter_map.count == 0:
            return True
        lines = self.plan.lines.lines(pool.parameter_map.count, pool.values[None]).clone()
        lines[0, :, AMPLITUDE] = self._lines(pool)[0][..., AMPLITUDE].amax(0)
        typical = pool.state.cost.argsort()[len(self.rows) // 2, None]
        cost = pool.state.cost[typical] / len(self.rows)
        sound = (
            objections(self.plan.lines, self.chunk, typical, lines.to(self.chunk.y), cost.to(self.chunk.y))
            == 0
        )
        if len(self.plan.lines.backgrounds.names) > 1:
            height, position, width = lines[0, :, :3].unbind(-1)
            # A faint line with its top at the window's edge is a bend in the background.
            sound &= (position.abs() + width / 8 < 1) | (height > 0.2 * height.max())
        return bool(sound.all())

    def _try(self, pools: list[Pool], forced: bool = False) -> bool:
        """Makes the best of `pools` the best fit, if it is better or the move is `forced`."""
        rival = math.inf if forced else self.best.score
        pools = [pool.run(_GLANCE, rival) for pool in pools]
        sound = [pool for pool in pools if self._is_sound(pool)]
        studied = [pool.run(_STUDY, rival) for pool in self._leaders(sound or (pools if forced else []))]
        fewer = [pool for pool in studied if pool.parameter_map.count < self.best.parameter_map.count]
        studied = [pool for pool in studied if self._is_sound(pool)] or (fewer if forced else [])
        winner = min(studied, key=lambda pool: pool.score, default=None)
        if winner is None or not (forced or winner.score < self.best.score - _WORTHWHILE):
            return False
        self.best = winner
        return True

    def _with_lines(self, proposed: Tensor, background_kind: int | None = None) -> list[Pool]:
        """A fit for each of the candidates (B, C, K, M)."""
        coefficients = self._lines(self.best)[1]
        starts = (torch.cat([lines.flatten(1), coefficients], -1) for lines in proposed.unbind(1))
        return [self.pool(proposed.shape[2], start, background_kind) for start in starts]

    def _new_lines(self) -> Tensor:
        """Lines (B, C, M) at the residual's bumps: in the aligned sum, and in the worst spectrum."""
        best, chunk, x = self.best, self.chunk, self.plan.x
        residual = chunk.y.double() - best.parameter_map.model(x, best.parameters)
        weight = torch.ones_like(residual) if chunk.noise.weight is None else chunk.noise.weight.double()
        precision = weight.square() / noise_variance(chunk, best.state.cost)[:, None]
        places = x + best.shift[:, None]
        points = torch.searchsorted((x[1:] + x[:-1]) / 2, places)
        masses = precision.gather(1, points) * ((places >= x[0]) & (places <= x[-1]))
        total = masses.sum(0, keepdim=True).clamp(min=1e-30)
        pooled = (residual.gather(1, points) * masses).sum(0, keepdim=True) / total
        narrowest = thresholds.BUMP_LENGTHS * chunk.noise.correlation_length()
        together = proposals.find_bumps(
            x, pooled, (total / total.mean()).sqrt(), narrowest.median()[None], 2
        )[0]
        alone = proposals.find_bumps(x, residual * (weight > 0), weight, narrowest, 1)[:, 0]
        worst = (alone[:, AMPLITUDE].square() * alone[:, WIDTH] * precision.mean(-1)).argmax()
        alone[:, POSITION] -= best.shift
        bumps = torch.cat([together, alone[worst, None]]).repeat(len(chunk), 1, 1)
        bumps[..., POSITION] += best.shift[:, None]
        return self.plan.lines.new_lines(bumps)

    def grow(self) -> bool:
        count, lines = self.best.parameter_map.count, self._lines(self.best)[0]
        if self.plan.count is not None or count >= self.most:
            return False
        background_kind = (
            self.best.parameter_map.background_kind if count else self.plan.family.backgrounds.first
        )
        added, coefficients = proposals.add(lines, self._new_lines()), self._lines(self.best)[1]
        # A new line may be in a few spectra only, so each gives it its own height first.
        parameter_map, proposed = ParameterMap(self.plan, count + 1, background_kind), []
        for start in added.unbind(1):
            fitted = self._fit_amplitudes(parameter_map, torch.cat([start.flatten(1), coefficients], -1))[0]
            proposed.append(self.plan.lines.lines(count + 1, fitted)[:, None])
        for line in (lines[..., AMPLITUDE] * lines[..., WIDTH]).mean(0).argsort(descending=True)[:4].tolist():
            halves = lines[:, line, None].repeat(1, 2, 1)
            halves[..., POSITION] += halves[..., WIDTH] * lines.new_tensor([-0.2, 0.2])
            halves[..., AMPLITUDE] *= 0.6
            halves[..., WIDTH] *= 0.8
            proposed.append(torch.cat([lines[:, :line], halves, lines[:, line + 1 :]], 1)[:, None])
        grown = self._try(self._with_lines(torch.cat(proposed, 1), background_kind))
        if grown:
            self.settle_noise()
        return grown

    def _fewer_lines(self) -> Tensor:
        """Candidates (B, C, K - 1, M): without a weak line, or with a close pair merged."""
        lines = self._lines(self.best)[0]
        lines = lines[:, lines[..., POSITION].mean(0).argsort()]
        typical = lines.mean(0)
        weakest = (typical[:, AMPLITUDE] * typical[:, WIDTH].sqrt()).argsort()[:3].tolist()
        found = [torch.cat([lines[:, :line], lines[:, line + 1 :]], 1) for line in weakest]
        closeness = typical[:, POSITION].diff() / (typical[1:, WIDTH] + typical[:-1, WIDTH])
        for line in closeness.argsort()[:3].tolist():
            merged = proposals.merge(lines[:, line : line + 2].contiguous())[:, 0]
            found.append(torch.cat([lines[:, :line], merged, lines[:, line + 2 :]], 1))
        return torch.stack(found, 1)

    def shrink(self) -> bool:
        if self.plan.count is not None or self.best.parameter_map.count == 0:
            return False
        return self._try(self._with_lines(self._fewer_lines()), forced=not self._is_sound(self.best))

    def _relocate(self, parameter_map: ParameterMap, start: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The fit from `start` and its deviance, with single lines moved far where that helps most."""
        start, deviance = self._fit_amplitudes(parameter_map, start)
        lower, upper = parameter_map.bounds(self.chunk)
        movable, reach = (
            (parameter_map.positions & (lower < upper)[0]).nonzero()[:, 0].tolist(),
            parameter_map.widths(values) / 2,
        )
        for _ in movable:
            best, lowest = start, deviance - _ELSEWHERE
            for index in movable:
                trial = scans.relocate(parameter_map, self.chunk, start, values, index)
                trial, new = self._fit_amplitudes(parameter_map, trial, also=index)
                better = (new < lowest) & ((trial - start)[:, index].abs() > reach[index] / 2)
                best, lowest = torch.where(better[:, None], trial, best), torch.where(better, new, lowest)
            moved = (best != start).any(-1)
            if not bool(moved.any()):
                break
            start, deviance = best, torch.where(moved, lowest, deviance)
        return start, deviance

    def _placings(self, parameter_map: ParameterMap, values: Tensor) -> list[Tensor]:
        """Starts with the lines of `values` shifted together and, if that fits better, moved one by one."""
        aligned, deviance = self._fit_amplitudes(
            parameter_map, scans.align(parameter_map, self.chunk, values)
        )
        if not parameter_map.model.shapes:
            return [aligned]
        unshifted = torch.where(parameter_map.positions, values, aligned)
        apart, own = self._relocate(parameter_map, unshifted, values)
        return [aligned, apart] if float((deviance - own).mean()) > _WORTHWHILE else [aligned]

    def follow(self) -> bool:
        """Looks for the lines elsewhere in each spectrum, and for labels that have changed places."""
        best, parameter_map = self.best, self.best.parameter_map
        if not parameter_map.model.shapes:
            return False
        starts = [
            *self._placings(parameter_map, best.values),
            self._relocate(parameter_map, best.parameters, best.values)[0],
        ]
        if self.plan.fixed is None:
            lines, coefficients = self._lines(best)
            order = lines[..., POSITION].argsort(-1)[:, lines[..., POSITION].mean(0).argsort().argsort()]
            starts.append(torch.cat([lines[self.rows[:, None], order].flatten(1), coefficients], -1))
        reach = parameter_map.widths(best.values) / 2
        moved = [
            start
            for start in starts
            if bool(((start - best.parameters).abs() > reach)[:, parameter_map.positions].any())
        ]
        return self._try([self.pool(parameter_map.count, start) for start in moved])

    def reground(self) -> bool:
        parameter_map, backgrounds = self.best.parameter_map, self.plan.family.backgrounds
        others = [v for v in range(len(backgrounds.names)) if v != parameter_map.background_kind]
        others = [v for v in others if parameter_map.count or v not in backgrounds.needs_peaks]
        return self._try(
            [
                self.pool(parameter_map.count, self.best.parameters, background_kind)
                for background_kind in others
            ]
        )

    def _explore(self) -> bool:
        """Changes the lines until no move helps. Returns whether any did."""
        first = self.best
        until_idle([self.follow, self.shrink, self.grow])
        return self.best is not first

    def run(self) -> Pool:
        self._explore()
        backgrounds = self.plan.family.backgrounds
        terms = (backgrounds.lower < backgrounds.upper).sum(-1)
        # A background that still bends may be standing in for a line.
        if (
            self.reground()
            and terms[self.best.parameter_map.background_kind] > terms[backgrounds.first]
            and self._explore()
        ):
            self.reground()
        return self.best.run(_STUDY)
