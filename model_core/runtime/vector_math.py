"""exp and log as polynomials, good to about 1e-14, since the library's do not vectorise under Numba.

They are plain Python until `callbacks` compiles them, so a family can use them without importing Numba.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

_LOG_2 = math.log(2.0)
# Adding this to a whole number k leaves k + 1023, the exponent field of 2^k, in the low bits.
_EXPONENT_BIAS = 2.0**52 + 1023.0
_EXP: tuple[float, ...] = tuple(1.0 / math.factorial(power) for power in range(12))
# 2 atanh(s) / s as a polynomial in s^2, for s up to 1/3.
_ATANH_FIT = Chebyshev.interpolate(lambda s2: 2 * np.arctanh(s2**0.5) / s2**0.5, 7, domain=[0, 1 / 9])
_ATANH: tuple[float, ...] = tuple(np.asarray(_ATANH_FIT.convert(kind=Polynomial).coef, dtype=float).tolist())


def exp(x: float) -> float:
    """For x between -700 and 700."""
    halvings: float = np.floor(x / _LOG_2 + 0.5)
    r = x - halvings * _LOG_2
    c, r2 = _EXP, r * r
    even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * c[10]))))
    odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * (c[7] + r2 * (c[9] + r2 * c[11]))))
    power_of_two: float = np.int64(np.float64(halvings + _EXPONENT_BIAS).view(np.int64) << 52).view(
        np.float64
    )
    return (even + r * odd) * power_of_two


def twice_atanh(s: float) -> float:
    """log((1 + s) / (1 - s)), for s between 0 and 1/3."""
    c, s2 = _ATANH, s * s
    s4 = s2 * s2
    even = c[0] + s4 * (c[2] + s4 * (c[4] + s4 * c[6]))
    odd = c[1] + s4 * (c[3] + s4 * (c[5] + s4 * c[7]))
    return s * (even + s2 * odd)
