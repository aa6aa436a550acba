"""The pseudo-Voigt peak with its own width and mixing on the side of energy loss."""

from typing import Any

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import exp2_negative, where_positive
from torchspec.nn.pseudo_voigt import GAUSSIAN_AREA, LN2, LORENTZIAN_AREA


@inner
def point(x: Any, height: Any, position: Any, fwhm: Any, extras: Any) -> tuple:
    (mixing, asymmetry, tail), offset = extras, x - position
    # 1 / (1 ± asymmetry) is written so that no division depends on the side.
    shrink = where_positive(offset, 1.0 - asymmetry, 1.0 + asymmetry)
    per_both = 1.0 / (1.0 - asymmetry * asymmetry)
    per_half_width = shrink * (2.0 * per_both / fwhm)
    u, share = offset * per_half_width, where_positive(offset, mixing + tail, mixing)
    squared = u * u
    bell, wings = exp2_negative(squared), 1.0 / (squared + 1.0)
    difference = wings - bell
    by_u = u * (bell * LN2 * (1.0 - share) + wings * wings * share) * (2.0 * height)
    by_stretch, by_mixing = by_u * u, height * difference
    by_asymmetry = by_stretch * per_both * where_positive(offset, 1.0 - asymmetry, -1.0 - asymmetry)
    by_extras = by_mixing, by_asymmetry, where_positive(offset, by_mixing, 0.0 * height)
    return bell + share * difference, by_u * per_half_width, by_stretch * (1.0 / fwhm), by_extras


@inner
def area(extras: Any) -> tuple:
    (mixing, asymmetry, tail), excess = extras, LORENTZIAN_AREA - GAUSSIAN_AREA
    slopes = excess, excess * tail / 2, excess * (1 + asymmetry) / 2
    return GAUSSIAN_AREA + excess * (mixing + tail * (1 + asymmetry) / 2), slopes
