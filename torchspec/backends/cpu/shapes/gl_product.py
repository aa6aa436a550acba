"""The product of a Gaussian and a Lorentzian. It follows `nn.gl_product`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import exp2_negative
from torchspec.nn.gl_product import ESCAPE_STEP
from torchspec.nn.pseudo_voigt import LN2


def table(kind: type) -> ndarray:
    return np.zeros(1, kind)


@inner
def _half_point(mixing: float) -> tuple[float, float]:
    """Where the unstretched shape is one half, and the slope of its logarithm by `mixing`."""
    z, rate = 1 - 0.4 * mixing * (1 - mixing), LN2 * (1 - mixing)
    for _ in range(2):
        z -= (rate * z - LN2 + math.log1p(mixing * z)) / (rate + mixing / (1 + mixing * z))
    at_half = 1 / (1 + mixing * z)
    return z, (LN2 - at_half) / (rate + mixing * at_half)


@inner
def prepare(values: ndarray, table: ndarray, own: ndarray) -> None:
    own[0], own[1] = _half_point(np.float64(values[3]))
    own[2] = ESCAPE_STEP / 2 if values[3] == 0 else 0.0


@inner
def point(x: Any, height: Any, position: Any, fwhm: Any, extras: Any, own: ndarray) -> tuple:
    mixing, half, stretch, secant = extras[0], own[0], own[1], own[2]
    u = (x - position) * (1.0 / fwhm)
    z = u * u * (4 * half)
    lorentzian = 1.0 / (mixing * z + 1.0)
    value = exp2_negative(z * (1.0 - mixing)) * lorentzian
    fall, peak = LN2 * (1.0 - mixing) + mixing * lorentzian, height * value
    by_position = peak * fall * u * (8 * half / fwhm)
    by_mixing = peak * z * (LN2 - secant - lorentzian - fall * stretch + z * secant)
    return value, by_position, by_position * u, (by_mixing, x, x)


@inner
def _area_per_width(mixing: float) -> tuple[float, float]:
    rate = LN2 * (1 - mixing) + 1e-16
    if mixing < 0.01:
        e, gaussian = mixing / (2 * rate), math.sqrt(math.pi / rate)
        whole = gaussian * (1 - e * (1 - 3 * e * (1 - 5 * e * (1 - 7 * e * (1 - 9 * e * (1 - 11 * e))))))
        by_e = -1 + e * (6 - e * (45 - e * (420 - e * (4725 - e * 62370))))
        slope = (whole + gaussian * by_e / rate) * LN2 / (2 * rate)
    else:
        q = math.sqrt(rate / mixing)
        whole = math.pi / math.sqrt(mixing) * math.exp(q * q) * math.erfc(q)
        slope = (math.sqrt(math.pi / rate) - whole) * LN2 / mixing**2 - whole / (2 * mixing)
    half, stretch = _half_point(mixing)
    return whole / (2 * math.sqrt(half)), (slope - whole * stretch / 2) / (2 * math.sqrt(half))


@inner
def area(values: ndarray, table: ndarray, own: ndarray, ends: Any, out: ndarray) -> None:
    mixing = np.float64(values[3])
    per_width, slope = _area_per_width(mixing)[0], _area_per_width(min(mixing, 0.999))[1]
    out[0], out[1], out[2], out[3] = values[2] * per_width, 0.0, per_width, values[2] * slope
