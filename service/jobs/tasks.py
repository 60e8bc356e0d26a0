"""What the computing process can be asked to do. Each task takes references and returns plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from service.ingest import pipeline
from service.ingest.limits import Limits
from service.ingest.options import DatasetOptions, NetworkOptions
from service.ingest.upload import Part, Upload
from service.storage.blobs import BlobStore
from service.storage.cohorts import StoredCohort
from service.storage.records import Json
from service.storage.scratch import scratch_folder


@dataclass(frozen=True)
class Context:
    scratch_root: Path
    progress: Callable[[float, str], None]


def warm_up() -> None:
    pass


def ingest(
    context: Context, store: BlobStore, request: Json, upload: str, limits: Limits, target: str
) -> Json:
    options = DatasetOptions.model_validate(request["options"])
    with scratch_folder(context.scratch_root) as fetched, scratch_folder(context.scratch_root) as scratch:
        folder = store.fetch(upload, fetched)
        parts = Upload(**{part: Part(folder / part, name) for part, name in request["files"].items()})
        summary = pipeline.ingest(parts, options, limits, scratch, store.zarr(target), context.progress)
    store.flush(target)
    return summary.model_dump(mode="json")


def rebuild(
    context: Context, store: BlobStore, request: Json, dataset: str, limits: Limits, target: str
) -> Json:
    options = NetworkOptions.model_validate(request["options"])
    summary = pipeline.rebuild(_cohort(store, dataset), options, limits, store.zarr(target), context.progress)
    store.flush(target)
    return summary.model_dump(mode="json")


def _cohort(store: BlobStore, dataset: str) -> StoredCohort:
    return StoredCohort.open(store.zarr(dataset, read_only=True))
