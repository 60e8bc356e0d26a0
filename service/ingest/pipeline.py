"""Upload to stored dataset: read and check it, build its networks, describe it."""

import tempfile
from pathlib import Path
from typing import Any

from model_core.runtime.memory import reuse_freed_memory
from service.dataset.limits import Limits
from service.dataset.notices import Notices
from service.dataset.options import DatasetOptions, NetworkOptions
from service.dataset.stored import StoredCohort
from service.dataset.summary import DatasetSummary
from service.dataset.writer import CohortWriter
from service.errors import InvalidInputError
from service.ingest.assembly.construction import DEFAULTS, check_rebuild
from service.ingest.assembly.networks import build_from_networks
from service.ingest.assembly.scans import Source
from service.ingest.assembly.series import SeriesCohort, build_from_series
from service.ingest.assembly.tally import Built
from service.ingest.description import Description, finish
from service.ingest.inspection import check_values, inspect_upload, series_options, set_aside
from service.ingest.readers.sandbox import Sandbox
from service.ingest.upload import Progress, Upload
from service.ingest.withdrawal import write_without
from service.ingest.workspace import Workspace


def ingest(
    upload: Upload,
    options: DatasetOptions,
    limits: Limits,
    scratch_dir: Path,
    target: Any,
    progress: Progress | None = None,
) -> DatasetSummary:
    """Write the upload to `target`, a Zarr store or a folder, which the caller removes if this fails."""
    size = sum(part.path.stat().st_size for part in vars(upload).values() if part)
    limits.check("max_upload_bytes", size, "The upload has {} bytes")
    reuse_freed_memory()
    Path(scratch_dir).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch_dir) as folder, Sandbox() as sandbox:
        work = Workspace(Path(folder).resolve(), options, limits, sandbox, _never_backwards(progress), size)
        source, description = inspect_upload(upload, work)
        writer = CohortWriter(target)
        try:
            built = _build(source, description, writer, work)
        except InvalidInputError:
            # Building stops at the first scan with impossible values, and there may be more.
            check_values(source, work)
            if sum(bool(scan.fault) for scan in source.scans) < 2:
                raise
            set_aside(source, description.subjects.ids, work)
            raise work.problems.refusal() from None
        return finish(writer, description, built, work.notices)


def rebuild(
    cohort: StoredCohort,
    options: NetworkOptions,
    limits: Limits,
    target: Any,
    progress: Progress | None = None,
) -> DatasetSummary:
    """Make other networks from the series that `cohort` keeps. Options left out stay as they were."""
    check_rebuild(cohort.summary, options)
    description = Description.of(cohort)
    writer, notices = CohortWriter(target), Notices(description.notices)
    series, base = SeriesCohort.kept(cohort, options.tr), cohort.summary.construction or DEFAULTS
    built = build_from_series(series, options, base, limits, writer, notices, _never_backwards(progress))
    return finish(writer, description, built, notices)


def withdraw(
    cohort: StoredCohort, subjects: list[str], limits: Limits, target: Any, progress: Progress | None = None
) -> DatasetSummary:
    """Copy `cohort` without any scan of these subjects, and without their ids."""
    limits.check_networks(cohort.summary.n_subjects, cohort.summary.n_times, cohort.summary.n_nodes)
    return write_without(cohort, subjects, CohortWriter(target), _never_backwards(progress))


def _never_backwards(progress: Progress | None) -> Progress:
    """Nested archives report their own unpacking, long after the outer one has finished."""
    reached = 0.0

    def report(fraction: float, stage: str) -> None:
        nonlocal reached
        reached = max(reached, fraction)
        if progress is not None:
            progress(reached, stage)

    return report


def _build(source: Source, description: Description, writer: CohortWriter, work: Workspace) -> Built:
    labels = description.nodes.labels
    if not source.is_series:
        return build_from_networks(source, description.subjects.ids, labels, writer, work)
    if source.times:
        work.notices.add("The file's times were not used: volumes are taken to be one TR apart.")
    options = series_options(work.options)
    cohort = SeriesCohort.uploaded(source.scans, labels, options.tr, work.notices)

    def progress(fraction: float, stage: str) -> None:
        work.progress(0.4 + 0.6 * fraction, stage)

    return build_from_series(cohort, options, DEFAULTS, work.limits, writer, work.notices, progress)
