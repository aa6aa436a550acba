"""The best fit so far of each spectrum, for each number of lines."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchspec.backends.problems import Solved
from torchspec.backends.solver import Solver
from torchspec.compiled import array, loop, tensor
from torchspec.fitting.families.base import Family
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.rules import objections
from torchspec.likelihood.chunk import Chunk
from torchspec.optim.problem import Limits

# Ranks a fit that a rule rejects behind every other.
_LAST = 1e9


class Ledger(NamedTuple):
    """The fits with one number of lines. Where a spectrum has none, its `score` is infinite."""

    parameters: ndarray  # (B, P)
    background_kind: ndarray  # (B,)
    cost: ndarray  # (B,), float64
    score: ndarray  # (B,), float64: the criterion
    rejected: ndarray  # (B,): the number of a rule that objects, or zero
    tried: ndarray  # (B,): one bit for each move that the search has made from here


class Fits:
    """A `Ledger`, and the same memory as tensors."""

    def __init__(self, size: int, n_free: int, kind: np.dtype) -> None:
        background_kind, rejected, tried = np.zeros((3, size), np.int64)
        parameters, (cost, score) = np.zeros((size, n_free), kind), np.full((2, size), math.inf)
        self.arrays = Ledger(parameters, background_kind, cost, score, rejected, tried)
        self.parameters, self.background_kind, self.score, self.rejected, self.tried = map(
            tensor, (parameters, background_kind, score, rejected, tried)
        )

    def rank(self) -> Tensor:
        return self.score.add(self.rejected > 0, alpha=_LAST)


@loop()
def _keep_best(
    first: int,
    stop: int,
    rows: ndarray,
    cost: ndarray,
    parameters: ndarray,
    background_kind: ndarray,
    score: ndarray,
    rejected: ndarray,
    handicap: ndarray,
    novel: float,
    entry: Ledger,
) -> None:
    """The candidates of one spectrum stand together. A gain of more than `novel` opens the moves again."""
    before = lowest = math.inf
    for a in range(first, stop):
        b = rows[a]
        if a == first or b != rows[a - 1]:
            before = lowest = entry.score[b] + _LAST * (entry.rejected[b] > 0)
        rank = score[a] + _LAST * (rejected[a] > 0) + handicap[a]
        if rank < lowest:
            lowest, entry.tried[b] = rank, 0 if before - rank > novel else entry.tried[b]
            entry.background_kind[b], entry.score[b], entry.rejected[b] = (
                background_kind[a],
                score[a],
                rejected[a],
            )
            entry.cost[b] = cost[a]
            for p in range(parameters.shape[1]):
                entry.parameters[b, p] = parameters[a, p]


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
        n = array(chunk.n)
        arrays = (
            np.log(n) if criterion == "bic" else np.full_like(n, 2.0),
            np.arange(len(n)),
            np.zeros(len(n), np.int64),
        )
        # `most` is each spectrum's largest count, which a search sets.
        self.penalty, self.rows, self.most = map(tensor, arrays)
        self.applies_rules = count is None
        # If set, (B,): a fit of no higher cost leaves only noise. `explained` says where one has been found.
        self.noise_cost: ndarray | None = None
        self.explained = np.zeros(len(n), np.bool_)
        self.entries: dict[int, Fits] = {}

    def entry(self, count: int) -> Fits:
        if count not in self.entries:
            self.entries[count] = Fits(
                len(self.chunk), self.family.model(count).n_free, array(self.chunk.y).dtype
            )
        return self.entries[count]

    def score(self, rows: Tensor, cost: Tensor, n_parameters: Tensor) -> Tensor:
        """The criterion of fits to those spectra."""
        own = array(rows)
        price = array(self.penalty)[own] * (array(n_parameters) + array(self.chunk.noise.n_parameters)[own])
        score = self.chunk.deviance(rows, cost, price)
        np.fmin(array(score), math.inf, out=array(score))  # in place of NaN
        return score

    def solve(
        self,
        count: int,
        rows: Tensor,
        start: Tensor,
        background_kind: Tensor,
        limits: Limits,
        details: bool = False,
        to_beat: Tensor | None = None,
    ) -> tuple[Solved, ndarray, ndarray]:
        """The fits, their criterion, and the rule that rejects each."""
        chunk, family = self.chunk, self.family
        attempts, n_parameters = family.pose(count, chunk, rows, start, background_kind)
        if to_beat is not None:
            attempts = replace(attempts, to_beat=to_beat)
        taps, counts = chunk.noise.solver_taps, chunk.noise.counts
        found = self.solver.solve(family.model(count), chunk.y, taps, attempts, limits, details, counts)
        score = array(self.score(rows, found.cost, n_parameters))
        if not (self.applies_rules and count and isinstance(family, OpenFamily)):
            return found, score, np.zeros(len(score), np.int64)
        lines = family.lines(count, array(found.parameters))
        return found, score, array(objections(family, chunk, rows, lines, found.cost)).max(-1)

    def _to_beat(self, count: int, rows: Tensor) -> Tensor | None:
        """Once a fit leaves only noise, a start that stays far behind can at best lead back to it."""
        if self.noise_cost is None or not self.explained.any():
            return None
        entry, own = self.entry(count).arrays, array(rows)
        bar = entry.cost * np.exp(thresholds.FAR_BEHIND * array(self.penalty) / array(self.chunk.n))
        bar[~self.explained | (entry.rejected > 0) | np.isinf(entry.score)] = math.inf
        return tensor(bar[own].astype(entry.parameters.dtype))

    def offer(
        self,
        count: int,
        rows: Tensor,
        start: Tensor,
        background_kind: Tensor,
        limits: Limits,
        handicap: Tensor | None = None,
    ) -> None:
        """Fits candidates, and keeps each row's best if it beats the entry. A row's must stand together."""
        size = rows.shape[0]
        if size == 0:
            return
        found, score, rejected = self.solve(
            count, rows, start, background_kind, limits, False, self._to_beat(count, rows)
        )
        novel = thresholds.NEW_OPTIMUM if self.chunk.allowance is None else thresholds.NEW_STATES
        fits = (
            found.parameters,
            background_kind,
            score,
            rejected,
            np.zeros(size) if handicap is None else handicap.double(),
        )
        entry = self.entry(count).arrays
        _keep_best(size, rows, found.cost, *fits, novel, entry)
        if self.noise_cost is not None:
            self.explained |= (entry.cost <= thresholds.ONLY_NOISE * self.noise_cost) & (entry.rejected == 0)

    def refit(self, count: int, rows: Tensor, limits: Limits, details: bool = False) -> Solved | None:
        """Fits the entry again from where it stands, as it must be after the noise has changed."""
        entry, own = self.entries[count].arrays, array(rows)
        own = own[np.isfinite(entry.score[own])]
        if len(own) == 0:
            return None
        rows, start, kinds = map(tensor, (own, entry.parameters[own], entry.background_kind[own]))
        found, entry.score[own], entry.rejected[own] = self.solve(count, rows, start, kinds, limits, details)
        entry.parameters[own], entry.cost[own] = array(found.parameters), array(found.cost)
        return found

    def ranks(self, rules: bool = True) -> tuple[ndarray, ndarray]:
        """The counts in ascending order, and `Fits.rank` of each, (C, B), or without `rules` its score."""
        counts = sorted(self.entries)
        ranks = np.array([self.entries[count].arrays.score for count in counts])
        if rules:
            ranks += _LAST * (np.array([self.entries[count].arrays.rejected for count in counts]) > 0)
        return np.array(counts), ranks

    def best(self, leniency: float = 0.0, rules: bool = True) -> Tensor:
        """Each spectrum's count: the caller's, or that of the best criterion.

        `leniency` is the share of the lines' price that is waived. Without `rules`, none is rejected.
        """
        if self.count is not None:
            return tensor(np.full(len(self.chunk), self.count))
        counts, ranks = self.ranks(rules)
        if leniency and isinstance(self.family, OpenFamily):
            ranks -= leniency * self.family.line_price * array(self.penalty) * counts[:, None]
        return tensor(counts[ranks.argmin(0)])

    def best_score(self) -> Tensor:
        return tensor(self.ranks()[1].min(0))

    def winners(
        self, rows: Tensor, leniency: float = 0.0, rules: bool = True
    ) -> Iterator[tuple[int, Tensor]]:
        """`rows` grouped by their best count."""
        own = array(rows)
        best = array(self.best(leniency, rules))[own]
        for count in sorted(set(best.tolist())):
            yield count, tensor(own[best == count])

    def scores(self) -> tuple[Tensor, Tensor]:
        """The criterion by count, (B, C), infinite where not tried, and the rule that rejects that fit."""
        score = np.full((len(self.chunk), max(self.entries) + 1), math.inf)
        rejected = np.zeros(score.shape, np.int64)
        for count, entry in self.entries.items():
            score[:, count], rejected[:, count] = entry.arrays.score, entry.arrays.rejected
        return tensor(score), tensor(rejected)
