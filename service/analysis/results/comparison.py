"""A comparison of two groups as the service keeps and serves it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from model_core.arrays import Array
from model_core.data.edges import Edges
from model_core.design.variables import Stored
from model_core.inference.groups.rules import P_VALUES
from model_core.results.summary import Count
from model_core.results.tables import Table, edge_labels, order_within_terms
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.results.summaries import Result

# Each is (terms, E). Beside them, "subgraph_permuted" is (subgraphs, terms, permutations), and
# "unequal_noise", which release 0.1.0 did not store, is (E,).
EDGE_ARRAYS = ("observed", "permuted_mean", "significant", "p", "q", "p_fwer")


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
    overlap: float | None = Field(
        None,
        description="1 for groups that are alike in their covariates and blocks, 0 if they have nothing in "
        "common. Null for a comparison by release 0.1.0, whose permutations ignored covariates and noise.",
    )
    n_unequal_noise: Count | None = Field(
        None, description="Edges on which the groups' noise may differ, so that standard errors were needed."
    )
    terms: list[TermSummary] = Field(description="The baseline, then each column, as in the tensors.")
    subgraphs: list[SubgraphSummary]
    options: PermutationRequest = Field(description="The request, with its defaults filled in.")


class DistanceRow(BaseModel):
    """How far apart two groups are on one edge, in the baseline or in one column's slopes."""

    covariate: str
    column: str
    source: str
    target: str
    observed: float = Field(description="D_obs.")
    permuted_mean: float = Field(description="The mean of D_per.")
    significant: bool = Field(description="S.")
    p: float
    q: float
    p_fwer: float


@dataclass(frozen=True, eq=False)
class StoredComparison:
    """The terms are the baseline, then each column of X."""

    summary: ComparisonSummary
    arrays: dict[str, Array]

    @classmethod
    def load(cls, summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> "StoredComparison":
        return cls(ComparisonSummary.model_validate(summary), dict(arrays))

    @classmethod
    def summarised(
        cls, summary: ComparisonSummary, arrays: dict[str, Array], sizes: list[int], means: Array, p: Array
    ) -> "StoredComparison":
        """With the summary's terms and subgraphs filled in. `means` and `p` are (subgraphs, terms)."""
        # A covariate may itself be called "baseline".
        names = ["(baseline)" if "baseline" in summary.columns else "baseline", *summary.columns]
        alpha, permuted = round(1 - summary.level, 12), arrays["subgraph_permuted"]
        terms = [
            TermSummary(
                term=name,
                n_significant=int(arrays["significant"][place].sum()),
                n_fdr=int((arrays["q"][place] <= alpha).sum()),
                n_fwer=int((arrays["p_fwer"][place] <= alpha).sum()),
            )
            for place, name in enumerate(names)
        ]
        subgraphs = [
            SubgraphSummary(
                name=subgraph.name,
                term=name,
                n_edges=sizes[row],
                observed=means[row, place],
                permuted_mean=permuted[row, place].mean(),
                permuted_sd=permuted[row, place].std(),
                p=p[row, place],
            )
            for row, subgraph in enumerate(summary.options.subgraphs)
            for place, name in enumerate(names)
        ]
        return cls(summary.model_copy(update={"terms": terms, "subgraphs": subgraphs}), arrays)

    @property
    def edges(self) -> Edges:
        return Edges(self.summary.n_nodes, self.summary.directed)

    def tensor_cells(self) -> int:
        """About how many numbers `tensors` returns."""
        per_array = len(self.summary.terms) * self.summary.n_nodes**2
        return len(EDGE_ARRAYS) * per_array + self.arrays["subgraph_permuted"].size

    def tensors(self) -> dict[str, Array]:
        """Named as in the library: (p, n, n) for the slopes, and (n, n) under `baseline_` names."""
        tensors = {"subgraph_permuted": self.arrays["subgraph_permuted"]}
        if "unequal_noise" in self.arrays:
            tensors["unequal_noise"] = self.edges.to_matrix(self.arrays["unequal_noise"])
        for name in EDGE_ARRAYS:
            square = self.edges.to_matrix(self.arrays[name], diagonal=name in P_VALUES)
            tensors |= {name: square[1:], f"baseline_{name}": square[0]}
        return tensors

    def subgraphs(self) -> list[SubgraphDistribution]:
        permuted = self.arrays["subgraph_permuted"].reshape(-1, self.summary.n_permutations)
        return [
            SubgraphDistribution(**dict(subgraph), permuted=values.tolist())
            for subgraph, values in zip(self.summary.subgraphs, permuted, strict=True)
        ]

    def edge_table(self) -> Table:
        """A `DistanceRow` for each term and edge: term by term, the strongest evidence first."""
        summary, arrays, edges = self.summary, self.arrays, self.edges
        baseline = summary.terms[0].term
        terms = [(covariate.name, column) for covariate in summary.covariates for column in covariate.columns]
        labels = np.array(summary.nodes.labels, dtype=object)
        columns = edge_labels([(baseline, baseline), *terms], labels[edges.rows], labels[edges.cols])
        table = Table(columns | {name: arrays[name].ravel() for name in EDGE_ARRAYS})
        return table.take(order_within_terms(arrays["p_fwer"], arrays["p"], -arrays["observed"]))
