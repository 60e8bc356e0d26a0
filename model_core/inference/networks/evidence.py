"""The edge test and the network tests, from one pass and the same null draws."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Floats, Progress
from model_core.data.cohort import Cohort
from model_core.data.edges import Edges
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.inference.edges.edgewise import EdgewiseTest, Source
from model_core.inference.networks.communities import settle_communities
from model_core.inference.networks.results import Cluster, EdgeTest, NetworkTest
from model_core.inference.networks.tally import MOST_DRAWS, EdgeSets, NetworkTally
from model_core.inference.permutations import Blocks
from model_core.options import DEFAULT_THRESHOLD
from model_core.runtime.threads import serial_blas

_NOT_BY_GROUP = ("p_level", "p_level_fwer", "community")


@dataclass(frozen=True, eq=False)
class Evidence:
    """`arrays` are ready to store. Most have a row for each tested group, and edges as one axis.

    `p_level` and `p_level_fwer` have a row for each tested column. The `cluster_*` arrays are one table, and
    `edge_cluster` (groups, E) holds each edge's row in it, or -1. `untested` are places among the groups.
    """

    arrays: dict[str, Array]
    edges: Edges
    groups: ColumnGroups
    n_permutations: int
    warnings: list[str]
    untested: list[int]
    community_names: list[str]
    communities_found: bool

    def edge_test(self, columns: Sequence[str] | None = None) -> EdgeTest:
        joint = {name: self._by_column(name) for name in ("statistic", "p", "q", "p_fwer", "p_varying")}
        vectors = joint | {name: self.arrays[name] for name in ("p_level", "p_level_fwer")}
        matrices = {
            name: self.edges.to_matrix(own, diagonal=float(name != "statistic"))
            for name, own in vectors.items()
        }
        return EdgeTest(
            **matrices,
            n_permutations=self.n_permutations,
            warnings=self.warnings,
            columns=self._names(columns),
        )

    def network_test(self, columns: Sequence[str] | None = None) -> NetworkTest:
        return NetworkTest(
            **{own.name: self._by_column(own.name) for own in fields(NetworkTest) if own.name in self.arrays},
            clusters=self._clusters(),
            communities=self.arrays["community"],
            community_names=self.community_names,
            columns=self._names(columns),
            n_permutations=min(self.n_permutations, MOST_DRAWS),
            warnings=self.warnings,
        )

    def for_terms(self, terms: Sequence[Sequence[int]]) -> dict[str, Array]:
        """`arrays` with a row for each of these sets of columns, several of which may be one tested group."""
        places = [self._owners[columns[0]] for columns in terms]
        rows = [np.flatnonzero(self.arrays["cluster_term"] == place) for place in places]
        arrays = {
            name: own[np.concatenate(rows)] if name.startswith("cluster_") else own[places]
            for name, own in self.arrays.items()
            if name not in _NOT_BY_GROUP
        }
        arrays["cluster_term"] = np.repeat(np.arange(len(places)), list(map(len, rows)))
        moves = np.searchsorted(arrays["cluster_term"], np.arange(len(places))) - np.searchsorted(
            self.arrays["cluster_term"], places
        )
        arrays["edge_cluster"] += (moves[:, None] * (arrays["edge_cluster"] >= 0)).astype(np.int32)
        return self.arrays | arrays

    @property
    def _owners(self) -> dict[int, int]:
        return {column: place for place, group in enumerate(self.groups.tested) for column in group}

    def _by_column(self, name: str) -> Array:
        return self.arrays[name][[self._owners[column] for column in self.groups.tested_columns]]

    def _names(self, columns: Sequence[str] | None) -> list[str]:
        return list(map(str, self.groups.tested_columns if columns is None else columns))

    def _clusters(self) -> list[Cluster]:
        table = (self.arrays[f"cluster_{name}"].tolist() for name in ("term", "sign", "size", "p"))
        ends, clusters = np.column_stack([self.edges.rows, self.edges.cols]), []
        for row, (term, sign, size, p) in enumerate(zip(*table, strict=True)):
            column = self.groups.tested_columns.index(min(self.groups.tested[term]))
            clusters.append(Cluster(column, sign, size, p, ends[self.arrays["edge_cluster"][term] == row]))
        return clusters


def run_tests(
    X: Floats,
    groups: ColumnGroups,
    source: Source,
    means: SubjectMeans,
    *,
    blocks: Blocks | ArrayLike | None = None,
    n_permutations: int = 1000,
    seed: int | None = 0,
    communities: ArrayLike | int | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    edges_only: bool = False,
    names: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Evidence:
    """Test each tested group. `source` is a `Cohort`, or networks too large for one and their layout.

    Warnings are left in the result, not raised. They call the tested groups by their `names`.
    """
    layout = source.layout if isinstance(source, Cohort) else source[1]
    with serial_blas:
        test = EdgewiseTest(X, groups, layout, means, blocks, n_permutations, seed, names)
        places, labels = range(len(groups.tested)), list[str]()
        if edges_only:
            arrays = test.run(source, None, progress)
        else:
            community, labels = settle_communities(communities, means, layout)
            sets = EdgeSets(layout.edges, community)
            widths = [test.terms[place].width if place in test.terms else 1 for place in places]
            tallies = [NetworkTally(sets, test.count, width, threshold) for width in widths]
            arrays = test.run(source, lambda place, edges, draws: tallies[place].add(edges, draws), progress)
            arrays |= _network_arrays(tallies) | {"community": community}
    untested = [place for place in places if place not in test.terms]
    found = communities is None or isinstance(communities, int | np.integer)
    return Evidence(arrays, layout.edges, groups, test.count, test.warnings, untested, labels, found)


def _network_arrays(tallies: list[NetworkTally]) -> dict[str, Array]:
    sums, tables, rows, n_clusters = [tally.sums() for tally in tallies], [], [], 0
    for place, tally in enumerate(tallies):
        of_edge, table = tally.clusters()
        rows.append(np.where(of_edge < 0, -1, of_edge + n_clusters))
        tables.append(table | {"cluster_term": np.full(len(table["cluster_p"]), place)})
        n_clusters += len(table["cluster_p"])
    return {
        **{name: np.array([own[name] for own in sums]) for name in sums[0]},
        **{name: np.concatenate([table[name] for table in tables]) for name in tables[0]},
        "edge_cluster": np.array(rows, dtype=np.int32),
    }
