"""How kernels are compiled: without the GIL, cached on disk, and free to vectorise."""

import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.config import reload_config

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough for SIMD sums and fused multiply-adds. NaN and infinity keep their meaning: NaN marks missing cells.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}
MATH_OPTIONS: dict[str, Any] = {"fastmath": _VECTOR_MATH, "error_model": "numpy"}
_OPTIONS: dict[str, Any] = MATH_OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # Neither the package nor the home folder is writable. The cache holds code, so it must be private.
        os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="dnetreg-numba-")
        reload_config()  # type: ignore[no-untyped-call]
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
