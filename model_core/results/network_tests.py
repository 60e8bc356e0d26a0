"""The tests of more than one edge as a model keeps them: the whole network, communities, nodes, clusters."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, Field

from model_core.arrays import Array
from model_core.results.tables import Table

if TYPE_CHECKING:
    from model_core.results.record import ModelRecord

NETWORK_P_VALUES = ("p_whole", "p_node", "p_pair", "cluster_p")

_STATISTIC = "The mean squared z of its edges, which is about 1 by chance."
_DIRECTION = "The mean z of its edges; 0 for a covariate of several columns."


class PairTest(BaseModel):
    """The edges between two communities, or within one."""

    source: str
    target: str
    n_edges: int
    statistic: float = Field(description=_STATISTIC)
    direction: float = Field(description=_DIRECTION)
    p: float = Field(description="Family-wise over the pairs.")


class NodeTest(BaseModel):
    """The edges of one node."""

    node: str
    statistic: float = Field(description=_STATISTIC)
    direction: float = Field(description=_DIRECTION)
    p: float = Field(description="Family-wise over the nodes.")


class ClusterTest(BaseModel):
    """Connected edges that each pass a threshold: the network-based statistic."""

    sign: int = Field(description="1 for increases, -1 for decreases; 0 for a covariate of several columns.")
    n_edges: int
    p: float = Field(description="Family-wise over the clusters. It is about the cluster, not any one edge.")
    edges: list[tuple[str, str]]


class CovariateTests(BaseModel):
    covariate: str
    tested: bool = Field(description="False where the design allows no test; every p is then 1.")
    p_whole: float = Field(description="For any effect, anywhere in the network.")
    statistic: float = Field(description=_STATISTIC)
    pairs: list[PairTest]
    nodes: list[NodeTest]
    clusters: list[ClusterTest]


class NetworkTests(BaseModel):
    """All are about an effect's mean over time. Each list has the strongest evidence first."""

    n_permutations: int
    communities: dict[str, list[str]] = Field(description="The nodes of each community.")
    covariates: list[CovariateTests]

    def table(self) -> Table:
        """A row for each test, from the whole network down to the clusters."""
        rows = [(own.covariate, *row) for own in self.covariates for row in _rows(own)]
        names = "covariate", "level", "source", "target", "n_edges", "statistic", "direction", "p"
        cells = np.array(rows, dtype=object).reshape(-1, len(names)).T
        return Table(
            {
                name: own if name in names[:4] else own.astype(float)
                for name, own in zip(names, cells, strict=True)
            }
        )


def network_shapes(
    n_terms: int, n_nodes: int, n_edges: int, n_groups: int, n_clusters: int
) -> dict[str, tuple[int, ...]]:
    return {
        **dict.fromkeys(("p_whole", "whole_statistic"), (n_terms,)),
        **dict.fromkeys(("p_node", "node_statistic", "node_direction"), (n_terms, n_nodes)),
        **dict.fromkeys(("p_pair", "pair_statistic", "pair_direction"), (n_terms, n_groups, n_groups)),
        **dict.fromkeys(("cluster_term", "cluster_sign", "cluster_size", "cluster_p"), (n_clusters,)),
        "community": (n_nodes,),
        "edge_cluster": (n_terms, n_edges),
    }


def network_tests(model: "ModelRecord") -> NetworkTests:
    summary, arrays, edges = model.summary, model.arrays, model.predictor.edges
    assert summary.network_tests is not None
    assert summary.edge_test is not None
    names, labels, community = summary.network_tests.communities, summary.nodes.labels, arrays["community"]
    counts = np.zeros((len(names), len(names)), dtype=int)
    ends = np.array([community[edges.rows], community[edges.cols]])
    np.add.at(counts, tuple(ends if edges.directed else np.sort(ends, axis=0)), 1)
    covariates = []
    for term, covariate in enumerate(summary.covariates):
        pairs = [
            PairTest(
                source=names[a], target=names[b], n_edges=counts[a, b], **_scores(arrays, "pair", term, a, b)
            )
            for a, b in np.argwhere(counts)
        ]
        nodes = [NodeTest(node=label, **_scores(arrays, "node", term, at)) for at, label in enumerate(labels)]
        clusters = [
            ClusterTest(
                sign=arrays["cluster_sign"][row],
                n_edges=arrays["cluster_size"][row],
                p=arrays["cluster_p"][row],
                edges=[
                    (labels[edges.rows[edge]], labels[edges.cols[edge]])
                    for edge in np.flatnonzero(arrays["edge_cluster"][term] == row)
                ],
            )
            for row in np.flatnonzero(arrays["cluster_term"] == term)
        ]
        tests = CovariateTests(
            covariate=covariate.name,
            tested=covariate.name not in summary.edge_test.untested,
            p_whole=arrays["p_whole"][term],
            statistic=arrays["whole_statistic"][term],
            pairs=sorted(pairs, key=lambda pair: (pair.p, -pair.statistic)),
            nodes=sorted(nodes, key=lambda node: (node.p, -node.statistic)),
            clusters=sorted(clusters, key=lambda cluster: (cluster.p, -cluster.n_edges)),
        )
        covariates.append(tests)
    members = {
        name: [labels[node] for node in np.flatnonzero(community == at)] for at, name in enumerate(names)
    }
    return NetworkTests(
        n_permutations=summary.edge_test.n_permutations, communities=members, covariates=covariates
    )


def _scores(arrays: Mapping[str, Array], level: str, *place: int) -> dict[str, Any]:
    names = {"p": f"p_{level}", "statistic": f"{level}_statistic", "direction": f"{level}_direction"}
    return {field: float(arrays[name][place]) for field, name in names.items()}


def _rows(own: CovariateTests) -> Iterator[tuple[Any, ...]]:
    yield "network", "", "", sum(pair.n_edges for pair in own.pairs), own.statistic, np.nan, own.p_whole
    for pair in own.pairs:
        yield "communities", pair.source, pair.target, pair.n_edges, pair.statistic, pair.direction, pair.p
    for node in own.nodes:
        yield "node", node.node, "", np.nan, node.statistic, node.direction, node.p
    for number, cluster in enumerate(own.clusters, 1):
        yield "cluster", f"cluster {number}", "", cluster.n_edges, np.nan, cluster.sign, cluster.p
