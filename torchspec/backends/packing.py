"""What the kernels of every device need to know of a model."""

import itertools

import numpy as np
from torch import Tensor

from torchspec.nn.backgrounds import Constant, Linear, NoBackground, Polynomial, Shirley
from torchspec.nn.base import Background
from torchspec.nn.continuum.spline import Spline
from torchspec.nn.model import SpectrumModel
from torchspec.nn.tougaard import Tougaard

# Sums of fixed curves, with a Shirley step or without. Exact types: a subclass may have changed the formula.
BASIS_BACKGROUNDS = (Shirley, Polynomial, Linear, Constant, NoBackground, Spline)


def linear_terms(background: Background) -> int:
    """How many coefficients multiply a fixed curve. That of a step or of losses comes after them."""
    return len(background.coefficients) - isinstance(background, Shirley | Tougaard)


def linear_basis(background: Background, x: Tensor) -> Tensor:
    """Those curves, (terms, N)."""
    slopes = background.jacobian(x, x.new_zeros(len(x)), x.new_zeros(len(background.coefficients)))
    return slopes[: linear_terms(background)]


def movers(model: SpectrumModel) -> list[list[int]]:
    """For each of the peaks' parameters, the free ones that can move it."""
    links, offsets = model.links, model.offsets
    if links is None:
        return [[slot] for slot in range(offsets[-1])]
    found = [{tie.source} for tie in links.ties]
    for coupling in links.couplings:
        found[coupling.slot].add(coupling.source)
    for rule in links.rules:
        found[offsets[rule.peak]].update(*found[offsets[rule.source] : offsets[rule.source + 1]])
        found[offsets[rule.peak]].update(*found[offsets[rule.peak] : offsets[rule.peak + 1]])
    return [sorted(sources) for sources in found[: offsets[-1]]]


def flattened(lists: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Where each list begins, with the end of the last; and all their entries."""
    starts = np.array([0, *itertools.accumulate(map(len, lists))], np.int64)
    return starts, np.fromiter(itertools.chain(*lists), np.int64)
