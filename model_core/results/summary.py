"""The JSON half of a fitted model. It says nothing of any one subject's networks."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from model_core.data.nodes import Nodes
from model_core.design.coding import Design
from model_core.design.terms import Covariate, column_names, variables_of
from model_core.design.variables import Stored, Variable
from model_core.options import FitOptions, Method
from model_core.results.validation import ValidationSummary

FORMAT_VERSION = 2

Count = Annotated[int, Field(ge=0, lt=2**31)]


class Candidate(Stored):
    """One row of the tuning path."""

    rank: Count
    penalty: float | None = Field(None, description="Lambda; null for GLSNet, which keeps `n_selected`.")
    ebic: float
    nll: float = Field(description="The negative log-likelihood.")
    n_selected: Count
    converged: bool


class BlocksSummary(Stored):
    """Which subjects a permutation could exchange."""

    column: str | None = Field(description="Null where the blocks were not a column of the table.")
    mode: Literal["within", "whole", "both"] = "within"
    units: str | None = Field(None, description="The column whose rows stayed together, such as the subject.")


class EdgeTestSummary(Stored):
    n_permutations: Count
    alpha: float
    blocks: BlocksSummary | None
    n_marked: dict[str, Count] = Field(description="Edges with family-wise p at most `alpha`, by covariate.")
    n_varying: dict[str, Count] | None = Field(
        default=None, description="Edges on which the effect is shown to change over time, by covariate."
    )
    untested: list[str] = Field(default=[], description="Covariates that the design allows no test of.")


class CovariateFindings(Stored):
    """The counts are of family-wise p at most `alpha`."""

    covariate: str
    p_whole: float = Field(description="For any effect, anywhere in the network.")
    n_pairs: Count
    n_nodes: Count
    n_clusters: Count


class NetworkTestSummary(Stored):
    communities: list[str]
    communities_found: bool = Field(description="Whether they were found in the mean network, not given.")
    covariates: list[CovariateFindings]


class Analysis(Stored):
    """What models and comparisons both record."""

    format_version: Literal[1, 2] = 1
    method: Method
    family: str
    directed: bool
    n_subjects: Count = Field(description="Rows of the table; with repeated scans, each scan counts.")
    n_individuals: Count | None = Field(None, description="With repeated scans, the number of people.")
    n_nodes: Count
    n_edges: Count
    covariates: list[Covariate] = Field(description="The terms that are estimated and tested.")
    columns: list[str] = Field(description="The covariates' columns, in the order of the slope tensors.")
    adjust: list[Covariate] = Field([], description="The terms that are only adjusted for.")
    variables: list[Variable] = Field([], description="The raw columns that the terms are made from.")
    column_means: list[float] = Field([], description="Of the columns of `covariates`, then of `adjust`.")
    warnings: list[str]
    notices: list[str] = Field(description="What was inferred or chosen for you.")
    nodes: Nodes
    versions: dict[str, str]

    @model_validator(mode="after")
    def _with_variables(self) -> Self:
        """In format 1 every covariate was a raw column."""
        if self.format_version == 1 and not self.variables:
            self.variables = [term for term in self.covariates if term.kind != "derived"]
            self.column_means = [mean for variable in self.variables for mean in _column_means(variable)]
        return self

    @cached_property
    def design(self) -> Design:
        return Design(self.variables, self.covariates, self.adjust, self.column_means)

    def check_design(self) -> None:
        design = self.design
        if self.columns != column_names(self.covariates):
            raise ValueError("its parts disagree on the columns")
        if len({term.name for term in design.terms}) < len(design.terms):
            raise ValueError("it has a covariate twice")
        if not all(name in design.by_name for term in design.terms for name in variables_of(term)):
            raise ValueError("a term has no variable")
        if any(term.kind != "derived" and term != design.by_name[term.name] for term in design.terms):
            raise ValueError("its parts disagree on the covariates")
        if design.matrix([design.typical]).shape[1] != len(column_names(design.terms)):
            raise ValueError("its terms do not make its columns")


class RecordedOptions(FitOptions):
    model_config = ConfigDict(extra="allow")


class FitSummary(Analysis):
    """Fields that only the service knows, such as the dataset's construction, are kept as they come."""

    model_config = ConfigDict(extra="allow")

    n_times: Count
    n_basis: Count
    rank: Count | None = Field(description="Of the baseline; null for a method without one.")
    penalty: float | None
    ebic: float | None
    n_selected: Count = Field(description="Slope tubes that are not zero, over the covariates' columns.")
    converged: bool
    n_iter: Count | None
    ridge: float | None = Field(description="The stabilising ridge that the fit needed.")
    edge_test: EdgeTestSummary | None
    network_tests: NetworkTestSummary | None = None
    validation: ValidationSummary | None = Field(
        default=None, description="How well the covariates predict held-out subjects, if that was measured."
    )
    options: RecordedOptions = Field(description="The options, with their defaults filled in.")
    times: list[float]
    seconds: list[float] | None = Field(
        None, description="The times on the events' clock, if the TR is known."
    )
    predictor: dict[str, Any] = Field(description="Settings that go with the stored tensors.")


def _column_means(variable: Variable) -> list[float]:
    if variable.kind == "numeric":
        return [variable.mean]
    shares = dict(zip(variable.levels, variable.counts, strict=True))
    return [shares[level] / max(sum(variable.counts), 1) for level in variable.contrasts]
