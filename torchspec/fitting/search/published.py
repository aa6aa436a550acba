"""The published search: 155 starts, each optimised and pruned until no peak is too small or too sharp."""

import math

import torch
from torch import Tensor

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.rules import objections
from torchspec.fitting.search.smoothed_starts import smoothed_starts
from torchspec.optim.problem import Limits
from torchspec.signal._input import without_gaps

_LIMITS = Limits(iterations=100, tolerance=1e-5)
_SPECTRA_AT_ONCE = 32


def offer_published_starts(candidates: Candidates, family: OpenFamily, most: Tensor) -> None:
    """Puts their fits among the candidates. `most` (B,) limits each spectrum's peaks."""
    for rows in candidates.rows.split(_SPECTRA_AT_ONCE):
        _offer(candidates, family, rows, most)


def _offer(candidates: Candidates, family: OpenFamily, rows: Tensor, most: Tensor) -> None:
    chunk = candidates.chunk.select(rows)
    y = chunk.y if chunk.valid is None else without_gaps(chunk.y.where(chunk.valid, math.nan))
    # A lightly smoothed spectrum gives a start for each ripple, and pruning is what removes them.
    room = max(len(chunk.x) // (2 * family.line_size), 1)
    peaks, counts, ends = smoothed_starts(chunk.x, y, max_peaks=min(room, 2 * int(most.max())))
    rows = rows.repeat_interleave(counts.shape[1])
    peaks, counts, ends = peaks.flatten(0, 1), counts.flatten(), ends.flatten(0, 1)
    # The paper starts every peak as a pure Gaussian.
    extras = peaks.new_tensor([0.0 if p.name == "mixing" else p.start for p in family.shape.extras])
    lines = torch.cat([peaks, extras.expand(*peaks.shape[:2], -1)], -1)
    coefficients = family.backgrounds.background.guess(chunk.x, *ends.unbind(-1))
    background_kind = torch.full_like(rows, family.backgrounds.first)
    for count in range(lines.shape[1], 0, -1):
        some = (counts == count).nonzero()[:, 0]
        if len(some) == 0:
            continue
        start = torch.cat([lines[some, :count].flatten(1), coefficients[some]], -1)
        found = candidates.solve(count, rows[some], start, background_kind[some], _LIMITS)[0]
        fitted = family.lines(count, found.parameters)
        kept = objections(family, candidates.chunk, rows[some], fitted, found.cost) == 0
        done = kept.all(-1) & (count <= most[rows[some]])
        candidates.offer(
            count, rows[some[done]], found.parameters[done], background_kind[some[done]], _LIMITS
        )
        survivors = (~kept).to(torch.uint8).argsort(dim=-1, stable=True)
        lines[some, :count] = fitted.gather(1, survivors[..., None].expand_as(fitted))
        coefficients[some], counts[some] = found.parameters[:, count * family.line_size :], kept.sum(-1)
