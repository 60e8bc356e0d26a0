"""Reading an upload into a dataset."""

from service.dataset.limits import Limits
from service.jobs.executors.base import Context
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.folders import Folder
from service.storage.arrays.scratch import scratch_folder
from service.storage.records import DatasetContent, Json

HEAVY = ("service.ingest.pipeline",)


def plan(attempt: Attempt) -> DatasetContent:
    limits, target = attempt.settings.limits, attempt.new_folder("datasets")
    return attempt.run(ingest, attempt.job.request, attempt.upload(), limits, target)


def ingest(context: Context, request: Json, upload: Folder, limits: Limits, target: Folder) -> DatasetContent:
    from service.dataset.options import DatasetOptions
    from service.ingest import pipeline
    from service.ingest.upload import Part, Upload

    options = DatasetOptions.model_validate(request["options"])
    with scratch_folder(context.scratch_root) as fetched, scratch_folder(context.scratch_root) as scratch:
        folder = upload.fetch(fetched)
        parts = Upload(**{part: Part(folder / part, name) for part, name in request["files"].items()})
        pipeline.ingest(parts, options, limits, scratch, target.zarr(writable=True), context.progress)
    return finish_dataset(target)


def finish_dataset(target: Folder) -> DatasetContent:
    cohort = target.cohort()
    return DatasetContent(cohort.summary.model_dump(mode="json"), target.finish(), subjects=cohort.known_as())
