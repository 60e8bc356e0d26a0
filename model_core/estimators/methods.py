"""The five methods by name."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

from model_core.estimators.adaptive.method import AdaptiveMethod
from model_core.estimators.base import NetworkMethod
from model_core.estimators.dnetreg import DNetRegMethod
from model_core.estimators.rivals.dedgereg import DEdgeRegMethod
from model_core.estimators.rivals.edgereg import EdgeRegMethod
from model_core.estimators.rivals.glsnet import GLSNetMethod

BY_NAME: dict[str, type[NetworkMethod]] = {
    kind._method: kind
    for kind in (DNetRegMethod, AdaptiveMethod, EdgeRegMethod, DEdgeRegMethod, GLSNetMethod)
}


def configured(kind: type[NetworkMethod], options: Mapping[str, Any]) -> NetworkMethod:
    """With those of the options that it has and that are set."""
    return kind(
        **{name: options[name] for name in signature(kind).parameters if options.get(name) is not None}
    )
