"""A model's priors inside a kernel. They follow `nn.priors`."""

import math

from numpy import ndarray, uintp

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
            for term in range(uintp(priors.starts[row]), uintp(priors.starts[row + 1])):
                own = free[uintp(priors.sources[term])]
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
    priors: Priors,
    free: ndarray,
    rows: ndarray,
    slopes: ndarray,
    places: ndarray,
    count: int,
    normal: ndarray,
) -> None:
    """Adds `rows` to JᵀJ and its gradient, column `count`. `places` has each parameter's column, or -1."""
    for row in range(len(rows)):
        first, stop = uintp(priors.starts[row]), uintp(priors.starts[row + 1])
        for term in range(first, stop if rows[row, 1] != 0 else first):
            source = uintp(priors.sources[term])
            slopes[term] = rows[row, 1] * priors.factors[term]
            if priors.logarithmic[row]:
                slopes[term] /= free[source]
            if places[source] < 0:
                continue
            place = uintp(places[source])
            normal[place, uintp(count)] += slopes[term] * rows[row, 0]
            normal[place, place] += slopes[term] * slopes[term]
            for other in range(first, term):
                column = places[uintp(priors.sources[other])]
                if column >= 0:
                    normal[place, uintp(column)] += slopes[term] * slopes[other]
                    normal[uintp(column), place] += slopes[term] * slopes[other]
