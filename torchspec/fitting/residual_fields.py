"""The result's fields and faults that come from the residual of the chosen fits."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.fitting.optimum import Optimum
from torchspec.fitting.peak_fields import Draft
from torchspec.host.arrays import array, or_empty, tensor
from torchspec.host.loops import loop
from torchspec.likelihood import residuals
from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.chunk import FINEST_NOISE, Chunk, deviance_of
from torchspec.results.status import Status

_FINEST_DOUBLE = FINEST_NOISE[torch.float64]

Faults = dict[Status, Any]  # a NumPy mask (B,) for each


class Residual(NamedTuple):
    fields: Draft
    faults: Faults
    variance: ndarray  # of the whitened noise, allowance included
    widening: ndarray


def _beyond_allowance(allowance: Allowance, residual: Tensor) -> tuple[ndarray, ndarray]:
    """Whether the residual has more structure, and larger outliers, than even the allowance explains."""
    tolerant, width = allowance.widened(1), allowance.width_in_points
    white = tolerant.whitened(residual)
    np.divide(array(white), np.sqrt(array(tolerant.variance))[:, None], out=array(white))
    precision = allowance.noise_precision() / allowance.noise.points_per_sample()[:, None]
    structured = residuals.exceeds_allowance(white, precision > 0, width)
    structured |= residuals.exceeds_share(residual, precision, width, allowance.top)
    return array(structured), abs(array(white)).max(-1) > residuals.OUTLIER_LIMIT


@loop()
def _summarise(
    first: int,
    stop: int,
    cost: ndarray,
    fitted: ndarray,
    n_free: ndarray,
    level: ndarray,
    spread: ndarray,
    n: ndarray,
    scale: ndarray,
    span: ndarray,
    finest: float,
    least_deviance: ndarray,
    known: ndarray,
    n_of_noise: ndarray,
    silent: ndarray,
    reduced_chi2: ndarray,
    structured: ndarray,
    outliers: ndarray,
    numbers: ndarray,
) -> None:
    """Fills `numbers` with BIC, AIC and the noise, and clears the verdicts on mere rounding."""
    for b in range(first, stop):
        least, n_all = least_deviance[b] if len(least_deviance) else math.nan, n_free[b] + n_of_noise[b]
        deviance = deviance_of(fitted[b], n[b], scale[b], _FINEST_DOUBLE * span[b], known[b], least)
        numbers[0, b], numbers[1, b] = deviance + math.log(n[b]) * n_all, deviance + 2 * n_all
        numbers[2, b] = math.sqrt(level[b] * spread[b]) * scale[b]
        noisy = cost[b] > n[b] * (finest * span[b]) ** 2
        structured[b], outliers[b] = structured[b] and noisy, outliers[b] and noisy and silent[b] == 0
        if not noisy and math.isnan(known[b]):
            reduced_chi2[b] = math.nan


def examine_residual(chunk: Chunk, best: Optimum, n_free: ndarray) -> Residual:
    """The criteria and the noise that are reported know nothing of an allowance."""
    allowance, n, residual = chunk.allowance, array(chunk.n), tensor(best.residual)
    noise = chunk.noise if allowance is None else allowance.noise
    white, known, heard = noise.whitened(residual), array(noise.variance), n - array(noise.silent)
    cost = fitted = best.cost if allowance is None else residuals.power(white)
    freedom = heard - n_free
    if chunk.counted is not None:  # a deviance is no χ² at few counts, and silent points fit no parameters
        counted = array(chunk.counted)
        fitted = np.where(counted, array(noise.cost(chunk.y - residual, chunk.y)), cost)
        cost = np.where(counted, residuals.power(white), cost)
        freedom = np.where(counted, heard * (1 - n_free / n), freedom)
    freedom = np.maximum(freedom, 1)
    level = variance = np.where(np.isnan(known), cost / freedom, known)
    reduced_chi2, structured, outliers = map(array, residuals.judge(white, cost, heard, freedom, known))
    spread, widening = noise.spread_and_widening(chunk.n)
    if allowance is not None:
        waived, assumed = array(allowance.waived), array(allowance.level)
        level, widening = np.where(waived, level, assumed), chunk.noise.widening(chunk.n)
        variance = array(chunk.noise.variance) * level / assumed
        structured, far = _beyond_allowance(allowance, residual)
        outliers = np.where(waived, outliers, far)
    if chunk.auto_noise:
        structured = structured | array(residuals.may_be_misfit(residual, chunk.noise, chunk.n))
    numbers = np.empty((3, len(n)))
    _summarise(
        len(n),
        *(cost, fitted, n_free, level, spread, n, chunk.scale, chunk.span, FINEST_NOISE[chunk.y.dtype]),
        *(or_empty(chunk.least_deviance, torch.float64, 1), known, noise.n_parameters, noise.silent),
        *(reduced_chi2, structured, outliers, numbers),
    )
    fields = {
        "bic": numbers[0],
        "aic": numbers[1],
        "reduced_chi2": reduced_chi2,
        "noise_std": numbers[2],
        "n_points": n.astype(np.int64),
        "n_parameters": n_free,
        "noise_kind": array(noise.kind).copy(),
        "noise_correlation": array(noise.reflection).astype(np.float64),
    }
    faults = {Status.OUTLIERS: outliers, Status.RESIDUAL_STRUCTURE: structured}
    return Residual(fields, faults, variance, array(widening))
