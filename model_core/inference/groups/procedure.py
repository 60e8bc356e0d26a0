"""A comparison from start to end, for the library and the service alike.

After `read_groups` and `Groups.fit`, `GroupFits.observe` does all that needs no permuted fit.
`GroupRefits.permute` makes those in any batches, and `Observation.conclude` turns them into p-values.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers, Networks, Progress, progress_between
from model_core.data.cohort import read_networks
from model_core.data.layout import Layout
from model_core.data.statistics import with_intercept
from model_core.data.subject_means import SubjectMeans
from model_core.design.scaling import Scaling
from model_core.design.study import Study
from model_core.design.terms import column_names
from model_core.inference.groups import rules
from model_core.inference.groups.evidence import (
    Distances,
    EdgeEvidence,
    Ranks,
    SubgraphEvidence,
    rank_distances,
    weigh_edges,
    weigh_subgraphs,
)
from model_core.inference.groups.noise import find_unequal_noise, measure_noise
from model_core.inference.groups.refits import Batch, GroupRefits, among, distances_between
from model_core.inference.groups.relabelling import Relabelling, at_shared_levels
from model_core.inference.networks.evidence import Evidence
from model_core.runtime.threads import thread_count

# Starting processes takes a few seconds.
_WORTH_PROCESSES_SECONDS = 15.0
# The studentised distances of all their permutations are held at once, so a long run has fewer of them.
_MOST_STUDENTISED = 2**26
_FEWEST_STUDENTISED_PERMUTATIONS = 499
# Enough to judge the overlap and the noise by, however few permutations are fitted.
_FEWEST_LABELLINGS = 50


class Conclusion(NamedTuple):
    edges: EdgeEvidence
    subgraphs: SubgraphEvidence
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Observation:
    """All that is known before the permuted fits. `members` lists the edges of each subgraph.

    `studentised` is the evidence of the studentised distances, which counts on the edges of `unequal_noise`.
    `least_subgraph_p` (subgraphs, 1 + p) is theirs too, and 0 where the noise is equal.
    """

    distances: Distances
    members: list[Integers]
    studentised: Ranks
    unequal_noise: Booleans
    least_subgraph_p: Floats
    level: float
    overlap: float
    warnings: list[str]

    def conclude(self, permuted: Callable[[], Iterable[Distances]], n_unconverged: int) -> Conclusion:
        """`permuted()` yields each permutation's distances in order. It is called several times."""
        means = weigh_subgraphs(self.distances, permuted(), self.members)
        count = means.permuted.shape[-1]
        ranks = rank_distances(self.distances, permuted).weaker(self.studentised, self.unequal_noise)
        total = sum(permuted(), np.zeros(self.distances.shape))
        return Conclusion(
            weigh_edges(self.distances, total / count, ranks, self.level),
            replace(means, p=np.maximum(means.p, self.least_subgraph_p)),
            self.warnings + rules.convergence_warnings(n_unconverged, count),
        )

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {name: getattr(self, name) for name in ("distances", "unequal_noise", "least_subgraph_p")}
        arrays |= {f"members.{place}": edges for place, edges in enumerate(self.members)}
        settings = {name: getattr(self, name) for name in ("level", "overlap", "warnings")}
        return arrays | {"studentised": np.array(self.studentised)}, settings

    @classmethod
    def unpack(cls, arrays: Mapping[str, Array], settings: Mapping[str, Any]) -> "Observation":
        least = arrays["least_subgraph_p"]
        members = [arrays[f"members.{place}"] for place in range(len(least))]
        ranks = Ranks(*arrays["studentised"])
        return cls(arrays["distances"], members, ranks, arrays["unequal_noise"], least, **settings)


@dataclass(frozen=True, eq=False)
class Groups:
    """The two groups' data, as read."""

    study: Study
    refits: GroupRefits
    means: SubjectMeans

    def members(self, group: int) -> Booleans:
        return np.asarray(self.refits.relabelling.second == bool(group))

    def fit(self, retune: bool, progress: Progress) -> "GroupFits":
        refits, pooled = self.refits, None
        if not retune:
            pooled = refits.fit_everyone(progress_between(progress, 0, 0.7))
            refits = refits.starting_from(pooled)
        started = time.perf_counter()
        models = refits.fit_groups(self.members(1), progress_between(progress, 0.7, 1))
        return GroupFits(self.study, refits, self.means, pooled, models, time.perf_counter() - started)

    def test(
        self, group: int, networks: Networks, splines: Mapping[str, Any], communities: Any, progress: Progress
    ) -> Evidence:
        """The edge test and the network tests within one group, whose `networks` these are."""
        rows, model, cohort = self.members(group), self.refits.model, self.refits.cohort
        own = among(cohort, np.flatnonzero(rows)) if model.has_spline_basis else None
        source = model._test_source(networks, cohort.layout, own, splines)
        evidence: Evidence = model._test(
            self.study.part(rows), source, self._means(rows), communities, progress
        )
        return evidence

    def _means(self, rows: Booleans) -> SubjectMeans:
        return SubjectMeans(self.means.means[rows], self.means.counts[rows])


@dataclass(frozen=True, eq=False)
class GroupFits(Groups):
    """`models` are the fits of the observed groups, which took `seconds`.

    `pooled` is the fit of everyone, where it has lent them its tuning.
    """

    pooled: Any
    models: list[Any]
    seconds: float

    def named(self, group: int, evidence: Evidence | None = None) -> Any:
        """A group's fit as an ordinary model, with names, estimates and a saved form."""
        rows = self.members(group)
        self.models[group]._attach(self.study.part(rows), self._means(rows), evidence)
        return self.models[group]

    def observe(
        self,
        levels: Sequence[object],
        members: list[Integers],
        n_permutations: int,
        level: float,
        progress: Progress,
    ) -> Observation:
        """`members` lists the edges of each subgraph. Call this before `named`, which adds warnings."""
        refits, relabelling, study = self.refits, self.refits.relabelling, self.study
        distances = distances_between(self.models[0], self.models[1], study.design.n_tested)
        held = len(distances) * max(distances.shape[1], 4 * len(study.X))
        count = min(n_permutations, max(_MOST_STUDENTISED // held, _FEWEST_STUDENTISED_PERMUTATIONS))
        second, permuted = relabelling.second, relabelling.first(max(count, _FEWEST_LABELLINGS))
        design, splits = with_intercept(refits.scaling.apply(study.X)), np.vstack([second, permuted])
        noise, studentised = measure_noise(
            refits.cohort, design, len(distances), splits[: 1 + count], relabelling.units, progress
        )
        on_edges, on_subgraphs = find_unequal_noise(noise, splits, members)
        overlap, names = rules.overlap_of(second, permuted), column_names(study.design.covariates)
        columns = [repr(name) if study.frame.named else f"column {place}" for place, name in enumerate(names)]
        fitted = [fit.warnings_ for fit in self.models]
        messages = [
            *rules.resolution_warnings(second, permuted, n_permutations, level),
            *rules.overlap_warnings(overlap),
            *rules.empty_slope_warnings(distances, columns),
            *rules.unshared_warnings(at_shared_levels(study, second)),
            *rules.fit_warnings([] if self.pooled is None else self.pooled.warnings_, levels, fitted),
        ]
        ranks = rank_distances(studentised[0], lambda: studentised[1:])
        least_p = weigh_subgraphs(studentised[0], studentised[1:], members).p * on_subgraphs[:, None]
        return Observation(distances, members, ranks, on_edges, least_p, level, overlap, messages)

    def permute(self, count: int, progress: Progress) -> Batch:
        """All permutations at once, on every core."""
        if count * self.seconds > _WORTH_PROCESSES_SECONDS and thread_count() > 1:
            return self.refits.permute_in_processes(count, progress)
        return self.refits.permute(range(count), progress)


def read_groups(
    model: Any,
    study: Study,
    second: Booleans,
    networks: Networks,
    layout: Layout,
    seed: int,
    progress: Progress,
) -> Groups:
    """`model` is an unfitted estimator, and `second` marks the second of two checked groups."""
    scaling, relabelling = _scaling(study, second, model.standardize), Relabelling.of(study, second, seed)
    _, means, cohort = read_networks(networks, layout, study.X[:, :0], progress, keep_subjects=True)
    assert cohort is not None
    model.seed_ = seed if model.seed is None else model.seed
    return Groups(study, GroupRefits(model, cohort, study.X, scaling, study.groups, relabelling, {}), means)


def _scaling(study: Study, second: Booleans, standardize: bool) -> Scaling:
    """The baseline is averaged over the sites that both groups have, since neither can estimate another."""
    scaling, shared = study.scaling(standardize), at_shared_levels(study, second)
    adjusted = np.arange(study.X.shape[1]) >= study.design.n_tested
    return Scaling(np.where(adjusted, study.X[shared].mean(axis=0), scaling.center), scaling.scale)
