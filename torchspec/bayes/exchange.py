"""Replica exchange for one number of peaks: annealing, tuning, then sampling on a fixed ladder."""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspec.bayes.config import Schedule
from torchspec.bayes.free_energy import Tally, with_normalisation
from torchspec.bayes.sweep import Moves, Swept
from torchspec.bayes.sweepers import Sweeper, multiples
from torchspec.bayes.tuning import Rungs, Steps

_ANNEALING_SHARE, _ANNEALING_STAGES = 0.3, 8
_TUNING_ROUNDS = (1, 1, 2, 2, 4, 6)  # their relative lengths
_SEGMENTS = 8
_STUCK = 12.0  # about what a peak gains in entropy when it roams free
_REPLICA_SWEEPS = 6000  # of one run between tallies. It bounds the memory, and the wait for an interrupt.


@dataclass(frozen=True)
class Precision:
    """The inverse variance of the whitened noise, on the working scale. Tensors are (B, 1)."""

    value: Tensor  # known, or else a fit's estimate
    known: bool
    most: Tensor  # beyond this the residual is rounding


@dataclass
class Exchanged:
    tally: Tally
    rung: Tensor  # (B,): the one nearest to the noise's precision
    latent: Tensor  # (B, runs, draws, D), at that rung
    every_rung: Tensor | None  # (B, runs, draws, rungs, D), if asked for
    round_trips: Tensor  # (B,)
    newton_acceptance: Tensor  # (B,), at that rung

    def select(self, rows: Tensor) -> "Exchanged":
        tensors = {name: values[rows] for name, values in vars(self).items() if isinstance(values, Tensor)}
        return replace(self, tally=self.tally.select(rows), **tensors)


class Stopped(Exception):
    """Another thread has failed or been interrupted."""


def _parts(sweeps: range, weights: tuple[int, ...]) -> list[range]:
    edges = [
        sweeps.start + len(sweeps) * total // sum(weights) for total in (0, *itertools.accumulate(weights))
    ]
    return [range(first, stop) for first, stop in itertools.pairwise(edges) if stop > first]


class Exchange:
    def __init__(
        self,
        sweeper: Sweeper,
        schedule: Schedule,
        precision: Precision,
        ladder: Tensor | None,
        stop: threading.Event | None = None,
    ) -> None:
        """`ladder` (B, rungs) is the caller's, if there is one."""
        self.sweeper, self.target, self.schedule = sweeper, sweeper.target, schedule
        self.precision, self.stop, self.rungs = precision, stop, None
        costs = self.target.cost(sweeper.state.latent).flatten(1)
        self.first = 1 / costs.quantile(0.75, -1, keepdim=True).clamp(min=1e-30)
        if ladder is None:
            value = precision.value
            if not self.target.blocks and not precision.known:
                value = self._estimate(costs[:, :1])
            self.rungs = Rungs(self.first, value, self.target.n, schedule.replicas, precision.known)
            ladder = self.rungs.ladder
        self.ladder, self.rung = ladder, self._nearest(ladder, precision.value)

    @staticmethod
    def _nearest(ladder: Tensor, precision: Tensor) -> Tensor:
        return (ladder / precision).log().abs().argmin(-1)

    def _estimate(self, cost: Tensor) -> Tensor:
        """The precision at which the free energy is level, given the mean cost there."""
        return torch.minimum(self.target.n[:, None] / cost, self.precision.most)

    def _sweep(self, moves: Moves, sweeps: range, thinning: int) -> Iterator[Swept]:
        size = max(1, _REPLICA_SWEEPS // self.schedule.replicas)
        for first in range(0, len(sweeps), size):
            if self.stop is not None and self.stop.is_set():
                raise Stopped
            yield self.sweeper.run(moves, sweeps[first : first + size], thinning)

    def _round(self, steps: Steps, ladder: Tensor, sweeps: range) -> Tally:
        tally, accepted = Tally(ladder, self.schedule.runs), torch.zeros_like(ladder)
        for swept in self._sweep(steps.moves(ladder, self.sweeper.state.latent), sweeps, 2**62):
            tally.add(swept.costs)
            accepted += swept.newton_accepted.double().mean(1)
        if tries := multiples(sweeps, self.schedule.newton_every):
            steps.adapt(accepted / tries)
        return tally

    def _rescue(self, ladder: Tensor) -> None:
        """Gives the run's best state to replicas whose cost no equilibrium explains.

        They have cooled into a poor arrangement, which only a slow trip to the hot end would undo.
        """
        latent = self.sweeper.state.latent
        cost = self.target.cost(latent)
        lowest, index = cost.min(-1, keepdim=True)
        best = latent.gather(2, index[..., None].expand(-1, -1, -1, latent.shape[-1]))
        stuck = ladder[:, None] * (cost - lowest) / 2 > latent.shape[-1] + _STUCK
        latent.copy_(torch.where(stuck[..., None], best, latent))

    def _warm_up(self, start: Tensor | None) -> Moves:
        steps, warmup, precision = Steps(self.target, self.ladder), self.schedule.warmup, self.precision
        annealing = int(_ANNEALING_SHARE * warmup)
        # The cold rungs cool together, each on its own path.
        stages = _parts(range(annealing), (1,) * _ANNEALING_STAGES)
        for stage, sweeps in enumerate(stages, 1):
            coldest = self.first * (precision.value / self.first) ** (stage / len(stages))
            if stage == len(stages) and start is not None:
                last = self.sweeper.state.latent[:, :, -1]
                last.copy_(torch.where(start[:, None].isnan(), last, start[:, None]))
            ladder = torch.minimum(self.ladder, coldest)
            self._round(steps, ladder, sweeps)
            self._rescue(ladder)
        rounds = _parts(range(annealing, warmup), _TUNING_ROUNDS)
        for sweeps in rounds:
            tally = self._round(steps, self.ladder, sweeps)
            if sweeps != rounds[-1]:
                self._rescue(self.ladder)
            if self.rungs is not None:
                cost = tally.mean_cost()[:, self.rungs.anchor, None]
                self.rungs.respace(
                    tally.swap_rate(), precision.value if precision.known else self._estimate(cost)
                )
                self.ladder = self.rungs.ladder
            elif not precision.known:
                self.rung = self._best_rung(tally)
        return steps.moves(self.ladder, self.sweeper.state.latent)

    def _best_rung(self, tally: Tally) -> Tensor:
        return with_normalisation(tally.log_evidence_drop(), self.ladder, self.target.n).argmin(-1)

    def _exact(self) -> Exchanged:
        """With no parameter to sample, the cost is one number."""
        latent, schedule = self.sweeper.state.latent, self.schedule
        tally, none = Tally(self.ladder, schedule.runs, 2), torch.zeros_like(self.rung)
        for segment in range(2):
            tally.add(self.target.cost(latent)[:, :, None], segment)
        draws = multiples(range(schedule.warmup, schedule.sweeps), schedule.thinning)
        trace = latent[:, :, None].expand(-1, -1, draws, -1, -1)
        rung = self.rung if self.precision.known else self._best_rung(tally)
        return Exchanged(
            tally, rung, trace[..., 0, :], trace if schedule.all_rungs else None, none, none + 1.0
        )

    def run(self, start: Tensor | None = None) -> Exchanged:
        """`start` (B, D), NaN where there is none, is a fit that joins the coldest rung in the warm-up."""
        if not self.target.blocks:
            return self._exact()
        schedule, moves = self.schedule, self._warm_up(start)
        if self.rungs is not None:
            self.rung = torch.full_like(self.rung, self.rungs.anchor)
        rows = torch.arange(len(self.rung), device=self.rung.device)
        sampling = range(schedule.warmup, schedule.sweeps)
        tally = Tally(self.ladder, schedule.runs, _SEGMENTS, schedule.estimator)
        kept, everything, trips, accepted = [], [], torch.zeros_like(rows), torch.zeros_like(rows)
        for segment, sweeps in enumerate(_parts(sampling, (1,) * _SEGMENTS)):
            for swept in self._sweep(moves, sweeps, schedule.thinning):
                tally.add(swept.costs, segment)
                kept.append(swept.trace[rows, :, :, self.rung])
                everything += [swept.trace] * schedule.all_rungs
                trips += swept.round_trips.sum(1)
                accepted += swept.newton_accepted[rows, :, self.rung].sum(1)
        tries = max(1, schedule.runs * multiples(sampling, schedule.newton_every))
        every_rung = torch.cat(everything, 2) if everything else None
        return Exchanged(tally, self.rung, torch.cat(kept, 2), every_rung, trips, accepted.double() / tries)
