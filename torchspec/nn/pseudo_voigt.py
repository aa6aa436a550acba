"""The pseudo-Voigt family: a Gaussian and a Lorentzian of one width, summed."""

import math

import torch
from torch import Tensor

from torchspec.nn.base import Parameter, Shape

LN2 = math.log(2)
# Areas at unit height and unit full width.
GAUSSIAN_AREA = math.sqrt(math.pi / LN2) / 2
LORENTZIAN_AREA = math.pi / 2


def _gaussian(squared: Tensor) -> Tensor:
    """2^-squared. It is cut to exactly zero far out, where denormal numbers would slow all that follows."""
    limit = 100.0 if squared.dtype == torch.float64 else 40.0
    return torch.exp2(-squared.clamp(max=limit)) - 2.0**-limit


def pseudo_voigt(offset: Tensor, fwhm: Tensor, mixing: Tensor) -> Tensor:
    """The profile of unit height. `mixing` is the Lorentzian share of that height."""
    squared = (offset * (2 / fwhm)).square()
    gaussian = _gaussian(squared)
    return torch.addcmul(gaussian, mixing, (1 + squared).reciprocal() - gaussian)


def slopes(offset: Tensor, height: Tensor, fwhm: Tensor, mixing: Tensor) -> list[Tensor]:
    """The profile, and the peak's derivatives by position, width and mixing, elementwise."""
    u = offset * (2 / fwhm)
    squared = u * u
    gaussian, lorentzian = _gaussian(squared), (1 + squared).reciprocal()
    difference, gain = lorentzian - gaussian, 4 * height / fwhm
    by_position = (
        torch.addcmul(gaussian * (gain * LN2 * (1 - mixing)), lorentzian.square(), gain * mixing) * u
    )
    return [
        torch.addcmul(gaussian, mixing, difference),
        by_position,
        by_position * u * 0.5,
        difference * height,
    ]


def _in_half_widths(x: Tensor, position: Tensor, fwhm: Tensor) -> Tensor:
    return (x - position[..., None]) * (2 / fwhm)[..., None]


class PseudoVoigt(Shape):
    """`mixing` times a Lorentzian plus `1 - mixing` times a Gaussian."""

    name = "pseudo_voigt"
    extras = (Parameter("mixing", 0.3, 0.0, 1.0),)

    def profile(self, offset: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return pseudo_voigt(offset, fwhm, extras[0])

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        return slopes(x - position[..., None], height[..., None], fwhm[..., None], extras[0][..., None])

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return fwhm * (GAUSSIAN_AREA + (LORENTZIAN_AREA - GAUSSIAN_AREA) * extras[0])

    def unit_area_gradient(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        position, fwhm, mixing = parameters
        excess = LORENTZIAN_AREA - GAUSSIAN_AREA
        return [0 * position, GAUSSIAN_AREA + excess * mixing, excess * fwhm]


class _PureShape(Shape):
    """One end of the family."""

    mixing: float
    area_per_width: float

    def _with_falloff(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """The profile, and minus its derivative by `squared`."""
        raise NotImplementedError

    def profile(self, offset: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return self._with_falloff((offset * (2 / fwhm)).square())[0]

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        u = _in_half_widths(x, position, fwhm)
        profile, falloff = self._with_falloff(u * u)
        by_position = falloff * u * (4 * height / fwhm)[..., None]
        return [profile, by_position, by_position * u * 0.5]

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        return fwhm * self.area_per_width

    def unit_area_gradient(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        position, fwhm = parameters
        return [0 * position, 0 * fwhm + self.area_per_width]


class Gaussian(_PureShape):
    """2^(−4d²/F²), at the distance d from the position, for the full width F."""

    name = "gaussian"
    mixing = 0.0
    area_per_width = GAUSSIAN_AREA

    def _with_falloff(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        profile = _gaussian(squared)
        return profile, LN2 * profile


class Lorentzian(_PureShape):
    """1 / (1 + 4d²/F²), at the distance d from the position, for the full width F."""

    name = "lorentzian"
    mixing = 1.0
    area_per_width = LORENTZIAN_AREA

    def _with_falloff(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        profile = (1 + squared).reciprocal()
        return profile, profile.square()
