"""The one procedure that the observed groups and every permutation of them go through."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from model_core.arrays import Array, Booleans, Floats, Progress
from model_core.data.cohort import Cohort
from model_core.design.scaling import Scaling
from model_core.inference.groups.evidence import Distances
from model_core.inference.permutations import Permutations
from model_core.results.factors import Factors
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import limit_threads, run_chunks, serial_blas, thread_count

# Permutations sent to a process at a time.
_PART = 25


class Batch(NamedTuple):
    """`distances` is (permutations, 1 + p, E)."""

    distances: Distances
    n_unconverged: int


@dataclass(frozen=True, eq=False)
class GroupRefits:
    """Nothing here knows the observed labels, so nothing can favour them.

    `model` is an unfitted estimator. `start` is the baseline of all subjects together, which gives
    every fit its rank and its first guess; without it, each fit tunes its own.
    """

    model: Any
    cohort: Cohort
    X: Floats
    start: Factors | None = None

    @cached_property
    def scaling(self) -> Scaling:
        """One for all subjects, so that the groups' coefficients are in the same units."""
        return Scaling.of(self.X, self.model.standardize)

    def fit(self, members: Booleans, progress: Progress | None = None) -> Any:
        scaling, subjects = self.scaling, np.flatnonzero(members)
        statistics = self.cohort.statistics(scaling.apply(self.X[subjects]), subjects)
        return copy.copy(self.model).fit_statistics(statistics, scaling, self._donor(), progress=progress)

    def starting_from(self, pooled: Any) -> "GroupRefits":
        """With the baseline of `pooled`, a fit of everyone, if it has a rank to lend."""
        baseline = pooled.predictor_.baseline
        if not isinstance(baseline, Factors):
            return self
        # In the memory order that a stored copy will have, so that both round alike.
        start = Factors(*map(np.ascontiguousarray, vars(baseline).values()))
        return GroupRefits(self.model, self.cohort, self.X, start)

    def permute(
        self, second: Booleans, permutations: Permutations, indices: range, progress: Progress | None = None
    ) -> Batch:
        """Refit both groups for these permutations of `second`, which marks the second group."""
        shape = len(indices), 1 + self.X.shape[1], self.cohort.layout.edges.count
        distances = np.empty(shape, dtype=np.float32)
        advance = chunk_progress(progress, len(indices), "permuting the groups")

        def refit(place: int, _: int) -> int:
            labels = second[permutations[indices[place]]]
            fits = [self.fit(members, lambda *_: advance(place)) for members in (~labels, labels)]
            distances[place] = distances_between(*fits)
            advance(place + 1)
            return sum(not fit.converged_ for fit in fits)

        with serial_blas:
            return Batch(distances, sum(run_chunks(refit, len(indices), 1)))

    def permute_in_processes(
        self, second: Booleans, permutations: Permutations, count: int, progress: Progress
    ) -> Batch:
        """The same result as `permute`. Refits hold the GIL too often for threads to share a long run."""
        distances = np.empty((count, 1 + self.X.shape[1], self.cohort.layout.edges.count), dtype=np.float32)
        parts = [range(start, min(start + _PART, count)) for start in range(0, count, _PART)]
        # Copy-on-write maps share the projections, and unlike read-only ones need no kernel compiled anew.
        pool = Parallel(thread_count(), backend="loky", mmap_mode="c", return_as="generator")
        batches = pool(delayed(self._permute_alone)(second, permutations, part) for part in parts)
        n_unconverged = 0
        try:
            for part, batch in zip(parts, batches, strict=True):
                distances[part] = batch.distances
                n_unconverged += batch.n_unconverged
                progress(part.stop / count, "permuting the groups")
        finally:
            # After a cancel this stops the processes, and joblib would warn of the unused results.
            with warnings.catch_warnings(action="ignore"):
                batches.close()
        return Batch(distances, n_unconverged)

    def _permute_alone(self, second: Booleans, permutations: Permutations, indices: range) -> Batch:
        with limit_threads(1):
            return self.permute(second, permutations, indices)

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """All but the estimator, which the caller makes again."""
        settings, arrays = self.cohort.pack()
        start = {} if self.start is None else vars(self.start)
        return settings, arrays | {"X": self.X} | {f"start_{name}": part for name, part in start.items()}

    @classmethod
    def unpack(cls, model: Any, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> "GroupRefits":
        parts = [arrays[name] for part in fields(Factors) if (name := f"start_{part.name}") in arrays]
        return cls(model, Cohort.unpack(settings, arrays), arrays["X"], Factors(*parts) if parts else None)

    def _donor(self) -> Any:
        """`start` as the estimators take it."""
        if self.start is None:
            return None
        donor = copy.copy(self.model)
        donor.factors_, donor.rank_ = self.start, self.start.rank
        return donor


def distances_between(first: Any, second: Any) -> Distances:
    """The paper's D: the Euclidean distance between two fitted estimators' tubes."""
    with serial_blas:
        one, other = (
            np.concatenate([model.baseline_tubes[None], model.slope_tubes()])
            for model in (first.predictor_, second.predictor_)
        )
    return np.asarray(np.linalg.norm(one - other, axis=2), dtype=np.float32)


def convergence_warnings(n_unconverged: int, n_permutations: int) -> list[str]:
    if not n_unconverged:
        return []
    return [
        f"{n_unconverged:,} of the {2 * n_permutations:,} permuted fits stopped at their limit of steps. "
        "The p-values hold, since the observed groups had the same limit, but a lower rank may sharpen them."
    ]
