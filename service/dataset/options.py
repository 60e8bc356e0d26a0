"""What a user can say about an upload. Everything is optional."""

import codecs
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Family = Literal["bernoulli", "gaussian", "poisson"]
Taper = Literal["rectangular", "gaussian", "hamming"]
Correlation = Literal["pearson", "partial"]
Axis = Literal["subject", "time", "node", "edge"]
EdgeOrder = Literal[
    "lower-rows",
    "upper-rows",
    "lower-columns",
    "upper-columns",
    "lower-rows-diagonal",
    "upper-rows-diagonal",
    "lower-columns-diagonal",
    "upper-columns-diagonal",
    "full-rows",
    "full-columns",
]
Seconds = Annotated[float, Field(ge=1e-6, le=1e9)]

AXIS_NAMES: dict[Axis, set[str]] = {
    "subject": {"subject", "participant", "sub", "subj", "id"},
    "time": {"time", "volume", "window", "timepoint", "frame", "tr", "t"},
    "node": {"node", "region", "roi", "parcel", "source", "target", "origin", "destination", "row", "col"},
    "edge": {"edge", "pair", "connection"},
}


def axis_role(name: str) -> Axis | None:
    """The role that a dimension's name states: `regions`, `node_i` and `roi2` are all nodes."""
    word = re.split(r"[^a-z]", name.strip().lower())[0].removesuffix("s")
    return next((role for role, names in AXIS_NAMES.items() if word in names), None)


class NetworkOptions(BaseModel):
    """How series become networks. In a rebuild, what is left out stays as it was."""

    model_config = ConfigDict(
        extra="forbid",
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"window": 40, "threshold": 0.4}]},
    )

    window: Annotated[int, Field(ge=2, le=10**9)] | Literal["whole"] | None = Field(
        default=None, description='Volumes in a window (default 30), or "whole" for one network a subject.'
    )
    step: int | None = Field(default=None, ge=1, le=10**9, description="Volumes between windows (default 5).")
    window_seconds: Seconds | None = Field(default=None, description="The window in seconds; needs the TR.")
    step_seconds: Seconds | None = Field(default=None, description="The step in seconds; needs the TR.")
    tr: Seconds | None = Field(
        default=None,
        description="Seconds between volumes, or between uploaded networks. Default: from the files.",
    )
    drop_first: int | None = Field(default=None, ge=0, le=10**9, description="Volumes to drop at the start.")
    taper: Taper | None = Field(default=None, description="Weights within a window (default rectangular).")
    taper_width: float | None = Field(
        default=None,
        ge=1,
        le=1e9,
        description="The Gaussian taper's standard deviation in volumes (default: a quarter of the window).",
    )
    correlation: Correlation | None = Field(
        default=None, description="Pearson (default), or partial correlation with Ledoit-Wolf shrinkage."
    )
    threshold: float | Literal["auto"] | None = Field(
        default="auto",
        description="An edge is a value above this. null keeps weights (correlations become Fisher z). "
        '"auto" is 0.5 for series and correlations, and null for other networks.',
    )
    density: float | None = Field(
        default=None, gt=0, lt=1, description="Keep this share of each network's strongest edges instead."
    )
    min_volumes: int | None = Field(
        default=None,
        ge=2,
        le=10**9,
        description="A window with fewer volumes left is missing (default: half).",
    )
    lengths: Literal["truncate", "mask"] | None = Field(
        default=None,
        description="For runs of different lengths: cut to the shortest, or leave the ends missing.",
    )

    @field_validator("threshold", mode="before")
    @classmethod
    def _read_none(cls, value: Any) -> Any:
        return None if value == "none" else value

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        for first, second in ("window", "window_seconds"), ("step", "step_seconds"), ("threshold", "density"):
            if getattr(self, first) not in (None, "auto") and getattr(self, second) is not None:
                raise ValueError(f"give {first} or {second}, not both")
        return self

    def window_settings(self) -> list[str]:
        """The names of the given options that only make sense for series."""
        names = "window step window_seconds step_seconds drop_first taper taper_width correlation min_volumes"
        return [name for name in names.split() if getattr(self, name) is not None]


class DatasetOptions(NetworkOptions):
    """How to read an upload, and how its series become networks."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"kind": "timeseries", "window": 30, "step": 5, "threshold": 0.5, "tr": 0.8}]
        }
    )

    kind: Literal["timeseries", "networks", "correlations"] | None = Field(
        default=None, description="What the data are. Default: told from their shape."
    )
    axes: list[Axis] | None = Field(
        default=None,
        min_length=2,
        max_length=4,
        description='The axes of each array, such as ["node", "time"].',
    )
    variable: str | None = Field(default=None, description="The array to read, where a file holds several.")
    edge_order: EdgeOrder | None = Field(
        default=None,
        description="For networks stored as vectors: which part of the matrix they hold, whether row by row "
        "or column by column, and whether with the diagonal. Never guessed.",
    )
    select: str | None = Field(
        default=None,
        min_length=1,
        max_length=200,
        description='Read only the archive\'s files whose path has this text ("run-1") or fits this pattern.',
    )
    repeated: bool = Field(
        default=False, description="Keep each of a subject's sessions or runs as a row of the dataset."
    )
    skip_unreadable: bool = Field(
        default=False, description="Leave out the subjects whose files cannot be read, and name them."
    )
    family: Family | None = Field(default=None, description="Default: told from the values.")
    directed: bool | None = Field(
        default=None, description="Default: directed unless the networks are symmetric."
    )
    times: list[float] | None = Field(
        default=None, description="When uploaded networks were observed, in any unit."
    )
    absent: Literal["zero", "missing"] | None = Field(
        default=None, description="What an edge without a row in an edge table is."
    )
    censor_flag: Literal["drop", "keep"] | None = Field(
        default=None,
        description="What 1 means in the censoring masks. Default: told from the tool's file names.",
    )
    atlas: Literal["desikan-killiany"] | None = Field(
        default=None, description="Declares that unlabelled nodes are this atlas, in the built-in order."
    )
    id_column: str | None = Field(default=None, description="The covariate table's column of subject ids.")
    match_by_number: bool = Field(
        default=False, description="Match ids by the number in them alone, so that LAB1 is sub-01."
    )
    categorical: list[str] = Field(
        default=[], description="Numeric columns that are codes, such as a site number."
    )
    missing_values: list[str | float] = Field(
        default=[], description="More marks for a missing covariate (-9999)."
    )
    sheet: str | None = Field(
        default=None, description="The covariate workbook's sheet. Default: the first table."
    )
    encoding: str | None = Field(default=None, description="The tables' text encoding. Default: detected.")
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The tables' decimal mark. Default: detected."
    )

    @field_validator("kind", mode="before")
    @classmethod
    def _read_singular(cls, value: Any) -> Any:
        return f"{value}s" if value in ("network", "correlation") else value

    @field_validator("axes", mode="before")
    @classmethod
    def _read_axis_names(cls, value: Any) -> Any:
        names = re.split(r"\s+x\s+|[\s,_]+", value.strip()) if isinstance(value, str) else value
        if not isinstance(names, list):
            return value
        return [axis_role(name) or name if isinstance(name, str) else name for name in names]

    @field_validator("axes")
    @classmethod
    def _check_axes(cls, axes: list[Axis] | None) -> list[Axis] | None:
        places = [axis for axis in axes or () if axis in ("node", "edge")]
        repeated = axes and (axes.count("subject") > 1 or axes.count("time") > 1)
        if repeated or (axes and places not in (["node"], ["node", "node"], ["edge"])):
            raise ValueError(
                "name subject and time at most once, and node once (series) or twice (networks), or edge once"
            )
        return axes

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(codecs.lookup(name).name)
        except LookupError:
            raise ValueError(f"{name!r} is not a text encoding; try utf-8 or cp1252") from None
        return name
