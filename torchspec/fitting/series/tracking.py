"""Fitting a series' components to each spectrum. What happens to a spectrum depends on it alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspec.backends.problems import Bounds
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.thresholds import RANKING
from torchspec.fitting.series import noise, scans, undetermined
from torchspec.fitting.series.examples import Examples
from torchspec.fitting.series.parameters import PinnedFamily, noise_variance, pin
from torchspec.fitting.series.series_model import SeriesModel
from torchspec.likelihood.chunk import Chunk
from torchspec.nn.backgrounds import Shirley
from torchspec.optim.problem import Limits


@dataclass
class Tracked:
    """Fits near their optimum, under their settled noise."""

    family: PinnedFamily
    candidates: Candidates
    bounds: Bounds
    held: Tensor  # (B, P): at the series' values, since the spectrum does not determine them
    shift_variance: Tensor  # (B,): of the common shift that held positions follow

    @property
    def parameters(self) -> Tensor:
        return self.family.untie(self.candidates.entries[self.family.parameter_map.count].parameters)


class Tracker:
    def __init__(self, series: SeriesModel) -> None:
        self.series, self.parameter_map = series, series.parameter_map
        self.examples, self.final = Examples(series), series.held()
        self.shifting, self.movers = series.shifting, series.movers
        self.steady = self.shifting & ~self.movers
        self.rigid = PinnedFamily(self.parameter_map, self.steady, series.values)
        self.widths = self.parameter_map.widths(series.values)
        # Lines of like width that keep their order in every example must keep it everywhere.
        places, ratio = self.parameter_map.positions, self.widths / self.widths[:, None]
        below = (series.examples[:, :, None] < series.examples[:, None]).all(0)
        self.ordered = below & places & places[:, None] & (ratio < 2) & (ratio > 0.5)

    def _near(self, bounds: Bounds, start: Tensor, own: Tensor) -> Bounds:
        """Keeps the positions `own` within reach of `start`, and from passing their neighbours."""
        lower, upper = start - 1.5 * self.widths, start + 1.5 * self.widths
        for left, right in self.ordered.nonzero().tolist():
            middle = (start[:, left] + start[:, right]) / 2
            upper[:, left] = upper[:, left].minimum(middle.maximum(start[:, left]))
            lower[:, right] = lower[:, right].maximum(middle.minimum(start[:, right]))
        return torch.where(own, lower.clamp(*bounds), bounds[0]), torch.where(
            own, upper.clamp(*bounds), bounds[1]
        )

    def _place(self, chunk: Chunk, rows: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """The fit and its deviance with the shapes of `start`, and the steady lines moving as one."""
        lower, upper = self.parameter_map.bounds(chunk)
        if self.rigid.leader is not None:
            shift = (start - self.series.values)[:, self.steady].mean(-1, keepdim=True)
            start = torch.where(self.steady, self.series.values + shift, start)
        bounds = pin((lower[rows], upper[rows]), self.parameter_map.of_shape & ~self.shifting, start)
        found = self.rigid.solve(chunk, rows, start, self._near(bounds, start, self.movers), RANKING)
        return found.parameters, chunk.deviance(rows, found.cost)

    def _locate(self, chunk: Chunk) -> Tensor:
        rows = torch.arange(len(chunk))
        (start, explained), *shifted = self.examples.starts(chunk)
        best, deviance = self._place(chunk, rows, start)

        def consider(start: Tensor, promising: Tensor) -> None:
            far = ((start - best).abs() > self.widths / 3)[:, self.shifting].any(-1)
            some = rows[far & promising]
            if len(some):
                found, new = self._place(chunk, some, start[some])
                # Correlated noise and misfit both make gains look larger than they are.
                better = new < deviance[some] - thresholds.ELSEWHERE * self._redundancy(chunk, some, found)
                best[some[better]], deviance[some[better]] = found[better], new[better]

        for start, more in shifted:
            consider(start, more > explained)
        for index in self.movers.nonzero()[:, 0].tolist():
            start = scans.relocate(self.parameter_map, chunk, best, self.series.values, index)
            kept = ~(self.ordered & (start[:, :, None] > start[:, None])).flatten(1).any(-1)
            consider(start, kept)
        return best

    def _redundancy(self, chunk: Chunk, rows: Tensor, parameters: Tensor) -> Tensor:
        """About how many neighbouring residuals say the same thing."""
        residual = chunk.y[rows] - self.parameter_map.model(chunk.x, parameters.to(chunk.y))
        residual = residual if chunk.valid is None else residual * chunk.valid[rows]
        correlation = (residual[:, 1:] * residual[:, :-1]).sum(-1) / residual.square().sum(-1)
        correlation = correlation.nan_to_num(0.0).clamp(0, 0.9).double()
        return (1 + correlation) / (1 - correlation)

    def _common_shift(self, parameters: Tensor, precision: Tensor, visible: Tensor) -> tuple[Tensor, Tensor]:
        """Each spectrum's shift and its variance, from the lines that it shows and the series' spread."""
        series, away = self.series, parameters - self.series.values
        variance = series.spread.square() + 1 / precision.diagonal(dim1=1, dim2=2).clamp(min=1e-30)
        weights = (self.movers & visible) / variance
        if self.rigid.leader is not None:
            # Amplitudes hardly correlate with a shift of all lines, so its own curvature will do.
            steady = self.steady.double()
            curvature = (precision @ steady @ steady).clamp(min=1e-30)
            seen = curvature * (undetermined.POSITION_ERROR * self.widths[self.steady].max()).square() > 1
            own = precision.diagonal(dim1=1, dim2=2) * steady
            scatter = (own * series.spread).square().sum(-1) / own.sum(-1).square().clamp(min=1e-60)
            weights[:, self.rigid.leader] = seen / (1 / curvature + scatter)
        total, moment = weights.sum(-1), (weights * away).sum(-1)
        prior = max(series.shift_spread, 1e-9) ** 2
        surprise = (moment / total).square() > thresholds.VISIBLE**2 * (prior + 1 / total)
        total = torch.where(surprise, total, total + 1 / prior)
        return moment / total, 1 / total

    def _release(self, chunk: Chunk, placed: Tensor) -> Tracked:
        """Frees what each spectrum determines, and holds the rest at the series' values."""
        parameter_map, series = self.parameter_map, self.series
        rows, bounds = torch.arange(len(chunk)), parameter_map.bounds(chunk)
        at = parameter_map.untied.solve(chunk, rows, placed, (placed, placed), Limits(0))
        precision = at.normal.double().nan_to_num(0.0) / noise_variance(chunk, at.cost)[:, None, None]
        visible = parameter_map.visible(placed, precision)
        if isinstance(parameter_map.model.background, Shirley):
            # A step follows the peaks however small they are, so without any it would be drawn by noise.
            blank = torch.zeros_like(visible)
            blank[:, -1] = ~visible.any(-1)
            bounds = pin(bounds, blank, torch.zeros_like(placed))
        shift, shift_variance = self._common_shift(placed, precision, visible)
        usual = series.values + shift[:, None] * self.shifting

        lost, matrix = self.movers & ~visible, self.final.matrix
        free = (bounds[0] < bounds[1]) & ~series.common & ~self.final.followers & ~lost
        held = undetermined.undetermined(series, placed, matrix.T @ precision @ matrix, free, visible) | lost
        held = held.double() @ matrix.T > 0
        start = torch.where(held | series.common, usual, placed)
        if not series.splitting:
            bounds = self._near(bounds, start, self.shifting)
        bounds = pin(bounds, held | series.common, start)
        return Tracked(
            self.final, self.final.candidates(chunk, start, bounds, Limits()), bounds, held, shift_variance
        )

    def track(self, chunk: Chunk, settle: bool = True) -> Tracked:
        noise.begin(self.parameter_map.plan, chunk, self.parameter_map.form.exact)
        placed = self._locate(chunk)
        tracked = self._release(chunk, placed)
        if settle and noise.is_estimated(self.parameter_map.plan):
            # What a spectrum determines depends on its noise, which only a fit shows.
            noise.settle(self.parameter_map, tracked.candidates)
            tracked = self._release(chunk, self._place(chunk, tracked.candidates.rows, placed)[0])
        return tracked
