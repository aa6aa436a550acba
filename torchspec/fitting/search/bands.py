"""The search for the bands of an optical spectrum."""

import math

import torch
from torch import Tensor

from torchspec.fitting.families.bands import BandFamily
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.allowance_rounds import change_of_weights
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.loop import Search
from torchspec.fitting.search.moves import BAND_MOVES
from torchspec.fitting.search.states import Found
from torchspec.likelihood import band_noise
from torchspec.likelihood.allowance_estimation import adopt, adopt_parts
from torchspec.likelihood.chunk import Chunk


def _start_over(candidates: Candidates, rows: Tensor) -> None:
    """After their weights have changed, those spectra keep only their best fit."""
    best = candidates.best()[rows]
    for count, entry in candidates.entries.items():
        entry.score[rows[best != count]], entry.tried[rows] = math.inf, 0
        candidates.refit(count, rows, thresholds.RANKING)


def _renew_noise(candidates: Candidates, rows: Tensor, mode: str, least_change: float) -> Tensor:
    """Takes the estimates about the best fits of `rows` where they differ enough. Returns those rows."""
    chunk, family, changed = candidates.chunk, candidates.family, []
    for count, some in list(candidates.winners(rows)):
        own, parameters = chunk.select(some), candidates.entries[count].parameters[some]
        peaks, curve = candidates.solver.peaks_and_curve(family.model(count), parameters)
        signal = family.doubtful_signal(count, chunk.x, parameters, peaks)
        new = band_noise.about_fit(own, mode, curve, signal)
        moved = (change_of_weights(own.noise, new.widened()) >= least_change).nonzero()[:, 0]
        if len(moved):
            changed.append((some[moved], new.select(moved)))
    adopt_parts(chunk, *changed)
    return torch.cat([rows[:0], *(some for some, _ in changed)])


def find_bands(plan: Plan, family: BandFamily, chunk: Chunk) -> list[Found]:
    """The bands are counted against white noise. Their errors later take in any correlation that is left."""
    adopt(chunk, band_noise.from_data(chunk, plan.noise))
    candidates = Candidates(family, chunk, plan.solver.ranking, plan.settings.criterion, None)
    search, rows = Search(candidates, plan.max_peaks, BAND_MOVES), candidates.rows
    search.begin()
    search.climb()
    for round_ in range(thresholds.ALLOWANCE_ROUNDS):
        rows = _renew_noise(candidates, rows, plan.noise, thresholds.ALLOWANCE_SETTLED if round_ else 0.0)
        if len(rows) == 0:
            break
        _start_over(candidates, rows)
        search.run()
    search.polish(search.run)
    candidates.solver = plan.solver
    return [Found(candidates, candidates.rows, candidates.rows, search.most)]


def scores_by_bands(candidates: Candidates, family: BandFamily, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`Candidates.scores` of those rows, by the number of bands: humps of the background do not count."""
    blocked = None if candidates.chunk.blocked is None else candidates.chunk.blocked[rows]
    score = candidates.chunk.n.new_full((len(rows), max(candidates.entries) + 1), math.inf)
    rejected, rank = torch.zeros_like(score, dtype=torch.long), score.clone()
    for count, entry in candidates.entries.items():
        bands = count - family.humps(count, entry.parameters[rows], blocked).sum(-1)
        better = (entry.rank()[rows] < rank.gather(1, bands[:, None])[:, 0]).nonzero()[:, 0]
        for table, values in ((score, entry.score), (rejected, entry.rejected), (rank, entry.rank())):
            table[better, bands[better]] = values[rows[better]]
    return score, rejected
