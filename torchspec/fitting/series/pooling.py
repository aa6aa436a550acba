"""A joint fit in which every parameter scatters about a value of the series.

A spectrum's parameter is the series' value, plus the spectrum's common shift if it is a position, plus a
Gaussian deviation. Each deviation's size, its spread, is estimated by MacKay's rule. A parameter that does
not vary thus costs one number for the whole series, and the evidence of all spectra adds up.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.search import thresholds
from torchspec.fitting.series import repeats
from torchspec.fitting.series.parameters import Mapped, ParameterMap, noise_variance, problems_of
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import EXTRA
from torchspec.nn.priors import Beliefs
from torchspec.optim import shared

_RIDGE = 1e-6
# A variance never falls below this share of what one spectrum can resolve, nor faster than by this factor.
_LEAST_VARIANCE, _FASTEST_FALL = 1e-3, 0.1


@dataclass
class Summary:
    """On the working scales, for the model's P free parameters."""

    values: Tensor  # (P,)
    covariance: Tensor  # (P, P), of `values`
    spread: Tensor  # (P,)
    shift_spread: float


class Pool:
    """From `start` (B, P). The unknowns are a row's parameters and shift, then the series' values."""

    def __init__(self, parameter_map: ParameterMap, chunk: Chunk, start: Tensor) -> None:
        self.parameter_map, self.chunk, self.size = parameter_map, chunk, start.shape[1]
        lower, upper = parameter_map.bounds(chunk)
        start, size = start.double().clamp(lower, upper), self.size
        free = (lower < upper).any(0)
        start = torch.where(parameter_map.of_level, start.mean(0), start)
        moving = parameter_map.positions & free
        self.free = torch.cat([free, moving.any()[None]])
        open_ended = torch.where(torch.cat([self.free[-1:], free]), math.inf, 0.0).expand(len(chunk), -1)
        self.bounds = torch.cat([lower, -open_ended], -1), torch.cat([upper, open_ended], -1)

        identity = torch.eye(2 * size + 1, dtype=torch.float64)
        beliefs, self.surcharge = self._pose(start)
        self.problem = Mapped(problems_of(parameter_map.model, chunk, beliefs), identity[:size])
        # The deviations and the shift are `self.deviations` times the unknowns.
        self.deviations = identity[: size + 1].clone()
        self.deviations[:size] -= identity[size + 1 :] + moving[:, None] * identity[size]

        values = start.mean(0)
        centred = start - values
        steadiest = centred.square().mean(0).masked_fill(~moving, math.inf).argmin()
        unknowns = torch.cat([start, centred[:, steadiest, None], values.expand_as(start)], -1)
        self.state = shared.init(self.problem, unknowns, self.bounds)
        self.weight = 1 / noise_variance(chunk, self.state.cost)
        self.variance = (self.state.parameters @ self.deviations.T).square().mean(0) + 4 * self._resolution()
        self.variance = self._confined(self.variance)
        self.progress, self.steadiness = math.inf, start.new_ones(parameter_map.count)
        self.score, self.settled = math.inf, not bool(self.state.normal.isfinite().all())

    def _pose(self, start: Tensor) -> tuple[Beliefs | None, float]:
        """The priors, and what the lines' kinds and the background cost beyond the series' own values.

        The lines' priors count once, and again in each spectrum as far as its evidence is the allowance's.
        """
        parameter_map, chunk, family = self.parameter_map, self.chunk, self.parameter_map.family
        rows, kind = torch.arange(len(chunk)), parameter_map.form.background_kind
        typical = start.mean(0).to(chunk.y).expand(len(chunk), -1)
        posed = family.pose(parameter_map.count, chunk, rows, typical, torch.full_like(rows, kind))
        share, backgrounds = repeats.times_paid(chunk), family.backgrounds
        beliefs, at_top = posed.attempts.beliefs, share.amax(-1)
        if beliefs is not None and (priors := parameter_map.model.priors) is not None:
            of_lines = start.new_tensor(
                [row.terms[0][0] < parameter_map.n_peak_parameters for row in priors.rows]
            )
            strength = torch.where(of_lines > 0, (at_top[:, None] + 1 / len(chunk)).sqrt(), 1.0)
            # Lines may cross, and a series can tell apart what one spectrum cannot.
            strength = strength * share.new_tensor([row.name != "apart" for row in priors.rows])
            beliefs = beliefs._replace(weight=beliefs.weight * strength)
        extra = float(backgrounds.extra_parameters[kind])
        terms, of_kinds = extra + float((backgrounds.lower < backgrounds.upper)[kind].sum()), 0.0
        if parameter_map.plan.levels is not None:
            of_kinds = (
                float(posed.n_parameters[0])
                - terms
                - parameter_map.count * parameter_map.open_lines.line_price
            )
        again = chunk.n.log() * (of_kinds * at_top + terms * share.mean(-1))
        return beliefs, self._price_of_number * (extra + of_kinds) + float(again.sum())

    @property
    def _price_of_number(self) -> float:
        return (
            math.log(float(self.chunk.n.sum()))
            if self.parameter_map.plan.settings.criterion == "bic"
            else 4.0
        )

    @property
    def parameters(self) -> Tensor:
        return self.state.parameters[:, : self.size]

    @property
    def shift(self) -> Tensor:
        return self.state.parameters[:, self.size]

    @property
    def values(self) -> Tensor:
        series = self.state.parameters[0, self.size + 1 :]
        return torch.where(self.free[:-1], series, self.parameters.mean(0))

    def _resolution(self) -> Tensor:
        """The variance of each parameter, and of the shift, in a typical spectrum with all else known."""
        precision = (self.state.normal.diagonal(dim1=1, dim2=2)[:, : self.size] * self.weight[:, None]).mean(
            0
        )
        widths = self.parameter_map.widths(self.parameters.mean(0))
        loosest = torch.where(self.parameter_map.slots >= EXTRA, 0.1, 0.1 * widths).square()
        variance = 1 / precision.clamp(min=1e-30)
        variance = torch.where(self.parameter_map.of_shape, torch.minimum(variance, loosest), variance)
        return torch.cat([variance, variance.masked_fill(~self.parameter_map.positions, 1.0).amin()[None]])

    def _confined(self, variance: Tensor) -> Tensor:
        """A level's own parameters do not scatter."""
        of_level = pad(self.parameter_map.of_level, (0, 1))
        return torch.where(of_level, _LEAST_VARIANCE * self._resolution(), variance).where(self.free, 1.0)

    def _penalty(self) -> Tensor:
        return self.deviations.T @ (self.deviations * (self.free / self.variance)[:, None])

    def _posterior_precision(self) -> Tensor:
        normal = self.state.normal * self.weight[:, None, None]
        normal.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE)
        return normal + self._penalty()

    def _charge_for_repeats(self, factor: Tensor) -> float:
        """`factor` is that of the precision of each spectrum's own unknowns."""
        parameter_map, chunk = self.parameter_map, self.chunk
        if parameter_map.plan.count is not None or parameter_map.count == 0:
            return 0.0
        if chunk.allowance is None:
            return float(repeats.charge_for_free_peaks(parameter_map, chunk, self.parameters, self.weight))
        precision = self.state.normal.diagonal(dim1=1, dim2=2)[:, : self.size] * self.weight[:, None]
        identity = torch.eye(self.size + 1, self.size).to(factor)
        variance = torch.linalg.solve_triangular(factor, identity, upper=False).square().sum(1)
        price, self.steadiness = repeats.suspect_lines(
            parameter_map, chunk, self.parameters, precision, variance
        )
        return float(price @ self.steadiness)

    def _learn(self) -> None:
        """Scores the fit by its marginal likelihood, and updates the noise levels and the spreads."""
        own, chunk = self.size + 1, self.chunk
        self.weight = 1 / noise_variance(chunk, self.state.cost)
        precision = shared.restrict(self._posterior_precision()[:, :own, :own], self.free)
        factor, failed = torch.linalg.cholesky_ex(precision)
        local = self.deviations[:, :own] * self.free
        doubt = torch.linalg.solve_triangular(factor, local.T, upper=False).square().sum(1)
        deviations = self.state.parameters @ self.deviations.T
        deviance = chunk.deviance(torch.arange(len(chunk)), self.state.cost).sum()
        prior = (deviations.square() / self.variance + self.variance.log())[:, self.free].sum()
        volume = 2 * factor.diagonal(dim1=1, dim2=2).log().sum()
        price = self._price_of_number * self.free[:-1].sum() + self.surcharge
        score = float(deviance + prior + volume + price) + self._charge_for_repeats(factor)
        if bool(failed.any()) or not math.isfinite(score):
            self.score, self.settled = math.inf, True
            return
        self.progress, self.score = abs(score - self.score) + abs(self.state.promised), score
        self.settled = self.progress < 0.5
        if self.state.accepted:
            # Where a line is not seen, its place and shape follow the noise, and say nothing of their spread.
            precision = self.state.normal[:, : self.size, : self.size] * self.weight[:, None, None]
            seen = self.parameter_map.visible(self.parameters, precision) | ~self.parameter_map.of_shape
            seen = pad(seen, (0, 1), value=True)
            determined = ((1 - doubt / self.variance) * seen).clamp(min=1e-9).sum(0)
            own_mean = (deviations * seen).sum(0) / seen.sum(0).clamp(min=1) * ~seen.all(0)
            squares = ((deviations - own_mean).square() * seen).sum(0)
            least = torch.maximum(_FASTEST_FALL * self.variance, _LEAST_VARIANCE * self._resolution())
            self.variance = self._confined(torch.maximum(squares / determined, least))

    def run(self, steps: int, rival: float = math.inf) -> "Pool":
        """Takes up to `steps`, while there is hope of a score below `rival`."""
        for _ in range(steps):
            if self.settled or self.score - thresholds.HOPE * self.progress > rival:
                break
            arguments = (self.bounds, self.size + 1, self.weight, self._penalty())
            self.state = shared.step(self.problem, self.state, *arguments)
            self._learn()
        return self

    def summary(self) -> Summary:
        free, parameter_map = self.free[:-1], self.parameter_map
        precision = self._posterior_precision()
        reduced, response = shared.eliminate(
            precision, self.state.gradient, self.free.expand(len(self.chunk), -1)
        )
        # A line that is nowhere present is known no better than to its own size.
        size = torch.where(parameter_map.slots >= EXTRA, 0.5, parameter_map.widths(self.values))
        vague = torch.where(parameter_map.of_shape, size.pow(-2), 1e-12 * reduced.normal.diagonal())
        covariance = torch.linalg.inv_ex(shared.restrict(reduced.normal + torch.diag(vague), free))[0]
        # Positions are meant at the sample's mean shift, which takes the shifts' scatter out of their errors.
        moving = (parameter_map.positions & free).double()
        centring = torch.eye(self.size).to(moving) - moving[:, None] * response[:, -1, :-1].mean(0)
        covariance = centring @ covariance @ centring.T
        spread = self.variance.sqrt() * self.free
        values = self.values.clamp(
            self.bounds[0][:, : self.size].amin(0), self.bounds[1][:, : self.size].amax(0)
        )
        return Summary(
            values, covariance.nan_to_num(0.0) * free * free[:, None], spread[:-1], float(spread[-1])
        )
