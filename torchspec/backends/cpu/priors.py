"""A model's priors inside a kernel. They follow `nn.priors`."""

import math

from numpy import ndarray

from torchspec.backends.cpu.layout import Priors
from torchspec.backends.cpu.runtime import inner


@inner
def prior_cost(
    priors: Priors, free: ndarray, centre: ndarray, weight: ndarray, scale: float, rows: ndarray
) -> float:
    """The priors' sum of squares. Writes each one's value, and its slope by what it measures, to `rows`."""
    cost = 0.0
    for row in range(len(centre)):
        value = slope = 0.0
        if weight[row] != 0:
            measured, knee = 0.0, priors.knee[row]
            for term in range(priors.starts[row], priors.starts[row + 1]):
                own = free[priors.sources[term]]
                measured += priors.factors[term] * (math.log(own) if priors.logarithmic[row] else own)
            z = (measured - centre[row]) * weight[row]
            if z <= 0 or not priors.one_sided[row]:
                value, slope = z * scale, weight[row] * scale
                if knee > 0:
                    root = math.sqrt(1 + (z / knee) ** 2)
                    value = math.copysign(knee * math.log(abs(z / knee) + root), z) * scale
                    slope /= root
        rows[row, 0], rows[row, 1] = value, slope
        cost += value * value
    return cost


@inner
def add_priors(
    priors: Priors, free: ndarray, rows: ndarray, places: ndarray, count: int, normal: ndarray
) -> None:
    """Adds `rows` to JᵀJ and its gradient, column `count`. `places` has each parameter's column, or -1."""
    for row in range(len(rows)):
        first, stop = priors.starts[row], priors.starts[row + 1]
        for term in range(first, stop if rows[row, 1] != 0 else first):
            source = priors.sources[term]
            if places[source] >= 0:
                slope = rows[row, 1] * priors.factors[term] / (free[source] if priors.logarithmic[row] else 1)
                normal[places[source], count] += slope * rows[row, 0]
                for other in range(first, stop):
                    index = priors.sources[other]
                    if places[index] >= 0:
                        own = priors.factors[other] / (free[index] if priors.logarithmic[row] else 1)
                        normal[places[source], places[index]] += slope * rows[row, 1] * own
