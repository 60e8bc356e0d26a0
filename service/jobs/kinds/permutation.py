"""Comparing two groups: one pass over the data, batches of permutations, and their summary."""

import time
from typing import Any

from service.jobs.executors.base import Context, Task
from service.jobs.kinds.fit import content_of, ids_of
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.blobs import BlobStore
from service.storage.arrays.folders import Folder
from service.storage.records import Json, PermutationContent, Progress

HEAVY = ("service.analysis.groups.steps",)

# The shares of the progress bar at which the batches start and end.
BATCHES_FROM, BATCHES_TO = 0.1, 0.98


def plan(attempt: Attempt) -> PermutationContent:
    """A later attempt finds the workspace prepared, with the batches that were saved."""
    request, dataset = attempt.job.request, attempt.dataset()
    workspace = attempt.job.checkpoint or attempt.new_folder("workspaces").path
    total, batches = attempt.run(prepare, request, dataset, workspace, span=(0, BATCHES_FROM))
    attempt.save_checkpoint(workspace)
    _run_batches(attempt, dataset.store, workspace, total, batches)
    target = attempt.new_folder("permutations")
    return attempt.run(summarise, request, dataset, workspace, target, span=(BATCHES_TO, 1))


def _run_batches(
    attempt: Attempt, store: BlobStore, workspace: str, total: int, batches: list[tuple[int, int]]
) -> None:
    done = resumed_at = total - sum(stop - start for start, stop in batches)
    started = time.monotonic()
    attempt.progress = _counted(done, total, None)
    for count in attempt.run_batches(
        [Task(permute, (store, workspace, *each), threads=1) for each in batches]
    ):
        done += count
        seconds_each = (time.monotonic() - started) / (done - resumed_at)
        attempt.progress = _counted(done, total, round(seconds_each * (total - done), 1))


def _counted(done: int, total: int, seconds_left: float | None) -> Progress:
    fraction = BATCHES_FROM + (BATCHES_TO - BATCHES_FROM) * done / total
    return Progress(fraction, "permuting" if done < total else "summarising", done, total, seconds_left)


def prepare(
    context: Context, request: Json, dataset: Folder, workspace: str
) -> tuple[int, list[tuple[int, int]]]:
    """The number of permutations asked for, and the batches not yet saved."""
    from service.analysis.groups import steps

    asked, space = _parsed(request), dataset.store.zarr(workspace)
    steps.prepare(asked, dataset.cohort(), space, context.progress)
    return asked.n_permutations, steps.pending_batches(space)


def permute(context: Context, store: BlobStore, workspace: str, start: int, stop: int) -> int:
    from service.analysis.groups import steps

    steps.run_batch(store.zarr(workspace), start, stop, context.progress)
    return stop - start


def summarise(
    context: Context, request: Json, dataset: Folder, workspace: str, target: Folder
) -> PermutationContent:
    from service.analysis.groups import steps
    from service.analysis.requests.groups import check_permutation

    comparison, (first, second) = steps.finish(dataset.store.zarr(workspace), context.progress)
    cohort = dataset.cohort()
    # Each group's model draws on both groups, since they are tuned together.
    subjects = ids_of(check_permutation(_parsed(request), cohort).sample, cohort)
    return PermutationContent(
        comparison.summary.model_dump(mode="json"),
        target.write_arrays(comparison.arrays),
        (content_of(first, subjects), content_of(second, subjects)),
        subjects=subjects,
    )


def _parsed(request: Json) -> Any:
    from service.analysis.requests.comparison import PermutationRequest

    return PermutationRequest.model_validate(request)
