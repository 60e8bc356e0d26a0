"""What a user may ask of a dataset or a model. These classes are the HTTP bodies."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from model_core.data.nodes import MAX_COMMUNITIES
from model_core.design.variables import MOST_COLUMNS
from model_core.options import FitOptions
from service.dataset.options import Family

Name = Annotated[str, Field(min_length=1, max_length=500)]
Value = StrictBool | float | Annotated[str, Field(max_length=500)]
Values = Annotated[list[Value], Field(min_length=1, max_length=100_000)]
Membership = dict[Name, Annotated[int, Field(ge=1, le=10_000)]]
CommunityCount = Annotated[int, Field(ge=1, le=MAX_COMMUNITIES)]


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
    units: Name | None = Field(
        default=None,
        description="With `within`, a column whose rows stay together, such as families inside sites. "
        "Default: the subject, where the dataset has repeated scans.",
    )


class AnalysisRequest(Request, FitOptions):
    """What a fit and a group comparison have in common."""

    dataset_id: Name
    covariates: list[Name] = Field(
        [],
        max_length=MOST_COLUMNS,
        description="Columns of the dataset's covariate table, or terms: `a:b`, `a*b`, `a^2`, `spline(a)`.",
    )
    adjust: list[Name] = Field(
        [],
        max_length=MOST_COLUMNS,
        description="Columns or terms that are in the model on every edge, but are not tested. "
        "A prediction may leave them out.",
    )
    categorical: list[Name] = Field(
        [], max_length=MOST_COLUMNS, description="Numeric covariates that are codes, such as a site number."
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
    family: Family | None = Field(None, description="Default: inferred from the dataset's values.")
    edge_test: bool = Field(True, description="Test the edges and the network, with the subject as the unit.")
    blocks: Name | Blocks | None = Field(
        None,
        description="Sites or families. A bare column name permutes within its blocks, and adjusts for them.",
    )

    @property
    def exchangeability(self) -> Blocks | None:
        return Blocks(column=self.blocks) if isinstance(self.blocks, str) else self.blocks


class FitRequest(AnalysisRequest):
    """Fit one model to a dataset."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"dataset_id": "the id of a dataset", "covariates": ["age", "sex"]}]}
    )

    communities: CommunityCount | Name | Membership | None = Field(
        None,
        description="For the tests of pairs of communities: a node attribute such as `network` or `lobe`, "
        "a number for each node label, or how many to find in the mean network. Default: the first of the "
        "attributes `community`, `network` and `lobe` that the nodes have, or else they are found.",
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
    interval: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="A level such as 0.95 adds `lower` and `upper`, for a method that has intervals."
    )

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if self.times is not None and self.seconds is not None:
            raise ValueError("give `times` or `seconds`, not both")
        return self
