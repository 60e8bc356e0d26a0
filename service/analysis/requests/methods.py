"""The four methods, and which of a request's options each takes."""

from typing import TYPE_CHECKING, Any

import model_core
from model_core.design.basis import SplineBasis
from model_core.errors import InputError
from service.analysis.requests.bodies import AnalysisRequest, Method
from service.errors import InvalidInputError

if TYPE_CHECKING:
    from model_core.estimators.base import NetworkEstimator

_SPLINES = ("n_basis", "knots", "basis_intercept")
_ESTIMATORS: dict[Method, tuple[str, tuple[str, ...]]] = {
    "dnetreg": ("DNetReg", ("rank", "penalty", *_SPLINES, "selection", "alpha", "slopes", "seed")),
    "edgereg": ("EdgeReg", ("alpha",)),
    "dedgereg": ("DEdgeReg", _SPLINES),
    "glsnet": ("GLSNet", ("rank", "sparsity")),
}
# The other options also steer the edge test, which goes with every method.
_FIT_ONLY = ("rank", "penalty", "sparsity", "selection", "slopes")


def check_options(request: AnalysisRequest) -> None:
    for option in _FIT_ONLY:
        given = getattr(request, option) != AnalysisRequest.model_fields[option].default
        if given and option not in _ESTIMATORS[request.method][1]:
            takers = [method for method, (_, options) in _ESTIMATORS.items() if option in options]
            raise InvalidInputError(
                f"The method {request.method} has no option `{option}`.",
                field=option,
                remedy=f"Leave it out, or use {' or '.join(takers)}.",
            )
    if request.selection == "permutation" and not request.edge_test:
        raise InvalidInputError(
            "Selection by permutation needs the edge test.", field="edge_test", remedy="Leave it on."
        )
    try:
        SplineBasis.create(request.n_basis, request.knots, request.basis_intercept)
    except InputError as error:
        raise InvalidInputError(str(error), field="knots", remedy="Sort them, and list each once.") from None


def build_estimator(request: AnalysisRequest) -> "NetworkEstimator":
    """From a request whose family and direction are filled in. This imports the solver."""
    name, options = _ESTIMATORS[request.method]
    arguments = {
        option: getattr(request, option) for option in ("family", "directed", "standardize", *options)
    }
    estimator: NetworkEstimator = getattr(model_core, name)(**arguments)
    return estimator


def spline_options(request: AnalysisRequest) -> dict[str, Any]:
    return {option: getattr(request, option) for option in _SPLINES}
