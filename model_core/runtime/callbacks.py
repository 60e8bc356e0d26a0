"""A family's loops, compiled on their own and called by address.

A kernel that took the function itself would be compiled anew for each family, and could not be cached.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from model_core.arrays import Floats
from model_core.runtime import vector_math
from model_core.runtime.jit import MATH_OPTIONS

_FLAT = numba.float64[::1]

for _helper in (vector_math.exp, vector_math.twice_atanh):
    register_jitable(**MATH_OPTIONS)(_helper)


def address(loop: Callable[..., float]) -> int:
    """`loop` takes flat float64 arrays and returns a number."""
    return int(_compiled(loop).address)


@cache
def _compiled(loop: Callable[..., float]) -> Any:
    signature = numba.float64(*[_FLAT] * loop.__code__.co_argcount)
    compiler: Any = numba.cfunc
    try:
        return compiler(signature, cache=True, **MATH_OPTIONS)(loop)
    except RuntimeError:
        # A loop typed at a prompt has no file to keep a cache beside.
        return compiler(signature, **MATH_OPTIONS)(loop)


def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    target, *arrays = arguments
    function = ir.FunctionType(ir.DoubleType(), [array.type for array in arrays])
    return builder.call(builder.inttoptr(target, function.as_pointer()), arrays)


def _call_cumulants(context: Any, target: Any, eta: Any, weights: Any, mean: Any, variance: Any) -> Any:
    return numba.float64(numba.intp, _FLAT, _FLAT, _FLAT, _FLAT), _call


def _call_constant(context: Any, target: Any, values: Any) -> Any:
    return numba.float64(numba.intp, _FLAT), _call


# For use inside kernels: the address of `Family.cumulant_loop` or `Family.constant_loop`, then its arguments.
call_cumulants = cast(Callable[[int, Floats, Floats, Floats, Floats], float], intrinsic(_call_cumulants))
call_constant = cast(Callable[[int, Floats], float], intrinsic(_call_constant))
