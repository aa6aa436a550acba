"""The best fit so far of each spectrum, for each number of lines."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.backends.problems import Solved
from torchspec.backends.solver import Solver
from torchspec.fitting.families.base import Family
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.rules import objections
from torchspec.likelihood.chunk import Chunk
from torchspec.optim.problem import Limits

# Ranks a fit that a rule rejects behind every other.
_LAST = 1e9


@dataclass
class Fits:
    """The fits with one number of lines. Where a spectrum has none, its `score` is infinite."""

    parameters: Tensor  # (B, P)
    background_kind: Tensor  # (B,)
    score: Tensor  # (B,), float64: the criterion
    rejected: Tensor  # (B,): the number of a rule that objects, or zero
    tried: Tensor  # (B,): one bit for each move that the search has made from here

    def rank(self) -> Tensor:
        return self.score.add(self.rejected > 0, alpha=_LAST)


class Proposal(NamedTuple):
    n_lines: int
    rows: Tensor  # (A,)
    start: Tensor  # (A, P)
    background_kind: Tensor  # (A,)


class Candidates:
    def __init__(
        self, family: Family, chunk: Chunk, solver: Solver, criterion: str, count: int | None
    ) -> None:
        """`count` is the number of lines that the caller asked for, if any."""
        self.family, self.chunk, self.solver, self.count = family, chunk, solver, count
        self.penalty = chunk.n.log() if criterion == "bic" else torch.full_like(chunk.n, 2.0)
        self.rows = torch.arange(len(chunk), device=chunk.y.device)
        self.most = torch.zeros_like(self.rows)  # each spectrum's largest count, which a search sets
        self.applies_rules = count is None
        self.entries: dict[int, Fits] = {}

    def entry(self, count: int) -> Fits:
        if count not in self.entries:
            parameters = self.chunk.y.new_zeros(len(self.rows), self.family.model(count).n_free)
            zero = torch.zeros_like(self.rows)
            self.entries[count] = Fits(parameters, zero, zero.double() + math.inf, zero.clone(), zero.clone())
        return self.entries[count]

    def score(self, rows: Tensor, cost: Tensor, n_parameters: Tensor) -> Tensor:
        """The criterion of fits to those spectra."""
        price = self.penalty[rows] * (n_parameters + self.chunk.noise.n_parameters[rows])
        return (self.chunk.deviance(rows, cost) + price).nan_to_num(math.inf, math.inf)

    def solve(
        self,
        count: int,
        rows: Tensor,
        start: Tensor,
        background_kind: Tensor,
        limits: Limits,
        details: bool = False,
    ) -> tuple[Solved, Tensor, Tensor]:
        """The fits, their criterion, and the rule that rejects each."""
        chunk, family = self.chunk, self.family
        attempts, n_parameters = family.pose(count, chunk, rows, start, background_kind)
        taps, counts = chunk.noise.solver_taps, chunk.noise.counts
        found = self.solver.solve(family.model(count), chunk.y, taps, attempts, limits, details, counts)
        score = self.score(rows, found.cost, n_parameters)
        if not (self.applies_rules and count and isinstance(family, OpenFamily)):
            return found, score, torch.zeros_like(rows)
        lines = family.lines(count, found.parameters)
        return found, score, objections(family, chunk, rows, lines, found.cost).amax(-1)

    def offer(
        self,
        count: int,
        rows: Tensor,
        start: Tensor,
        background_kind: Tensor,
        limits: Limits,
        handicap: Tensor | float = 0.0,
    ) -> None:
        """Fits candidates, any number to a row, and keeps each row's best if it beats the entry."""
        if len(rows) == 0:
            return
        found, score, rejected = self.solve(count, rows, start, background_kind, limits)
        rank = score.add(rejected > 0, alpha=_LAST) + handicap
        order = rank.argsort(stable=True)
        order = order[rows[order].argsort(stable=True)]
        winners = order[pad(rows[order], (1, 0), value=-1).diff() != 0]
        entry, own = self.entry(count), rows[winners]
        gain = entry.rank()[own] - rank[winners]
        entry.tried[
            own[gain > (thresholds.NEW_OPTIMUM if self.chunk.allowance is None else thresholds.NEW_STATES)]
        ] = 0
        winners = winners[gain > 0]
        own = rows[winners]
        entry.parameters[own], entry.background_kind[own] = (
            found.parameters[winners],
            background_kind[winners],
        )
        entry.score[own], entry.rejected[own] = score[winners], rejected[winners]

    def refit(self, count: int, rows: Tensor, limits: Limits, details: bool = False) -> Solved | None:
        """Fits the entry again from where it stands, as it must be after the noise has changed."""
        entry = self.entries[count]
        rows = rows[entry.score[rows].isfinite()]
        if len(rows) == 0:
            return None
        found, entry.score[rows], entry.rejected[rows] = self.solve(
            count, rows, entry.parameters[rows], entry.background_kind[rows], limits, details
        )
        entry.parameters[rows] = found.parameters
        return found

    def _ranks(self, rules: bool = True) -> Tensor:
        """`Fits.rank` of each count in ascending order, (B, C), or without `rules` its score."""
        entries = [self.entries[count] for count in sorted(self.entries)]
        score = torch.stack([entry.score for entry in entries], -1)
        return (
            score.add_(torch.stack([entry.rejected for entry in entries], -1) > 0, alpha=_LAST)
            if rules
            else score
        )

    def best(self, leniency: float = 0.0, rules: bool = True) -> Tensor:
        """Each spectrum's count: the caller's, or that of the best criterion.

        `leniency` is the share of the lines' price that is waived. Without `rules`, none is rejected.
        """
        if self.count is not None:
            return torch.full_like(self.rows, self.count)
        counts = sorted(self.entries)
        ranks = self._ranks(rules)
        if leniency and isinstance(self.family, OpenFamily):
            ranks -= leniency * self.family.line_price * self.penalty[:, None] * ranks.new_tensor(counts)
        return self.rows.new_tensor(counts)[ranks.argmin(-1)]

    def best_score(self) -> Tensor:
        return self._ranks().amin(-1)

    def winners(
        self, rows: Tensor, leniency: float = 0.0, rules: bool = True
    ) -> Iterator[tuple[int, Tensor]]:
        """`rows` grouped by their best count."""
        best = self.best(leniency, rules)[rows]
        for count in best.unique().tolist():
            yield count, rows[best == count]

    def scores(self) -> tuple[Tensor, Tensor]:
        """The criterion by count, (B, C), infinite where not tried, and the rule that rejects that fit."""
        score = self.chunk.n.new_full((len(self.rows), max(self.entries) + 1), math.inf)
        rejected = torch.zeros_like(score, dtype=torch.long)
        for count, entry in self.entries.items():
            score[:, count], rejected[:, count] = entry.score, entry.rejected
        return score, rejected
