"""Making other networks from a dataset's time series."""

from service.dataset.limits import Limits
from service.jobs.executors.base import Context
from service.jobs.kinds.dataset import finish_dataset
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.folders import Folder
from service.storage.records import DatasetContent, Json

HEAVY = ("service.ingest.pipeline",)


def plan(attempt: Attempt) -> DatasetContent:
    limits, target = attempt.settings.limits, attempt.new_folder("datasets")
    return attempt.run(rebuild, attempt.job.request, attempt.dataset(), limits, target)


def rebuild(
    context: Context, request: Json, source: Folder, limits: Limits, target: Folder
) -> DatasetContent:
    from service.dataset.options import NetworkOptions
    from service.ingest import pipeline

    options = NetworkOptions.model_validate(request["options"])
    pipeline.rebuild(source.cohort(), options, limits, target.zarr(writable=True), context.progress)
    return finish_dataset(target)
