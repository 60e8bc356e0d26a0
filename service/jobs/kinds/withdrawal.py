"""Making a dataset without subjects who have withdrawn."""

from service.dataset.limits import Limits
from service.jobs.executors.base import Context
from service.jobs.kinds.dataset import finish_dataset
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.folders import Folder
from service.storage.records import DatasetContent

HEAVY = ("service.ingest.pipeline",)


def plan(attempt: Attempt) -> DatasetContent:
    limits, target = attempt.settings.limits, attempt.new_folder("datasets")
    return attempt.run(withdraw, attempt.job.request["subjects"], attempt.dataset(), limits, target)


def withdraw(
    context: Context, subjects: list[str], source: Folder, limits: Limits, target: Folder
) -> DatasetContent:
    from service.ingest import pipeline

    pipeline.withdraw(source.cohort(), subjects, limits, target.zarr(writable=True), context.progress)
    return finish_dataset(target)
