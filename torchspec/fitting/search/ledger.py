"""Where the search keeps each spectrum's best fit for each number of lines."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.host.arrays import blank, tensor
from torchspec.host.loops import loop
from torchspec.likelihood.chunk import Chunk

# Ranks a fit that a rule rejects behind every other.
_LAST = 1e9


class FitArrays(NamedTuple):
    """The fits with one number of lines. Where a spectrum has none, its `score` is infinite."""

    parameters: ndarray  # (B, P)
    background_kind: ndarray  # (B,)
    cost: ndarray  # (B,), float64
    n_parameters: ndarray  # (B,), float64: as charged
    score: ndarray  # (B,), float64: the criterion
    rejected: ndarray  # (B,): the number of a rule that objects, or zero
    tried: ndarray  # (B,): one bit for each move that the search has made from here


class Fits:
    """`FitArrays`, and the same memory as tensors."""

    def __init__(self, arrays: FitArrays) -> None:
        self.arrays = arrays

    def __getattr__(self, name: str) -> Tensor:
        if name not in FitArrays._fields:
            raise AttributeError(name)
        vars(self)[name] = tensor(getattr(self.arrays, name))
        return vars(self)[name]

    def rank(self) -> Tensor:
        return self.score.add(self.rejected > 0, alpha=_LAST)


@loop()
def keep_best(
    first: int,
    stop: int,
    rows: ndarray,
    cost: ndarray,
    n_parameters: ndarray,
    parameters: ndarray,
    background_kind: ndarray,
    score: ndarray,
    rejected: ndarray,
    handicap: ndarray,
    novel: float,
    entry: FitArrays,
) -> None:
    """The candidates of one spectrum stand together. A gain of more than `novel` opens the moves again."""
    before = lowest = math.inf
    for a in range(first, stop):
        b = rows[a]
        if a == first or b != rows[a - 1]:
            before = lowest = entry.score[b] + _LAST * (entry.rejected[b] > 0)
        rank = score[a] + _LAST * (rejected[a] > 0) + (handicap[a] if len(handicap) else 0.0)
        if rank < lowest:
            lowest, entry.tried[b] = rank, 0 if before - rank > novel else entry.tried[b]
            entry.background_kind[b] = background_kind[a]
            entry.score[b] = score[a]
            entry.rejected[b] = rejected[a]
            entry.cost[b], entry.n_parameters[b] = cost[a], n_parameters[a]
            for p in range(parameters.shape[1]):
                entry.parameters[b, p] = parameters[a, p]


@loop()
def _fill_costs_to_beat(
    first: int,
    stop: int,
    rows: ndarray,
    price: ndarray,
    own_score: ndarray,
    best: ndarray,
    explained: ndarray,
    cost: ndarray,
    n_parameters: ndarray,
    rejected: ndarray,
    penalty: ndarray,
    n: ndarray,
    variance: ndarray,
    found: ndarray,
) -> None:
    for a in range(first, stop):
        b, found[a] = rows[a], math.inf
        has_a_fit = own_score[b] < math.inf or (a > 0 and rows[a - 1] == b)
        if has_a_fit and explained[b] and rejected[best[b], b] == 0:
            lowest = cost[best[b], b]
            lag = penalty[b] * (thresholds.FAR_BEHIND + n_parameters[best[b], b] - price[a])
            found[a] = (
                lowest * math.exp(lag / n[b]) if math.isnan(variance[b]) else lowest + lag * variance[b]
            )


class Standing(NamedTuple):
    """Where each spectrum's search stands."""

    best: ndarray  # (B,): its count
    best_rank: ndarray  # (B,)
    distinct: set[int]  # among `best`
    tried: list[int]  # by count: the bits of `tried` that all spectra with such a fit have


@loop()
def _compare(
    first: int,
    stop: int,
    counts: ndarray,
    score: ndarray,
    rejected: ndarray,
    tried: ndarray,
    rules: bool,
    waived: ndarray,
    best: ndarray,
    best_rank: ndarray,
    everywhere: ndarray,
) -> None:
    for b in range(first, stop):
        best[b], best_rank[b] = counts[0], math.inf
    for count in counts:
        everywhere[count] = -1
        for b in range(first, stop):
            if score[count, b] < math.inf:
                everywhere[count] &= tried[count, b]
                rank = score[count, b] + _LAST * (rules and rejected[count, b] > 0)
                rank -= count * waived[b] if len(waived) else 0.0
                if rank < best_rank[b]:
                    best[b], best_rank[b] = count, rank


class Ledger:
    """The `entries` by count, with their scores in one table."""

    def __init__(self, size: int, most_lines: int) -> None:
        self.entries: dict[int, Fits] = {}
        self._counts = np.empty(0, np.int64)
        # Only the rows of the entries are ever touched.
        self._cost, self._n_parameters, self._score = np.empty((3, most_lines + 1, size))
        self._rejected, self._tried = np.empty((2, most_lines + 1, size), np.int64)
        self.explained = np.zeros(size, np.bool_)  # where a fit was found that leaves only noise

    def add(self, count: int, parameters: ndarray) -> None:
        reals = self._cost[count], self._n_parameters[count], self._score[count]
        entry = FitArrays(
            parameters, np.zeros(len(parameters), np.int64), *reals, self._rejected[count], self._tried[count]
        )
        entry.cost[:] = math.inf
        entry.n_parameters[:] = 0
        entry.score[:] = math.inf
        entry.rejected[:] = 0
        entry.tried[:] = 0
        self.entries[count] = Fits(entry)
        self._counts = np.array(sorted(self.entries), np.int64)

    def costs_to_beat(self, count: int, rows: Tensor, price: Tensor, penalty: Tensor, chunk: Chunk) -> Tensor:
        """The cost (A,) above which each candidate is far behind its spectrum's best fit.

        It is infinite until the spectrum is `explained`, since before that a slow start wins too often.
        It also is for the first candidate of a count, so that each count has a finished fit. States have few
        starts, none of them sure to be good, so they only race against fits with as many lines.
        """
        rival = self.standing().best if chunk.allowance is None else np.full(len(chunk), count)
        size, tables = rows.shape[0], (self._cost, self._n_parameters, self._rejected)
        own = rows, price, self.entries[count].arrays.score, rival, self.explained
        return _fill_costs_to_beat(
            size, *own, *tables, penalty, chunk.n, chunk.noise.variance, out=(blank(chunk.y.dtype, size),)
        )[0]

    def standing(self, rules: bool = True, waived: ndarray | None = None) -> Standing:
        """Without `rules` no fit is rejected. `waived` (B,) is taken off the price of each line."""
        size, tables = self._score.shape[1], (self._score, self._rejected, self._tried)
        best = np.empty(size, np.int64)
        rank = np.empty(size)
        everywhere = np.empty(self._counts[-1] + 1, np.int64)
        _compare(
            size,
            self._counts,
            *tables,
            rules,
            np.empty(0) if waived is None else waived,
            best,
            rank,
            everywhere,
        )
        return Standing(best, rank, set(best.tolist()), everywhere.tolist())
