"""The methods, and each fit option with its bounds. The library and the service both check against these."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from model_core.errors import InputError

MAX_RANK = 200
MAX_PERMUTATIONS = 100_000
DEFAULT_N_BASIS = 10
# The |z| that an edge needs to join a cluster.
DEFAULT_THRESHOLD = 3.0

Method = Literal["dnetreg", "adaptive", "edgereg", "dedgereg", "glsnet"]
Rank = Annotated[int, Field(ge=1, le=MAX_RANK)]
Penalty = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]
PermutationCount = Annotated[int, Field(ge=1, le=MAX_PERMUTATIONS)]


class MethodEntry(NamedTuple):
    """`options` are those of this method that some other method refuses."""

    estimator: str
    options: tuple[str, ...] = ()


METHODS: dict[Method, MethodEntry] = {
    "dnetreg": MethodEntry("DNetReg", ("rank", "penalty", "selection", "slopes")),
    "adaptive": MethodEntry("AdaptiveDNetReg"),
    "edgereg": MethodEntry("EdgeReg"),
    "dedgereg": MethodEntry("DEdgeReg"),
    "glsnet": MethodEntry("GLSNet", ("rank", "sparsity")),
}

# These upper bounds, and those on the lengths of lists, protect a shared server. A program may pass them.
_SERVER_BOUNDS = ("penalty", "n_basis", "seed", "n_permutations")


class FitOptions(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, serialize_by_alias=True)

    method: Method = "dnetreg"
    directed: bool | None = Field(None, description="Default: whether the networks are asymmetric.")
    rank: Rank | Annotated[list[Rank], Field(min_length=1, max_length=MAX_RANK)] | None = Field(
        None, description="Rank of the baseline, or a grid of ranks. Default: tuned by eBIC."
    )
    penalty: Penalty | Annotated[list[Penalty], Field(min_length=1, max_length=200)] | None = Field(
        None, description="The group-lasso lambda, or a grid of them. Default: tuned by eBIC."
    )
    sparsity: Share | Annotated[list[Share], Field(min_length=1, max_length=200)] | None = Field(
        None, description="GLSNet only: the share of slopes kept, or a grid. Default: tuned by eBIC."
    )
    n_basis: Annotated[int, Field(ge=1, le=100)] | None = Field(
        None,
        description=f"Number of B-spline functions of time. Default: {DEFAULT_N_BASIS}, "
        "or what the data support for `adaptive`.",
    )
    knots: Annotated[list[Fraction], Field(max_length=96)] | None = Field(
        None, description="Interior knots in (0, 1). Default: equally spaced."
    )
    basis_intercept: bool = Field(True, description="False drops the first spline, as R's `bs` does.")
    selection: Literal["ebic", "permutation"] = Field(
        "ebic", description="`permutation` keeps the edges whose family-wise p is at most `alpha`."
    )
    alpha: Fraction = Field(0.05, description="The level at which an edge counts as marked.")
    slopes: Literal["pooled", "refit", "penalized"] = Field(
        "pooled", description="How the slopes of the selected edges are estimated."
    )
    standardize: bool = Field(True, description="Scale each covariate to unit variance.")
    seed: int = Field(0, ge=0, le=2**32 - 1)
    n_permutations: PermutationCount = Field(1000, description="Permutations of the tests.")
    # pydantic's models have a method of that name.
    validated: bool | None = Field(
        None,
        alias="validate",
        description="Measure by cross-validation how well each covariate predicts. "
        "Default: only for `adaptive`.",
    )


OPTION_NAMES = tuple(field.alias or name for name, field in FitOptions.model_fields.items())


def check_options(parameters: Mapping[str, Any]) -> FitOptions:
    """An estimator's parameters as options. One that only a server would refuse is left at its default."""
    options = {}
    for name in (name for name in OPTION_NAMES if name in parameters):
        value = _plain(parameters[name])
        if value is None and name in ("seed", "n_basis"):
            continue
        try:
            checked = FitOptions.model_validate({name: value}).model_dump()[name]
        except ValidationError as error:
            faults = {fault["type"]: fault["msg"] for fault in error.errors()}
            if "too_long" in faults or (name in _SERVER_BOUNDS and "less_than_equal" in faults):
                continue
            # Of a value or a list, the complaint about the form that was not meant says least.
            cause = faults[min(faults, key=lambda fault: fault.endswith("_type"))]
            raise InputError(f"{name} cannot be {parameters[name]!r}. {cause}.", name) from None
        if isinstance(value, str) != isinstance(checked, str):
            raise InputError(f"{name} cannot be the text {value!r}. Give it as {checked!r}.", name)
        options[name] = checked
    return FitOptions.model_validate(options)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return list(map(_plain, value))
    return value
