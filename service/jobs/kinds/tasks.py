"""What the computing process can be asked to do. Each task takes references and returns plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from service.analysis.fit import run_fit
from service.analysis.groups import steps as permutations
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.results.model import StoredModel
from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions, NetworkOptions
from service.dataset.stored import StoredCohort
from service.ingest import pipeline
from service.ingest.upload import Part, Upload
from service.storage.arrays.blobs import BlobStore
from service.storage.arrays.scratch import scratch_folder
from service.storage.records import Json, ModelContent, PermutationContent
from service.storage.sql.arrays import write_group


@dataclass(frozen=True)
class Context:
    scratch_root: Path
    progress: Callable[[float, str], None]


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


def fit(context: Context, store: BlobStore, request: Json, dataset: str) -> ModelContent:
    return _content(run_fit(FitRequest.model_validate(request), _cohort(store, dataset), context.progress))


def prepare_permutations(
    context: Context, store: BlobStore, request: Json, dataset: str, workspace: str
) -> None:
    asked = PermutationRequest.model_validate(request)
    permutations.prepare(asked, _cohort(store, dataset), store.zarr(workspace), context.progress)
    store.flush(workspace)


def pending_permutations(
    context: Context, store: BlobStore, request: Json, workspace: str
) -> tuple[int, list[tuple[int, int]]]:
    """The number of permutations asked for, and the batches not yet saved."""
    total = PermutationRequest.model_validate(request).n_permutations
    return total, permutations.pending_batches(store.zarr(workspace))


def permute(context: Context, store: BlobStore, workspace: str, start: int, stop: int) -> None:
    permutations.run_batch(store.zarr(workspace), start, stop, context.progress)


def summarise_permutations(
    context: Context, store: BlobStore, workspace: str, target: str
) -> PermutationContent:
    comparison, (first, second) = permutations.finish(store.zarr(workspace), context.progress)
    write_group(store.zarr(target), comparison.arrays)
    store.flush(target)
    summary = comparison.summary.model_dump(mode="json")
    return PermutationContent(summary, target, (_content(first), _content(second)))


def _content(model: StoredModel) -> ModelContent:
    return ModelContent(model.summary.model_dump(mode="json"), model.tuning_path, model.arrays)


def _cohort(store: BlobStore, dataset: str) -> StoredCohort:
    return StoredCohort.open(store.zarr(dataset, read_only=True))
