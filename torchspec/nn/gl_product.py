"""The product of a Gaussian and a Lorentzian, CasaXPS's GL."""

import math

import torch
from torch import Tensor

from torchspec.nn.base import Parameter, Shape

_LN2 = math.log(2)
ESCAPE_STEP = 0.1
_LOWEST_EXPONENT = -30.0  # keeps products of the wings clear of denormal numbers, which are slow


def _half_point(mixing: Tensor) -> Tensor:
    """The z at which 2^(−(1 − m)z) / (1 + m·z) is one half."""
    z = 1 - 0.4 * mixing * (1 - mixing)
    for _ in range(2):  # Newton's method, from within 0.5%
        excess = _LN2 * ((1 - mixing) * z - 1) + (mixing * z).log1p()
        z = z - excess / (_LN2 * (1 - mixing) + mixing / (1 + mixing * z))
    return z


class GLProduct(Shape):
    """GL(100 · mixing), stretched so that `fwhm` is the true full width."""

    name = "gl_product"
    extras = (Parameter("mixing", 0.3, 0.0, 1.0),)

    def profile(self, offset: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        (mixing,) = extras
        z = (offset / fwhm).square() * (4 * _half_point(mixing))
        return (z * (_LN2 * (mixing - 1))).clamp(min=_LOWEST_EXPONENT).exp() / (1 + mixing * z)

    def derivatives(
        self, x: Tensor, height: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor
    ) -> list[Tensor]:
        height, fwhm, mixing = height[..., None], fwhm[..., None], extras[0][..., None]
        half, rate = _half_point(mixing), _LN2 * (1 - mixing)
        at_half = 1 / (1 + mixing * half)
        stretch = (_LN2 - at_half) / (rate + mixing * at_half)  # d log(half) / d mixing
        u = (x - position[..., None]) / fwhm
        z = u * u * (4 * half)
        lorentzian = (1 + mixing * z).reciprocal()
        value = (z * -rate).clamp(min=_LOWEST_EXPONENT).exp() * lorentzian
        fall, peak = torch.addcmul(rate, mixing, lorentzian), height * value
        by_position = peak * fall * u * (8 * half / fwhm)
        # The shape leaves the Gaussian only as mixing² · z(z − 1) / 2, so a fit that touched zero would stay
        # there. At that one value, give the secant over a short step in place of the zero slope.
        secant = (mixing == 0).to(z.dtype) * (ESCAPE_STEP / 2)
        by_mixing = peak * z * torch.addcmul(_LN2 - secant - lorentzian, fall, -stretch).addcmul(secant, z)
        return [value, by_position, by_position * u, by_mixing]

    def unit_area(self, x: Tensor, position: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        mixing = extras[0].double()
        rate = _LN2 * (1 - mixing) + 1e-16  # keeps the gradient finite at the pure Lorentzian
        near_gaussian = mixing < 0.01
        # Each branch gets a harmless value where the other is used, or its gradient would be NaN.
        safe = torch.where(near_gaussian, 0.5, mixing)
        e = torch.where(near_gaussian, mixing / (2 * rate), 0.0)
        closed = math.pi / safe.sqrt() * torch.special.erfcx((rate / safe).sqrt())
        series = 1 - e * (1 - 3 * e * (1 - 5 * e * (1 - 7 * e * (1 - 9 * e * (1 - 11 * e)))))
        area = torch.where(near_gaussian, (math.pi / rate).sqrt() * series, closed)
        return fwhm * (area / (2 * _half_point(mixing).sqrt())).to(fwhm.dtype)

    def unit_area_gradient(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        """The slope by mixing stops growing at 0.999: its infinite limit would give no error bar at all."""
        position, fwhm, mixing = parameters
        by_position, _, by_mixing = super().unit_area_gradient(x, position, fwhm, mixing.clamp(max=0.999))
        return [by_position, self.unit_area(x, position, torch.ones_like(fwhm), mixing), by_mixing]

    def nominal_fwhm(self, fwhm: Tensor, mixing: Tensor) -> Tensor:
        """The width F in the usual formula, which is up to 5% more than the true one."""
        return fwhm / _half_point(mixing).sqrt()
