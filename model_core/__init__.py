"""Dynamic network regression as a library: tables and arrays in, fitted models and tests out.

The names in `__all__` are the public interface; the modules behind them are internal.
They load on first use, so that serving predictions never imports Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from model_core.data.windows import sliding_networks
    from model_core.errors import FitWarning, InputError
    from model_core.estimators.scikit.classes import AdaptiveDNetReg, DEdgeReg, DNetReg, EdgeReg, GLSNet
    from model_core.estimators.scikit.loading import load_model
    from model_core.estimators.validation import cross_validate
    from model_core.inference.groups.comparison import compare_groups
    from model_core.inference.networks.communities import find_communities
    from model_core.inference.networks.public import edge_test, network_test
    from model_core.inference.permutations import Blocks
    from model_core.simulation import simulate

__all__ = [
    "AdaptiveDNetReg",
    "Blocks",
    "DEdgeReg",
    "DNetReg",
    "EdgeReg",
    "FitWarning",
    "GLSNet",
    "InputError",
    "compare_groups",
    "cross_validate",
    "edge_test",
    "find_communities",
    "load_model",
    "network_test",
    "simulate",
    "sliding_networks",
]

_MODULES = {
    "AdaptiveDNetReg": "estimators.scikit.classes",
    "Blocks": "inference.permutations",
    "DEdgeReg": "estimators.scikit.classes",
    "DNetReg": "estimators.scikit.classes",
    "EdgeReg": "estimators.scikit.classes",
    "FitWarning": "errors",
    "GLSNet": "estimators.scikit.classes",
    "InputError": "errors",
    "compare_groups": "inference.groups.comparison",
    "cross_validate": "estimators.validation",
    "edge_test": "inference.networks.public",
    "network_test": "inference.networks.public",
    "find_communities": "inference.networks.communities",
    "load_model": "estimators.scikit.loading",
    "simulate": "simulation",
    "sliding_networks": "data.windows",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
