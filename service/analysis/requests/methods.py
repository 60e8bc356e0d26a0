"""Which of a request's options its method takes."""

from typing import TYPE_CHECKING, Any

from model_core.design.basis import SplineBasis
from model_core.errors import InputError
from model_core.options import DEFAULT_N_BASIS, METHODS
from service.analysis.requests.bodies import AnalysisRequest
from service.errors import InvalidInputError

if TYPE_CHECKING:
    from model_core.estimators.base import NetworkMethod


def check_options(request: AnalysisRequest) -> None:
    for option, field in AnalysisRequest.model_fields.items():
        takers = [method for method, entry in METHODS.items() if option in entry.options]
        if takers and request.method not in takers and getattr(request, option) != field.default:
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
        SplineBasis.create(request.n_basis or DEFAULT_N_BASIS, request.knots, request.basis_intercept)
    except InputError as error:
        raise InvalidInputError(str(error), field="knots", remedy="Sort them, and list each once.") from None


def build_method(request: AnalysisRequest) -> "NetworkMethod":
    """From a request whose family and direction are filled in. This imports the solver."""
    from model_core.estimators.methods import BY_NAME, configured

    return configured(BY_NAME[request.method], request.model_dump())


def spline_options(request: AnalysisRequest) -> dict[str, Any]:
    n_basis = request.n_basis or DEFAULT_N_BASIS
    return {"n_basis": n_basis, "knots": request.knots, "basis_intercept": request.basis_intercept}
