"""A comparison of two groups as the service keeps and serves it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from model_core.arrays import Array
from model_core.data.edges import Edges
from model_core.inference.groups.rules import P_VALUES
from model_core.results.tables import Table, edge_labels, order_within_terms
from service.analysis.results.summaries import ComparisonSummary, SubgraphDistribution

# Each is (terms, E). Beside them, "subgraph_permuted" is (subgraphs, terms, permutations).
EDGE_ARRAYS = ("observed", "permuted_mean", "significant", "p", "q", "p_fwer")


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
