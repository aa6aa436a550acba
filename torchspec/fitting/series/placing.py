"""Starts for the spectra of a sample, with given lines put where each spectrum has them."""

import torch
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.fitting.series import scans
from torchspec.fitting.series.parameters import ParameterMap, pin
from torchspec.likelihood.chunk import Chunk


def fit_amplitudes(
    parameter_map: ParameterMap, chunk: Chunk, start: Tensor, also: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each spectrum's fit and deviance with the lines' shapes held, but for parameter `also`."""
    held, rows = parameter_map.of_shape.clone(), torch.arange(len(chunk))
    if also is not None:
        held[also] = False
    bounds = pin(parameter_map.bounds(chunk), held, start)
    found = parameter_map.untied.solve(chunk, rows, start, bounds, thresholds.RANKING)
    return found.parameters, chunk.deviance(rows, found.cost)


def relocated(
    parameter_map: ParameterMap, chunk: Chunk, start: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """The fit from `start` and its deviance, with single lines moved far where that helps most."""
    start, deviance = fit_amplitudes(parameter_map, chunk, start)
    movable = (parameter_map.positions & parameter_map.adjustable).nonzero()[:, 0].tolist()
    reach = parameter_map.widths(values) / 4
    for _ in movable:
        best, lowest = start, deviance - thresholds.ELSEWHERE
        for index in movable:
            trial = scans.relocate(parameter_map, chunk, start, values, index)
            trial, new = fit_amplitudes(parameter_map, chunk, trial, also=index)
            better = (new < lowest) & ((trial - start)[:, index].abs() > reach[index])
            best, lowest = torch.where(better[:, None], trial, best), torch.where(better, new, lowest)
        moved = (best != start).any(-1)
        if not bool(moved.any()):
            break
        start, deviance = best, torch.where(moved, lowest, deviance)
    return start, deviance


def placings(parameter_map: ParameterMap, chunk: Chunk, values: Tensor) -> list[Tensor]:
    """Starts with the lines of `values` (P,) shifted together and, if that fits better, moved one by one."""
    aligned, deviance = fit_amplitudes(parameter_map, chunk, scans.align(parameter_map, chunk, values))
    if not parameter_map.model.shapes:
        return [aligned]
    apart, own = relocated(
        parameter_map, chunk, torch.where(parameter_map.positions, values, aligned), values
    )
    return [aligned, apart] if float((deviance - own).mean()) > thresholds.WORTHWHILE else [aligned]
