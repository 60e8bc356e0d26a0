"""What a scientist needs to see that a dataset was read correctly."""

from typing import Literal

from pydantic import BaseModel, Field

from service.dataset.notices import WARNING
from service.dataset.options import Correlation, Family, Taper


class Construction(BaseModel):
    """How the series became networks, in volumes."""

    window: int
    step: int
    whole_run: bool
    drop_first: int
    taper: Taper
    taper_width: float | None = Field(default=None, description="Null is a quarter of the window.")
    correlation: Correlation
    threshold: float | None
    density: float | None
    min_volumes: int | None
    lengths: Literal["truncate", "mask"] | None


class Reading(BaseModel):
    """What was found in the upload, and which axis was taken for what."""

    format: str
    n_files: int
    variable: str | None = None
    shape: list[int] = Field(description="Of the array as uploaded, or of the first subject's.")
    axes: list[str] = Field(description="The role given to each axis of `shape`.")


class IdMatch(BaseModel):
    """How the subjects were joined to the covariate table."""

    column: str | None
    rule: str
    n_matched: int
    without_row: list[str] = Field(description="Subjects that the table lacks; their covariates are missing.")
    n_unused_rows: int
    unused_rows: list[str] = Field(description="The first ids of the table that have no data.")


class ColumnSummary(BaseModel):
    name: str
    kind: Literal["numeric", "categorical"]
    n_missing: int
    minimum: float | None = None
    maximum: float | None = None
    mean: float | None = None
    n_levels: int | None = None
    levels: dict[str, int] | None = Field(default=None, description="Subjects at each level (the first 50).")


class DatasetSummary(BaseModel):
    kind: Literal["timeseries", "networks"]
    n_subjects: int
    n_times: int
    n_nodes: int
    family: Family
    directed: bool
    density: float | None = Field(description="The share of observed edges that are not 0; null if Gaussian.")
    n_missing: int = Field(description="Missing (subject, time, edge) cells; an undirected edge counts once.")
    covariates: list[ColumnSummary]
    notices: list[str] = Field(description="All that was inferred. Warnings come first, and say so.")
    content_hash: str = Field(description="SHA-256 of the networks, times, ids, labels and covariates.")
    reading: Reading
    ids: IdMatch | None = None
    construction: Construction | None = None
    n_volumes: int | None = Field(default=None, description="The length of the longest kept series.")
    subject_column: str | None = Field(
        default=None, description="With repeated scans, the column that says whose scan each row is."
    )
    n_individuals: int | None = Field(default=None, description="With repeated scans, how many people.")
    left_out: dict[str, str] = Field(default={}, description="Subjects that could not be read, and why.")
    n_withdrawn: int | None = Field(default=None, description="Subjects who were removed at their request.")
    n_censored_volumes: int | None = None
    n_censored_subjects: int | None = Field(default=None, description="Subjects with a censored volume.")
    tr: float | None = None
    atlas: str | None = None
    node_labels: list[str]
    node_attributes: list[str] = []
    n_events: int = 0
    density_over_time: list[float | None] | None = None
    mean_over_time: list[float | None] = []
    missing_by_subject: dict[str, int] = {}
    missing_by_node: dict[str, int] = {}
    ruled_out: dict[str, str] = Field(
        default={}, description="For each family that cannot fit, a cell that shows it."
    )

    @property
    def warnings(self) -> list[str]:
        return [notice.removeprefix(WARNING) for notice in self.notices if notice.startswith(WARNING)]
