"""Each spectrum's noise about a series' components, with the allowance if the plan makes one."""

from dataclasses import replace

import torch
from torch import Tensor

from torchspec.fitting.pipeline import ESTIMATED_NOISES
from torchspec.fitting.plan import Plan
from torchspec.fitting.search.allowance_rounds import begin_allowance, estimate_about
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.noise_rounds import settle_noise
from torchspec.fitting.search.thresholds import RANKING, VARYING_SHARE
from torchspec.fitting.series import stacking
from torchspec.fitting.series.parameters import ParameterMap, pin
from torchspec.likelihood import band_noise
from torchspec.likelihood.allowance_estimation import adopt, adopt_parts
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise


def is_estimated(plan: Plan) -> bool:
    """Whether the weights depend on the fit."""
    return plan.allows or plan.noise in ESTIMATED_NOISES


def waive(chunk: Chunk, exact: bool) -> None:
    """From now on the chunk is fitted to its noise alone if `exact`, and else with the allowance."""
    if chunk.allowance is not None:
        flags = torch.full_like(chunk.flat, exact)
        adopt(chunk, replace(chunk.allowance, waived=flags, determined=flags.clone()))


def begin(plan: Plan, chunk: Chunk, exact: bool = False) -> None:
    """Gives the chunk what its data show before any fit."""
    if plan.bands is not None:
        adopt(chunk, band_noise.from_data(chunk, plan.noise))
    elif plan.allows:
        begin_allowance(chunk, plan.noise)
    waive(chunk, exact)


def settle(parameter_map: ParameterMap, candidates: Candidates) -> None:
    """Gives the candidates' chunk the noise that it shows about their one fit."""
    plan, count, chunk = parameter_map.plan, parameter_map.count, candidates.chunk
    if not plan.allows:
        settle_noise(candidates, plan.noise, RANKING, lambda: None)
        return
    parameters = candidates.entries[count].parameters
    adopt(chunk, estimate_about(candidates, count, candidates.rows, parameters, plan.noise)[0])
    waive(chunk, parameter_map.form.exact)


def _settle_about(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> None:
    bounds = pin(parameter_map.bounds(chunk), parameter_map.of_shape, parameters)
    candidates, plan = parameter_map.untied.candidates(chunk, parameters, bounds, RANKING), parameter_map.plan
    if plan.bands is None:
        settle(parameter_map, candidates)
        return
    # Bands are counted against white noise, as in a single spectrum.
    fitted = candidates.entries[parameter_map.count].parameters
    peaks, background = parameter_map.model.peaks_and_background(chunk.x, fitted)
    signal = plan.bands.doubtful_signal(parameter_map.count, chunk.x, fitted, peaks)
    adopt(chunk, band_noise.about_fit(chunk, plan.noise, peaks + background, signal))
    waive(chunk, parameter_map.form.exact)


def _as_white(noise: Noise, weight: Tensor, zero: Tensor | None) -> Noise:
    """With the same variance on the scale of a line."""
    none, variance = torch.zeros_like(noise.reflection), noise.variance * noise.points_per_sample()
    return replace(noise, weight=weight, taps=weight[:, None], reflection=none, zero=zero, variance=variance)


def _on_other_grid(noise: Noise, nearest: Tensor, valid: Tensor) -> Noise:
    assert noise.weight is not None
    return _as_white(
        noise, noise.weight[:, nearest] * valid, None if noise.zero is None else noise.zero[:, nearest]
    )


def estimate_in_sample(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> None:
    """Gives the search's `chunk` the noise that it shows about the lines of `parameters` (B, P)."""
    _estimate_on_own_grids(parameter_map, chunk, parameters)
    if chunk.allowance is not None:
        adopt(chunk, replace(chunk.allowance, variance=VARYING_SHARE * chunk.allowance.variance))


def _estimate_on_own_grids(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> None:
    plan = parameter_map.plan
    if chunk.valid is None or not plan.data.metadata.get(stacking.INTERLEAVED):
        _settle_about(parameter_map, chunk, parameters)
        # One detector took them all. Correlation in only a few is a line that the components lack.
        rows = chunk.noise.reflection.any(-1).nonzero()[:, 0]
        if 0 < len(rows) < len(chunk) / 4:
            own = chunk.allowance and chunk.allowance.select(rows)
            odd = chunk.noise.select(rows) if own is None else own.noise
            assert odd.weight is not None and odd.taps is not None
            if own is None:
                chunk.noise.update((rows, _as_white(odd, odd.weight, odd.zero)))
            else:  # at the level of what the filter could not predict, which that line hardly raises
                adopt_parts(chunk, (rows, replace(own, noise=_as_white(odd, odd.taps[:, 0], odd.zero))))
        return
    # The estimate compares neighbouring points, which only a spectrum's own grid has.
    for rows, part, some in stacking.on_own_grids(plan, chunk):
        begin(part, some, parameter_map.form.exact)
        _settle_about(ParameterMap(part, parameter_map.form, parameters[0]), some, parameters[rows])
        nearest, valid = torch.searchsorted(part.x, plan.x).clamp(max=len(part.x) - 1), chunk.valid[rows]
        if (own := some.allowance) is not None:
            level, noise = own.level * own.noise.points_per_sample(), own.noise
            noise = _on_other_grid(noise, nearest, valid)
            adopt_parts(
                chunk, (rows, replace(own, noise=noise, level=level, variance=own.variance[:, nearest]))
            )
        elif some.noise.weight is not None:
            chunk.noise.update((rows, _on_other_grid(some.noise, nearest, valid)))
