"""What a user may ask of a dataset or a model. These classes are the HTTP bodies."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from service.dataset.options import Family

MAX_RANK = 100
MAX_PERMUTATIONS = 100_000
MAX_COMMUNITIES = 50

Method = Literal["dnetreg", "edgereg", "dedgereg", "glsnet"]
Name = Annotated[str, Field(min_length=1, max_length=500)]
Value = StrictBool | float | Annotated[str, Field(max_length=500)]
Values = Annotated[list[Value], Field(min_length=1, max_length=100_000)]
Rank = Annotated[int, Field(ge=1, le=MAX_RANK)]
Penalty = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]
PermutationCount = Annotated[int, Field(ge=1, le=MAX_PERMUTATIONS)]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Interval(Request):
    """Values from `min` to `max`, both included."""

    min: float | None = None
    max: float | None = None


class Blocks(Request):
    """Which subjects a permutation may exchange."""

    column: Name = Field(description="The covariate column that names each subject's block.")
    mode: Literal["within", "whole", "both"] = Field(
        default="within",
        description="`within` shuffles subjects inside their block (sites); "
        "`whole` exchanges entire blocks of equal size (families); `both` does both.",
    )


class AnalysisRequest(Request):
    """What a fit and a group comparison have in common."""

    dataset_id: Name
    covariates: list[Name] = Field(
        [], max_length=100, description="Columns of the dataset's covariate table."
    )
    categorical: list[Name] = Field(
        [], max_length=100, description="Numeric covariates that are codes, such as a site number."
    )
    reference: dict[Name, Value] = Field(
        {}, description="The reference level of a categorical covariate. Default: the first in order."
    )
    subset: dict[Name, Value | Values | Interval] = Field(
        {}, description="Keep the subjects that match every entry: a value, a list or an interval."
    )
    drop_missing: bool = Field(
        False, description="Leave out subjects that lack a value in a column in use, instead of refusing."
    )
    method: Method = "dnetreg"
    family: Family | None = Field(None, description="Default: inferred from the dataset's values.")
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
    n_basis: int = Field(10, ge=1, le=100, description="Number of B-spline functions of time.")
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
    edge_test: bool = Field(True, description="Test each edge, with the subject as the unit.")
    blocks: Name | Blocks | None = Field(
        None, description="Exchangeability blocks. A bare column name shuffles within its blocks."
    )

    @property
    def exchangeability(self) -> Blocks | None:
        return Blocks(column=self.blocks) if isinstance(self.blocks, str) else self.blocks


class FitRequest(AnalysisRequest):
    """Fit one model to a dataset."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"dataset_id": "the id of a dataset", "covariates": ["age", "sex"]}]}
    )

    n_permutations: PermutationCount = Field(1000, description="Permutations of the edge test.")


NodeSet = (
    Annotated[list[Name], Field(min_length=1, max_length=10_000)]
    | Annotated[dict[Name, Value | Values], Field(max_length=20)]
)


class Subgraph(Request):
    """The edges within one set of nodes, or between two."""

    name: Name
    nodes: NodeSet = Field(
        default={},
        description="Node labels, or the attributes that a node must all match, such as "
        '`{"hemisphere": "L", "community": 4}`. Default: every node.',
    )
    to: NodeSet | None = Field(
        default=None,
        description="A second set: the edges between `nodes` and it (from `nodes`, if directed).",
    )


class PermutationRequest(AnalysisRequest):
    """Fit two groups of subjects, and test their difference by permuting the group labels."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "dataset_id": "the id of a dataset",
                    "covariates": ["age"],
                    "group": "sex",
                    "n_permutations": 100,
                    "subgraphs": [
                        {"name": "left", "nodes": {"hemisphere": "L"}},
                        {"name": "across", "nodes": {"hemisphere": "L"}, "to": {"hemisphere": "R"}},
                    ],
                }
            ]
        }
    )

    group: Name = Field(description="The covariate column that splits the subjects in two.")
    levels: Annotated[list[Value], Field(min_length=2, max_length=2)] | None = Field(
        None, description="The two levels to compare, where `group` has more."
    )
    n_permutations: PermutationCount = Field(100, description="Permutations of the group labels.")
    level: Fraction = Field(
        0.95, description="S marks an edge whose distance exceeds this share of the permuted ones."
    )
    retune: bool = Field(
        False,
        description="Tune the rank anew in every fit. Default: choose it once, from both groups together.",
    )
    subgraphs: list[Subgraph] = Field(
        [Subgraph(name="all")], max_length=100, description="Sets of edges whose mean distance is tested."
    )
    communities: (
        Annotated[int, Field(ge=1, le=MAX_COMMUNITIES)]
        | dict[Name, Annotated[int, Field(ge=1, le=10_000)]]
        | None
    ) = Field(
        None,
        description="The nodes' `community` attribute: a number for each node label (a model's "
        "`membership`), or how many communities to find in both groups together. "
        "Default: the node table's column of that name.",
    )


class PredictRequest(Request):
    """Predict the mean network of new subjects."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"subjects": [{"age": 12, "sex": "F"}], "times": [0, 0.5, 1]}]}
    )

    subjects: list[dict[str, Value | None]] = Field(
        min_length=1, max_length=100_000, description="Each subject's covariates, raw and by name."
    )
    times: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(
        None, min_length=1, max_length=100_000, description="Times in [0, 1]. Default: the fitted ones."
    )
    seconds: list[float] | None = Field(
        None, min_length=1, max_length=100_000, description="Times in seconds, where the TR is known."
    )
    edges: list[tuple[str, str]] | None = Field(
        None, min_length=1, max_length=1_000_000, description="Pairs of node labels. Default: all."
    )

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if self.times is not None and self.seconds is not None:
            raise ValueError("give `times` or `seconds`, not both")
        return self
