"""Upload to stored dataset: unpack, read, align, join, build, describe."""

import json
import re
import tempfile
from dataclasses import astuple, dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from service.dataset.events import Event
from service.dataset.limits import Limits
from service.dataset.nodes import NodeTable
from service.dataset.notices import Notices, blaming, needs_option
from service.dataset.options import DatasetOptions, NetworkOptions
from service.dataset.stored import StoredCohort
from service.dataset.summary import DatasetSummary, Reading
from service.dataset.writer import CohortWriter
from service.errors import InvalidInputError
from service.ingest.archives import gunzip
from service.ingest.assembly.alignment import align_nodes
from service.ingest.assembly.axes import Evidence
from service.ingest.assembly.censoring import censor
from service.ingest.assembly.construction import DEFAULTS, check_rebuild
from service.ingest.assembly.networks import build_from_networks
from service.ingest.assembly.scans import Source
from service.ingest.assembly.series import SeriesCohort, build_from_series
from service.ingest.assembly.sources import open_data, read_source
from service.ingest.assembly.tally import Built
from service.ingest.readers.sandbox import Sandbox
from service.ingest.tables.events import read_events
from service.ingest.tables.joining import Joined, join
from service.ingest.tables.node_files import read_node_file
from service.ingest.tables.table import Table, read_table
from service.ingest.upload import Part, Progress, Upload
from service.ingest.workspace import Workspace

PACKED_TABLES = {
    "covariates": r"(participants|covariates)\.(tsv|csv|xlsx)",
    "nodes": r"(nodes|regions|labels)\.(tsv|csv|txt)|(?!sub-).*_dseg\.tsv",
    "events": r"(task-[^_]+_)?events\.(tsv|txt)",
}


@dataclass(frozen=True)
class Description:
    """All of a dataset that does not depend on how its networks are made."""

    subjects: Joined
    nodes: NodeTable
    events: list[Event]
    reading: Reading
    notices: list[str]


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
    Path(scratch_dir).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch_dir) as folder, Sandbox() as sandbox:
        work = Workspace(Path(folder).resolve(), options, limits, sandbox, _never_backwards(progress), size)
        source, description = _read(upload, work)
        writer = CohortWriter(target)
        if source.is_series:
            built = _build_series(source, description, writer, work)
        else:
            built = build_from_networks(
                source, description.subjects.ids, description.nodes.labels, writer, work
            )
        return _finish(writer, description, built, work.notices)


def rebuild(
    cohort: StoredCohort,
    options: NetworkOptions,
    limits: Limits,
    target: Any,
    progress: Progress | None = None,
) -> DatasetSummary:
    """Make other networks from the series that `cohort` keeps. Options left out stay as they were."""
    summary = cohort.summary
    check_rebuild(summary, options)
    subjects = Joined(cohort.subject_ids, cohort.covariates, summary.ids)
    description = Description(subjects, cohort.nodes, cohort.events, summary.reading, cohort.reading_notices)
    writer, notices = CohortWriter(target), Notices(description.notices)
    series, base = SeriesCohort.kept(cohort, options.tr), summary.construction or DEFAULTS
    built = build_from_series(series, options, base, limits, writer, notices, _never_backwards(progress))
    return _finish(writer, description, built, notices)


def _never_backwards(progress: Progress | None) -> Progress:
    """Nested archives report their own unpacking, long after the outer one has finished."""
    reached = 0.0

    def report(fraction: float, stage: str) -> None:
        nonlocal reached
        reached = max(reached, fraction)
        if progress is not None:
            progress(reached, stage)

    return report


def _read(upload: Upload, work: Workspace) -> tuple[Source, Description]:
    data, members = open_data(upload.data, work)
    upload = _with_packed_tables(upload, members, work.notices)
    with blaming("covariates"):
        covariates = _table(upload.covariates, work.options, work) if upload.covariates else None
    with blaming("nodes"):
        node_table = read_node_file(gunzip(upload.nodes, work), work) if upload.nodes else None
    with blaming("events"):
        events = read_events(_table(upload.events, DatasetOptions(), work)) if upload.events else []
    source = read_source(data, members, _evidence(covariates, node_table), work)
    source.scans, nodes = align_nodes(source, node_table, work)
    options = work.options
    if covariates is None and source.covariates is not None:
        options = options.model_copy(update={"categorical": options.categorical + source.categorical})
    subjects = join(covariates or source.covariates, source.ids, len(source.scans), options, work.notices)
    if source.is_series:
        with blaming("censor"):
            source.scans = censor(source.scans, subjects.ids, upload.censor, source.companions, work)
    elif upload.censor or options.window_settings():
        raise InvalidInputError(
            "The data are networks, and censoring masks and window options apply to time series only.",
            field="censor" if upload.censor else f"options.{options.window_settings()[0]}",
            remedy="Leave them out, and write NaN where a network is missing.",
        )
    return source, Description(
        subjects, nodes, events or source.events, source.reading, work.notices.ordered()
    )


def _table(part: Part, options: DatasetOptions, work: Workspace) -> Table:
    return read_table(gunzip(part, work).path, part.name, options, work.limits)


def _with_packed_tables(upload: Upload, members: list[Part], notices: Notices) -> Upload:
    """A table that was packed with the data stands in for a part that was not sent."""
    for role, pattern in PACKED_TABLES.items():
        found = [member for member in members if re.fullmatch(pattern, PurePosixPath(member.name).name)]
        if getattr(upload, role) is None and len(found) == 1:
            notices.add(f"{found[0].name} in the archive was used for the {role}.")
            upload = replace(upload, **{role: found[0]})
    return upload


def _evidence(covariates: Table | None, nodes: Table | None) -> Evidence:
    evidence = Evidence()
    if covariates:
        evidence.lengths["subject"] = {len(covariates.rows)}
    if nodes:
        evidence.lengths["node"] = {len(nodes.rows), len(nodes.rows) - 1}  # One may be the background.
    return evidence


def _build_series(source: Source, description: Description, writer: CohortWriter, work: Workspace) -> Built:
    options = work.options
    if options.family == "gaussian" and options.threshold == "auto" and options.density is None:
        options = options.model_copy(update={"threshold": None})
    family = "gaussian" if options.threshold is None and options.density is None else "bernoulli"
    for name, implied in ("family", family), ("directed", False), ("times", None):
        if getattr(options, name) not in (None, implied):
            raise needs_option(
                name,
                f"These series give undirected {family} networks at the times of their windows.",
                f"Leave the option {name} out. A threshold gives binary edges, and null gives Fisher z.",
            )
    if source.times:
        work.notices.add("The file's times were not used: volumes are taken to be one TR apart.")
    cohort = SeriesCohort.uploaded(source.scans, description.nodes.labels, options.tr, work.notices)

    def progress(fraction: float, stage: str) -> None:
        work.progress(0.4 + 0.6 * fraction, stage)

    return build_from_series(cohort, options, DEFAULTS, work.limits, writer, work.notices, progress)


def _finish(writer: CohortWriter, description: Description, built: Built, notices: Notices) -> DatasetSummary:
    ids, covariates, nodes = description.subjects.ids, description.subjects.covariates, description.nodes
    report = built.tally.report(ids, nodes.labels, notices)
    if description.events and built.seconds is None:
        notices.warn("The events cannot be placed in time without the TR; set the option tr.")
    columns = [astuple(column) for column in covariates.columns]
    built.tally.digest.update(
        json.dumps([built.times.round(12).tolist(), ids, nodes.labels, columns]).encode()
    )
    summary = DatasetSummary(
        n_subjects=len(ids),
        n_nodes=len(nodes.labels),
        covariates=[column.summarise() for column in covariates.columns],
        notices=notices.ordered(),
        content_hash=built.tally.digest.hexdigest(),
        reading=description.reading,
        ids=description.subjects.match,
        atlas=nodes.atlas,
        node_labels=nodes.labels,
        node_attributes=list(nodes.attributes),
        n_events=len(description.events),
        **report,
        **built.facts,
    )
    writer.write_times(built.times, built.seconds)
    writer.write_covariates(covariates)
    writer.finish(summary, ids, nodes, description.events, description.notices)
    return summary
