"""A comparison at once, or in a job's steps: `prepare`, `run_batch` for each of `pending_batches`, `finish`.

Batches may run in any order, in any process and more than once; the result is the same.
"""

import threading
from collections.abc import Iterator
from typing import Any

from cachetools import TTLCache

from model_core.arrays import Progress, progress_between
from model_core.inference.groups.evidence import Distances
from model_core.inference.groups.refits import GroupRefits
from service.analysis.groups.observed import Finished, observe_groups
from service.analysis.groups.workspace import Workspace
from service.analysis.requests.comparison import PermutationRequest
from service.dataset.stored import StoredCohort

# A batch of this many coefficients takes about a second. Batch sizes must not depend on timing, or a resumed
# job would split its work differently.
_BATCH_COEFFICIENTS = 400_000
_LARGEST_BATCH = 16

# Loading a job's projections takes about as long as a batch, so a process keeps the last job's for a while.
_loaded: TTLCache[str, GroupRefits] = TTLCache(maxsize=1, ttl=30)
_loading = threading.Lock()


def run_comparison(
    request: PermutationRequest, cohort: StoredCohort, progress: Progress | None = None
) -> Finished:
    """In this process and on every core, with nothing saved on the way."""
    prepared, fits = observe_groups(request, cohort, progress_between(progress, 0, 0.1))
    batch = fits.permute(request.n_permutations, progress_between(progress, 0.1, 1))
    return prepared.conclude(lambda: batch.distances, batch.n_unconverged)


def prepare(
    request: PermutationRequest, cohort: StoredCohort, workspace: Any, progress: Progress | None = None
) -> None:
    """Read the data and fit the observed groups, unless an earlier attempt has."""
    space = Workspace(workspace)
    if space.is_prepared:
        return
    _release()
    prepared, fits = observe_groups(request, cohort, progress_between(progress, 0, 0.95))
    coefficients = (1 + fits.study.X.shape[1]) * fits.refits.cohort.projections[0].size
    batch = 1 if request.retune else min(max(_BATCH_COEFFICIENTS // coefficients, 1), _LARGEST_BATCH)
    # A stalled attempt that gets here late leaves alone the one that replaced it.
    if not space.is_prepared:
        space.create(prepared, fits.refits, batch)


def pending_batches(workspace: Any) -> list[tuple[int, int]]:
    return Workspace(workspace).pending()


def run_batch(workspace: Any, start: int, stop: int, progress: Progress | None = None) -> None:
    space = Workspace(workspace)
    if not space.is_saved(start, stop):
        space.save(start, _refits_of(space).permute(range(start, stop), progress))


def finish(workspace: Any, progress: Progress | None = None) -> Finished:
    space, report = Workspace(workspace), progress_between(progress, 0, 1)
    _release()

    def permuted() -> Iterator[Distances]:
        for batch in space.batches():
            report(0.0, "computing the p-values")
            yield from batch.distances

    return space.prepared().conclude(permuted, sum(batch.n_unconverged for batch in space.batches()))


def _refits_of(space: Workspace) -> GroupRefits:
    with _loading:
        if (refits := _loaded.get(space.token)) is None:
            _loaded.clear()
            refits = space.refits()
        _loaded[space.token] = refits
    # The cache drops nothing until it is next touched, and an idle worker must give the memory back.
    timer = threading.Timer(_loaded.ttl + 0.1, _release, kwargs={"stale_only": True})
    timer.daemon = True
    timer.start()
    return refits


def _release(stale_only: bool = False) -> None:
    with _loading:
        if stale_only:
            _loaded.expire()
        else:
            _loaded.clear()
