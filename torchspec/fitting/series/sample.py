"""What ordinary fits tell about the sample of a series: lines to begin with, and each spectrum's noise."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchspec.fitting.pipeline import find_candidates
from torchspec.fitting.plan import Plan
from torchspec.fitting.search.noise_rounds import settle_noise
from torchspec.fitting.search.thresholds import RANKING
from torchspec.fitting.series import scans, stacking
from torchspec.fitting.series.parameters import ParameterMap, PinnedFamily, pin
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise


def _on_own_grids(plan: Plan, chunk: Chunk) -> Iterator[tuple[Tensor, Plan, Chunk]]:
    """The chunk's rows in groups, each with a plan and a chunk on the grid on which it was measured."""
    for index, part in stacking.by_grid(plan, chunk.index.cpu()):
        yield torch.searchsorted(chunk.index, index.to(chunk.index)), part, part.chunk(slice(0, len(index)))


def _mean(plan: Plan, chunk: Chunk) -> tuple[Plan, Chunk]:
    raw, alone = scans.filled(chunk.raw, chunk.valid).mean(0, keepdim=True), copy.copy(plan)
    alone.noise = {"given": "uniform", "poisson": "counts"}.get(plan.noise, plan.noise)
    shift = plan.layout.background.has_offset
    return alone, Chunk.prepare(plan.x, raw, chunk.index[:1], plan.dtype, shift=shift, rescale=plan.rescale)


def find_seeds(plan: Plan, chunk: Chunk) -> Iterator[tuple[int, Tensor]]:
    """The count and the parameters (P,) of fits to a few of the spectra, and to the mean of all."""
    few = chunk.select(torch.tensor([0.1, 0.5, 0.9]).mul(len(chunk)).long().unique().to(chunk.index))
    if plan.data.metadata.get(stacking.INTERLEAVED):
        jobs = [(part, some) for _, part, some in _on_own_grids(plan, few)]
    else:
        jobs = [(plan, few), _mean(plan, chunk)] if len(chunk) > 1 else [(plan, few)]
    for part, some in jobs:
        if not bool(some.flat.any()):
            candidates = find_candidates(part, some)[0]
            for count, winners in candidates.winners(candidates.rows):
                for row in winners.tolist():
                    yield count, candidates.entry(count).parameters[row].double().clone()


def _settle(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> None:
    bounds = pin(parameter_map.bounds(chunk), parameter_map.of_shape, parameters)
    candidates = PinnedFamily(parameter_map).candidates(chunk, parameters, bounds, RANKING)
    settle_noise(candidates, parameter_map.plan.noise, RANKING, lambda: None)


def _as_white(noise: Noise, weight: Tensor) -> Noise:
    return replace(noise, weight=weight, taps=weight[:, None], reflection=torch.zeros_like(noise.reflection))


def estimate_noise(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> None:
    """Gives `chunk` the noise that it shows about the lines of `parameters` (B, P)."""
    plan = parameter_map.plan
    if chunk.valid is None or not plan.data.metadata.get(stacking.INTERLEAVED):
        _settle(parameter_map, chunk, parameters)
        # One detector took them all. Correlation in only a few is a line that the components lack.
        rows = chunk.noise.reflection.any(-1).nonzero()[:, 0]
        odd = chunk.noise.select(rows)
        if 0 < len(rows) < len(chunk) / 4 and odd.weight is not None:
            chunk.noise.update(rows, _as_white(odd, odd.weight))
        return
    # The estimate compares neighbouring points, which only a spectrum's own grid has.
    for rows, part, some in _on_own_grids(plan, chunk):
        _settle(
            ParameterMap(part, parameter_map.count, parameter_map.background_kind), some, parameters[rows]
        )
        if some.noise.weight is not None:
            nearest = torch.searchsorted(part.x, plan.x).clamp(max=len(part.x) - 1)
            weight = some.noise.weight[:, nearest] * chunk.valid[rows]
            chunk.noise.update(rows, _as_white(some.noise, weight))
