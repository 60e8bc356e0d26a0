"""The JSON half of a stored model and of a stored comparison. Neither says anything of one subject."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from service.analysis.requests.bodies import Blocks, FitRequest, Method, PermutationRequest
from service.analysis.results.covariates import Covariate
from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.options import Family
from service.dataset.summary import Construction

Count = Annotated[int, Field(ge=0, lt=2**31)]


class Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Candidate(Stored):
    """One row of the tuning path."""

    rank: Count
    penalty: float | None = Field(None, description="Lambda; null for GLSNet, which keeps `n_selected`.")
    ebic: float
    nll: float = Field(description="The negative log-likelihood.")
    n_selected: Count
    converged: bool


class EdgeTestSummary(Stored):
    n_permutations: Count
    alpha: float
    blocks: Blocks | None
    n_marked: dict[str, Count] = Field(description="Edges with family-wise p at most `alpha`, by covariate.")


class Result(Stored):
    """What models and comparisons both record."""

    format_version: Literal[1] = 1
    method: Method
    family: Family
    directed: bool
    n_subjects: Count
    n_nodes: Count
    n_edges: Count
    covariates: list[Covariate]
    columns: list[str] = Field(description="The columns of X, in the order of the slope tensors.")
    warnings: list[str]
    notices: list[str] = Field(description="What was inferred or chosen for you.")
    nodes: NodeTable
    dataset_hash: str
    construction: Construction | None = Field(description="How the dataset's series became networks.")
    tr: float | None
    versions: dict[str, str]


class ModelSummary(Result):
    n_times: Count
    n_basis: Count
    rank: Count | None = Field(description="Of the baseline; null for a method without one.")
    penalty: float | None
    ebic: float | None
    n_selected: Count = Field(description="Slope tubes that are not zero, over all columns.")
    converged: bool
    n_iter: Count | None
    ridge: float | None = Field(description="The stabilising ridge that the fit needed.")
    edge_test: EdgeTestSummary | None
    options: FitRequest = Field(description="The request, with its defaults and inferences filled in.")
    times: list[float]
    seconds: list[float] | None = Field(description="The times on the events' clock, if the TR is known.")
    events: list[Event]
    predictor: dict[str, Any] = Field(description="Settings that go with the stored tensors.")


class GroupSummary(Stored):
    level: str
    n_subjects: Count


class TermSummary(Stored):
    """How many edges differ between the groups, in the baseline or in one column's slopes."""

    term: str
    n_significant: Count = Field(description="Edges that S marks. It makes no correction for their number.")
    n_fdr: Count = Field(description="Edges with q at most 1 - `level`.")
    n_fwer: Count = Field(description="Edges with family-wise p at most 1 - `level`.")


class SubgraphSummary(Stored):
    """The mean distance over one subgraph's edges, for one term."""

    name: str
    term: str
    n_edges: Count
    observed: float
    permuted_mean: float
    permuted_sd: float
    p: float


class SubgraphDistribution(SubgraphSummary):
    permuted: list[float] = Field(description="The mean distance in each permutation.")


class ComparisonSummary(Result):
    group: str
    groups: list[GroupSummary] = Field(description="In the order of the two stored models.")
    n_permutations: Count
    level: float
    rank: Count | None = Field(description="The rank of every fit; null if it was tuned in each.")
    terms: list[TermSummary] = Field(description="The baseline, then each column, as in the tensors.")
    subgraphs: list[SubgraphSummary]
    options: PermutationRequest = Field(description="The request, with its defaults filled in.")


class CommunitySummary(Stored):
    """Communities are numbered from 1."""

    k: int
    nodes: list[str]
    labels: list[int] = Field(description="The community of each of `nodes`.")
    order: list[int] = Field(description="Positions in `nodes`, community by community, for heat maps.")
    membership: dict[str, int] = Field(description="By node label; a comparison takes it as `communities`.")
    connectivity: list[list[float | None]] = Field(
        description="The mean baseline network within and between the communities, in their order."
    )
