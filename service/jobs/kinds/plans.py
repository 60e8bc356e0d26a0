"""The tasks that each kind of job is made of."""

import time
from collections.abc import Callable
from typing import Any

from service.jobs.executors.base import Task
from service.jobs.queue.attempt import Attempt
from service.storage.records import (
    DatasetContent,
    JobKind,
    ModelContent,
    PermutationContent,
    Progress,
    Result,
)
from service.storage.sql.ledger import upload_path

# The shares of a permutation job's progress bar at which its batches start and end.
BATCHES_FROM, BATCHES_TO = 0.1, 0.98


def _dataset(attempt: Attempt) -> DatasetContent:
    return _build_dataset(attempt, "ingest", _references(attempt, upload=upload_path(attempt.job.id)))


def _rebuild(attempt: Attempt) -> DatasetContent:
    return _build_dataset(attempt, "rebuild", _on_dataset(attempt))


def _build_dataset(attempt: Attempt, function: str, source: dict[str, Any]) -> DatasetContent:
    target = attempt.new_folder("datasets")
    summary = attempt.run(function, source | {"limits": attempt.storage.settings.limits, "target": target})
    return DatasetContent(summary, target)


def _fit(attempt: Attempt) -> ModelContent:
    model: ModelContent = attempt.run("fit", _on_dataset(attempt))
    return model


def _permutation(attempt: Attempt) -> PermutationContent:
    workspace = {"store": attempt.storage.blobs, "workspace": _prepare(attempt)}
    _run_batches(attempt, workspace)
    target = attempt.new_folder("permutations")
    result: PermutationContent = attempt.run(
        "summarise_permutations", workspace | {"target": target}, (BATCHES_TO, 1)
    )
    return result


def _prepare(attempt: Attempt) -> str:
    """Read the data once. A later attempt finds this workspace complete, and its saved batches."""
    path = attempt.job.checkpoint or attempt.new_folder("workspaces")
    attempt.run("prepare_permutations", _on_dataset(attempt) | {"workspace": path}, (0, BATCHES_FROM))
    attempt.patiently(lambda: attempt.storage.leases.save_checkpoint(attempt.job, path))
    return path


def _run_batches(attempt: Attempt, workspace: dict[str, Any]) -> None:
    total, batches = attempt.run("pending_permutations", workspace | {"request": attempt.job.request})
    done = resumed_at = total - sum(stop - start for start, stop in batches)
    tasks = [
        Task("permute", workspace | {"start": start, "stop": stop}, threads=1) for start, stop in batches
    ]
    started = time.monotonic()
    attempt.progress = _counted(done, total, None)
    for batch in attempt.run_all(tasks):
        done += batch.task.arguments["stop"] - batch.task.arguments["start"]
        seconds_each = (time.monotonic() - started) / (done - resumed_at)
        attempt.progress = _counted(done, total, round(seconds_each * (total - done), 1))


def _counted(done: int, total: int, seconds_left: float | None) -> Progress:
    fraction = BATCHES_FROM + (BATCHES_TO - BATCHES_FROM) * done / total
    return Progress(fraction, "permuting" if done < total else "summarising", done, total, seconds_left)


def _on_dataset(attempt: Attempt) -> dict[str, Any]:
    job = attempt.job
    dataset = attempt.patiently(lambda: attempt.storage.datasets.get(job.project, job.dataset_id or ""))
    return _references(attempt, dataset=dataset.path)


def _references(attempt: Attempt, **paths: str) -> dict[str, Any]:
    return {"store": attempt.storage.blobs, "request": attempt.job.request, **paths}


PLANS: dict[JobKind, Callable[[Attempt], Result]] = {
    "dataset": _dataset,
    "rebuild": _rebuild,
    "fit": _fit,
    "permutation": _permutation,
}
