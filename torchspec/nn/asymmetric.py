"""A pseudo-Voigt peak with its own width and mixing on the side of energy loss."""

import torch
from torch import Tensor

from torchspec.nn.base import Parameter, Shape
from torchspec.nn.pseudo_voigt import GAUSSIAN_AREA, LORENTZIAN_AREA, PseudoVoigt, pseudo_voigt, slopes

_EXCESS = LORENTZIAN_AREA - GAUSSIAN_AREA


def _area_per_width(mixing: Tensor, asymmetry: Tensor, tail: Tensor) -> Tensor:
    return GAUSSIAN_AREA + _EXCESS * (mixing + tail * (1 + asymmetry) / 2)


class AsymmetricPseudoVoigt(Shape):
    """The line of a metal or of graphite, with its maximum at `position` and a finite area.

    The half widths are `(1 ± asymmetry) * fwhm / 2`, the larger toward energy loss. On that side the mixing
    is `mixing + tail`, which may exceed one. With both at zero it is the pseudo-Voigt.
    """

    name = "asymmetric_pseudo_voigt"
    extras = (*PseudoVoigt.extras, Parameter("asymmetry", 0.0, -0.5, 0.8), Parameter("tail", 0.0, 0.0, 2.0))

    def profile(self, offset: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        mixing, asymmetry, tail = extras
        loss = (offset > 0).to(offset.dtype)
        return pseudo_voigt(
            offset, fwhm * (1 + (2 * loss - 1) * asymmetry), torch.addcmul(mixing, loss, tail)
        )

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        mixing, asymmetry, tail = (extra[..., None] for extra in extras)
        offset = x - position[..., None]
        loss = (offset > 0).to(offset.dtype)
        side = 2 * loss - 1
        stretch, fwhm = 1 + side * asymmetry, fwhm[..., None]
        profile, by_position, by_width, by_mixing = slopes(
            offset, height[..., None], fwhm * stretch, mixing + loss * tail
        )
        return [profile, by_position, by_width * stretch, by_mixing, by_width * fwhm * side, by_mixing * loss]

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return fwhm * _area_per_width(*extras)

    def unit_area_gradient(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        position, fwhm, mixing, asymmetry, tail = parameters
        per_width, excess = _area_per_width(mixing, asymmetry, tail), _EXCESS * fwhm
        return [0 * position, per_width, excess, excess * tail / 2, excess * (1 + asymmetry) / 2]
