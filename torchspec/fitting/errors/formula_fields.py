"""`errors="formula"`: the published approximation in place of the covariance, wherever it applies."""

import torch
from torch import Tensor

from torchspec.fitting.errors import formula
from torchspec.likelihood.gaussian import CORRELATED, COUNTS, GIVEN
from torchspec.nn.pseudo_voigt import PseudoVoigt
from torchspec.results.caveats import Caveat
from torchspec.results.fields import Fields
from torchspec.results.layout import Layout


def use_formula(fields: Fields, layout: Layout, x: Tensor, linked: bool = False) -> None:
    """Replaces the errors in place and adds `formula_caveats`. A peak with a caveat keeps the covariance's.

    So do all areas, for which there is no formula.
    """
    height, position, fwhm, mixing = (fields[name].detach() for name in formula.PARAMETERS)
    step = (x.max() - x.min()).to(height) / (fields["n_points"] - 1).clamp(min=1)
    found = formula.formula_std(height, position, fwhm, mixing, fields["noise_std"], step)

    kinds = [type(layout.shape_of(peak)) for peak in range(height.shape[1])]
    other_shape = height.new_tensor([kind is not PseudoVoigt for kind in kinds]).bool()
    held = torch.stack([~(fields[f"{name}_std"] > 0) for name in formula.PARAMETERS]).any(0)
    other_noise = fields["noise_kind"][:, None] & (COUNTS | CORRELATED | GIVEN) != 0
    caveats = found.caveats + int(Caveat.OTHER_SHAPE) * other_shape + int(Caveat.OTHER_NOISE) * other_noise
    caveats = (caveats + int(Caveat.CONSTRAINED) * (linked | held & ~other_shape)) * position.isfinite()

    applies = caveats & ~int(Caveat.NOISY_MIXING) == 0
    for name in formula.PARAMETERS:
        std = getattr(found, name)
        fields[f"{name}_std"] = torch.where(applies & std.isfinite(), std, fields[f"{name}_std"])
    # The formula says nothing of correlations.
    kept = ~applies[:, :, None] & ~applies[:, None]
    variance = torch.diag_embed(torch.where(applies, fields["position_std"].square(), 0.0))
    fields["position_covariance"] = fields["position_covariance"] * kept + variance
    fields["formula_caveats"] = caveats
