"""The cumulant of each family with its two derivatives, computed together in loops that vectorise.

The library's exp and log do not vectorise under Numba, so both are polynomials, good to about 1e-14.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from model_core.arrays import Floats
from model_core.families import BERNOULLI, GAUSSIAN, MAX_EXPONENT
from model_core.runtime.jit import kernel

_LOG_2 = math.log(2.0)
# Adding this to a whole number k leaves k + 1023, the exponent field of 2^k, in the low bits.
_EXPONENT_BIAS = 2.0**52 + 1023.0
_EXP: tuple[float, ...] = tuple(1.0 / math.factorial(power) for power in range(12))
# 2 atanh(s) / s as a polynomial in s^2, for s up to 1/3.
_ATANH_FIT = Chebyshev.interpolate(lambda s2: 2 * np.arctanh(s2**0.5) / s2**0.5, 7, domain=[0, 1 / 9])
_ATANH: tuple[float, ...] = tuple(np.asarray(_ATANH_FIT.convert(kind=Polynomial).coef, dtype=float).tolist())


@kernel
def _exp(x: float) -> float:
    halvings: float = np.floor(x / _LOG_2 + 0.5)
    r = x - halvings * _LOG_2
    c, r2 = _EXP, r * r
    even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * c[10]))))
    odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * (c[7] + r2 * (c[9] + r2 * c[11]))))
    power_of_two: float = np.int64(np.float64(halvings + _EXPONENT_BIAS).view(np.int64) << 52).view(
        np.float64
    )
    return (even + r * odd) * power_of_two


@kernel
def _twice_atanh(s: float) -> float:
    c, s2 = _ATANH, s * s
    s4 = s2 * s2
    even = c[0] + s4 * (c[2] + s4 * (c[4] + s4 * c[6]))
    odd = c[1] + s4 * (c[3] + s4 * (c[5] + s4 * c[7]))
    return s * (even + s2 * odd)


@kernel
def cumulants(family: int, eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
    """Return the sum of weights * psi(eta), and fill in weights * psi' and weights * psi''. All are flat."""
    total = 0.0
    if family == BERNOULLI:
        # Two loops, because one would be too long a chain for the processor to overlap its turns.
        for c in range(len(eta)):
            # Stop short of the subnormal numbers, which are slow.
            variance[c] = _exp(-min(abs(eta[c]), 100.0))
        for c in range(len(eta)):
            x, weight, z = eta[c], weights[c], variance[c]
            # One division gives both 1 / (1 + z) and z / (2 + z), whose 2 atanh is log(1 + z).
            shared = 1.0 / ((1.0 + z) * (2.0 + z))
            larger = shared * (2.0 + z)
            total += weight * (max(x, 0.0) + _twice_atanh(z * (1.0 + z) * shared))
            mean[c] = weight * larger * (1.0 if x > 0.0 else z)
            variance[c] = weight * larger * larger * z
    elif family == GAUSSIAN:
        for c in range(len(eta)):
            x, weight = eta[c], weights[c]
            total += 0.5 * weight * x * x
            mean[c] = weight * x
            variance[c] = weight
    else:
        for c in range(len(eta)):
            rate = weights[c] * _exp(max(-100.0, min(eta[c], 0.5 * MAX_EXPONENT)))
            total += rate
            mean[c] = rate
            variance[c] = rate
    return total


def moments(family: int, eta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """`cumulants` for arrays of any one shape."""
    mean, variance = np.empty(eta.shape), np.empty(eta.shape)
    return cumulants(family, eta.ravel(), weights.ravel(), mean.ravel(), variance.ravel()), mean, variance
