"""What the kernels of every device need to know of a model."""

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


def dependence(model: SpectrumModel) -> np.ndarray:
    """(free parameters, the peaks' parameters): which can move which."""
    if model.links is None:
        return np.eye(model.n_free, model.offsets[-1], dtype=bool)
    moves, offsets = ((model.links.matrix != 0) | (model.links.powers != 0)).numpy(), model.offsets
    for rule in model.links.rules:
        own, other = (moves[offsets[peak] : offsets[peak + 1]].any(0) for peak in (rule.peak, rule.source))
        moves[offsets[rule.peak]] = own | other
    return moves[: offsets[-1]].T
