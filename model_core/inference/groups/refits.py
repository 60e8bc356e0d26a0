"""The one procedure that the observed groups and every permutation of them go through."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from model_core.arrays import Array, Booleans, Floats, Integers, Progress, progress_between
from model_core.data.cohort import Cohort
from model_core.data.statistics import Statistics
from model_core.design.columns import ColumnGroups
from model_core.design.scaling import Scaling
from model_core.estimators.inputs import FitInputs
from model_core.inference.groups.evidence import Distances
from model_core.inference.groups.relabelling import Relabelling
from model_core.inference.permutations import Blocks
from model_core.results.factors import Factors
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import limit_threads, run_chunks, serial_blas, thread_count

# Permutations sent to a process at a time.
_PART = 10


class Batch(NamedTuple):
    """`distances` is (permutations, 1 + p, E)."""

    distances: Distances
    n_unconverged: int


@dataclass(frozen=True, eq=False)
class GroupRefits:
    """`model` is an unfitted estimator. All fits share one `scaling`, so their coefficients have one unit.

    `start` is what the fit of all subjects together lends to every other: for most methods a rank and a first
    guess. That fit has not seen the labels, so it cannot favour them. Without it, each fit tunes itself.
    """

    model: Any
    cohort: Cohort
    X: Floats
    scaling: Scaling
    groups: ColumnGroups
    relabelling: Relabelling
    start: dict[str, Array]

    def fit_everyone(self, progress: Progress) -> Any:
        return self._fit(self._everyone, np.arange(len(self.X)), progress)

    def fit_groups(self, second: Booleans, progress: Progress) -> list[Any]:
        parts = zip(self.cohort.split(self._everyone, second), (~second, second), (0, 0.5), strict=True)
        return [
            self._fit(statistics, np.flatnonzero(members), progress_between(progress, begin, begin + 0.5))
            for statistics, members, begin in parts
        ]

    @cached_property
    def _everyone(self) -> Statistics:
        return self.cohort.statistics(self.scaling.apply(self.X))

    def _fit(self, statistics: Statistics, subjects: Integers, progress: Progress) -> Any:
        given = FitInputs(statistics, self.scaling, self.groups, progress)
        if self.start:
            given = given._replace(start=self._donor())
        elif self.model.keeps_subjects:
            units = self.relabelling.units[subjects]
            blocks = Blocks(units, "whole") if len(np.unique(units)) < len(units) else None
            given = given._replace(cohort=among(self.cohort, subjects), blocks=blocks)
        return copy.copy(self.model)._fit(given)

    def starting_from(self, pooled: Any) -> "GroupRefits":
        """With what `pooled`, a fit of everyone, has to lend."""
        start = {}
        if hasattr(pooled, "_lend"):
            start = pooled._lend()
        elif hasattr(pooled, "factors_"):
            start = vars(pooled.factors_)
        elif hasattr(pooled, "rank_"):
            start = {"rank": pooled.rank_}
        # In the memory order that a stored copy will have, so that both round alike.
        return replace(self, start={name: np.array(part, order="C") for name, part in start.items()})

    def permute(self, indices: range, progress: Progress | None = None) -> Batch:
        """Refit both groups for these permutations."""
        distances = self._no_distances(len(indices))
        advance = chunk_progress(progress, len(indices), "permuting the groups")

        def refit(place: int, _: int) -> int:
            fits = self.fit_groups(self.relabelling[indices[place]], lambda *_: advance(place))
            distances[place] = distances_between(fits[0], fits[1], len(self.groups.tested_columns))
            advance(place + 1)
            return sum(not fit.converged_ for fit in fits)

        with serial_blas:
            return Batch(distances, sum(run_chunks(refit, len(indices), 1)))

    def permute_in_processes(self, count: int, progress: Progress) -> Batch:
        """The same result as `permute`. Refits hold the GIL too often for threads to share a long run."""
        distances = self._no_distances(count)
        parts = [range(start, min(start + _PART, count)) for start in range(0, count, _PART)]
        # Copy-on-write maps share the projections, and unlike read-only ones need no kernel compiled anew.
        pool = Parallel(thread_count(), backend="loky", mmap_mode="c", return_as="generator")
        batches = pool(delayed(self._permute_alone)(part) for part in parts)
        n_unconverged = 0
        try:
            for part, batch in zip(parts, batches, strict=True):
                distances[part] = batch.distances
                n_unconverged += batch.n_unconverged
                progress(part.stop / count, "permuting the groups in processes")
        finally:
            # After a cancel this stops the processes, and joblib would warn of the unused results.
            with warnings.catch_warnings(action="ignore"):
                batches.close()
        return Batch(distances, n_unconverged)

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All but the estimator, which the caller makes again."""
        settings, arrays = self.cohort.pack()
        parts = {"scaling": vars(self.scaling), "start": self.start, "relabelling": vars(self.relabelling)}
        for part, members in parts.items():
            public = {name: values for name, values in members.items() if not name.startswith("_")}
            arrays |= {f"{part}.{name}": np.asarray(values) for name, values in public.items()}
        return arrays | {"X": self.X}, settings | {"groups": [self.groups.tested, self.groups.adjusted]}

    @classmethod
    def unpack(cls, model: Any, arrays: Mapping[str, Array], settings: Mapping[str, Any]) -> "GroupRefits":
        scaling, start, relabelling = (
            {name.removeprefix(part): values for name, values in arrays.items() if name.startswith(part)}
            for part in ("scaling.", "start.", "relabelling.")
        )
        plain: dict[str, Any] = {name: own if own.ndim else own.item() for name, own in relabelling.items()}
        groups = ColumnGroups(*(tuple(map(tuple, terms)) for terms in settings["groups"]))
        cohort = Cohort.unpack(settings, arrays)
        return cls(model, cohort, arrays["X"], Scaling(**scaling), groups, Relabelling(**plain), start)

    def _no_distances(self, count: int) -> Distances:
        shape = count, 1 + len(self.groups.tested_columns), self.cohort.layout.edges.count
        return np.empty(shape, dtype=np.float32)

    def _permute_alone(self, indices: range) -> Batch:
        with limit_threads(1):
            return self.permute(indices)

    def _donor(self) -> Any:
        """`start` as the estimator takes it."""
        if hasattr(self.model, "_lend"):
            return self.start
        if "rank" in self.start:
            return SimpleNamespace(rank_=int(self.start["rank"]))
        return SimpleNamespace(factors_=Factors(*(self.start[part.name] for part in fields(Factors))))


def among(cohort: Cohort, subjects: Array) -> Cohort:
    if len(subjects) == len(cohort.projections):
        return cohort
    missing = cohort.missing.among(subjects)
    return Cohort(cohort.layout, cohort.projections[subjects], cohort.constants[subjects], missing)


def distances_between(first: Any, second: Any, n_tested: int) -> Distances:
    """The paper's D: the Euclidean distance between two fitted estimators' tubes."""
    with serial_blas:
        one, other = (
            np.array([model.baseline_tubes, *map(model.effect_tubes, range(n_tested))])
            for model in (first.predictor_, second.predictor_)
        )
    return np.asarray(np.linalg.norm(one - other, axis=2), dtype=np.float32)
