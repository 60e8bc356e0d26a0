"""Reads all parts of an upload and checks them against each other, before anything is built."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from model_core.wording import counted
from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.notices import Notices, bad_data, listing, needs_option
from service.dataset.options import DatasetOptions
from service.errors import InvalidInputError
from service.ingest.archives import gunzip
from service.ingest.assembly.alignment import align_nodes
from service.ingest.assembly.axes import Evidence
from service.ingest.assembly.censoring import censor
from service.ingest.assembly.construction import DEFAULTS, Runs, resolve
from service.ingest.assembly.scans import Scan, Source
from service.ingest.assembly.series import SeriesCohort
from service.ingest.assembly.sources import open_data, read_source
from service.ingest.assembly.survey import LARGEST_WEIGHT
from service.ingest.description import Description
from service.ingest.scan_ids import ScanId, from_ids
from service.ingest.tables.events import read_events
from service.ingest.tables.joining import Roster, find_rows, join
from service.ingest.tables.node_files import read_node_file
from service.ingest.tables.table import Table, read_table
from service.ingest.upload import Part, Upload
from service.ingest.workspace import Workspace

PACKED_TABLES = {
    "covariates": r"(participants|covariates)\.(tsv|csv|xlsx|dta|sav|parquet)",
    "nodes": r"(nodes|regions|labels)\.(tsv|csv|txt)|(?!sub-).*_dseg\.tsv",
    "events": r"(task-[^_]+_)?events\.(tsv|txt)",
}


def inspect_upload(upload: Upload, work: Workspace) -> tuple[Source, Description]:
    """The readable scans and their description, or one refusal that lists every problem."""
    problems, members, source = work.problems, list[Part](), None
    with problems.noting():
        data, members = open_data(upload.data, work)
    is_open = not problems
    upload = _with_packed_tables(upload, members, work.notices)
    covariates, node_table, events = _read_tables(upload, work)
    if is_open:
        with problems.noting():
            source = read_source(data, members, _evidence(covariates, node_table), work)
    if source is None:
        raise problems.refusal()
    nodes = _align(source, node_table, work)
    if upload.covariates is None:
        covariates = source.covariates
        categorical = work.options.categorical + (source.categorical if covariates else [])
        work.options = work.options.model_copy(update={"categorical": categorical})
    roster = _find_rows(source, covariates, work)
    if nodes is not None:
        _censor(source, roster, upload.censor, work)
        _check_timing(source, work)
    if problems or work.options.skip_unreadable or any(scan.fault for scan in source.scans):
        check_values(source, work)
    readable, left_out = set_aside(source, [scan.name for scan in roster.scans], work)
    if problems or nodes is None:
        raise problems.refusal()
    source.scans = [source.scans[at] for at in readable]
    subjects = join(roster.take(readable), work.options, work.notices)
    events, notices = events or source.events, work.notices.ordered()
    return source, Description(subjects, nodes, events, source.reading, notices, left_out)


def _with_packed_tables(upload: Upload, members: list[Part], notices: Notices) -> Upload:
    """A table that was packed with the data stands in for a part that was not sent."""
    for role, pattern in PACKED_TABLES.items():
        found = [member for member in members if re.fullmatch(pattern, PurePosixPath(member.name).name)]
        if getattr(upload, role) is None and len(found) == 1:
            notices.add(f"{found[0].name} in the archive was used for the {role}.")
            upload = replace(upload, **{role: found[0]})
    return upload


def _read_tables(upload: Upload, work: Workspace) -> tuple[Table | None, Table | None, list[Event]]:
    def table(part: Part, options: DatasetOptions) -> Table:
        return read_table(gunzip(part, work).path, part.name, options, work.limits)

    covariates, nodes, events = None, None, []
    with work.problems.noting("covariates"):
        covariates = table(upload.covariates, work.options) if upload.covariates else None
    with work.problems.noting("nodes"):
        nodes = read_node_file(gunzip(upload.nodes, work), work) if upload.nodes else None
    with work.problems.noting("events"):
        if upload.events:
            timing = table(upload.events, DatasetOptions())
            if timing.notices:  # The options are meant for the covariates, unless something here is in doubt.
                timing = table(upload.events, work.options.model_copy(update={"sheet": None}))
            work.notices.add(*timing.notices)
            events = read_events(timing)
    return covariates, nodes, events


def _evidence(covariates: Table | None, nodes: Table | None) -> Evidence:
    evidence = Evidence()
    if covariates:
        evidence.lengths["subject"] = {len(covariates.rows)}
    if nodes:
        evidence.lengths["node"] = {len(nodes.rows), len(nodes.rows) - 1}  # One may be the background.
    return evidence


def _align(source: Source, table: Table | None, work: Workspace) -> NodeTable | None:
    if work.options.skip_unreadable:
        source.scans = _without_odd_widths(source.scans)
    readable = {at: scan for at, scan in enumerate(source.scans) if not scan.fault}
    # If the node table does not fit, the scans can still be aligned without it for the other checks.
    for attempt in [table, None] if table else [None]:
        with work.problems.noting():
            if readable:
                aligned, nodes = align_nodes(replace(source, scans=list(readable.values())), attempt, work)
                for at, scan in zip(readable, aligned, strict=True):
                    source.scans[at] = scan
                return nodes
    return None


def _without_odd_widths(scans: list[Scan]) -> list[Scan]:
    """Without labels, a file that lacks a region cannot be aligned with the majority."""
    widths = Counter(scan.n_nodes for scan in scans if not scan.fault)
    usual = next((width for width, count in widths.items() if 2 * count > widths.total()), None)

    def checked(scan: Scan) -> Scan:
        if scan.fault or scan.labels or usual in (None, scan.n_nodes):
            return scan
        detail = f"{scan.name} has {counted(scan.n_nodes, 'region')} without labels, and most have {usual}."
        return Scan.unreadable(scan.name, bad_data(detail, "Give every file a header of region names."))

    return list(map(checked, scans))


def _find_rows(source: Source, table: Table | None, work: Workspace) -> Roster:
    options, count = work.options, len(source.scans)
    scans: list[ScanId] | None = source.scan_ids or (
        from_ids(source.ids, options.repeated) if source.ids else None
    )
    with work.problems.noting():
        return find_rows(table, scans, count, options, work.notices)
    return find_rows(None, scans, count, options, work.notices)


def _censor(source: Source, roster: Roster, masks: Part | None, work: Workspace) -> None:
    settings = work.options.window_settings()
    with work.problems.noting("censor"):
        if not source.is_series and (masks or settings):
            raise InvalidInputError(
                "The data are networks, and censoring masks and window options apply to time series only.",
                field="censor" if masks else f"options.{settings[0]}",
                remedy="Leave them out, and write NaN where a network is missing.",
            )
        if source.is_series and len({scan.name for scan in roster.scans}) == len(roster.scans):
            source.scans = censor(source.scans, roster.scans, masks, source.companions, work)


def _check_timing(source: Source, work: Workspace) -> None:
    """What building would refuse about lengths, TRs and windows. Building gives the notices."""
    scans, options = [scan for scan in source.scans if not scan.fault], work.options
    if not scans:
        return
    runs = Runs([scan.name for scan in scans], [scan.n_times for scan in scans])
    if not source.is_series:
        with work.problems.noting():
            runs.common_length(options.lengths, "network", Notices())
        return
    with work.problems.noting():
        series_options(options)
    with work.problems.noting():
        runs = SeriesCohort.uploaded(scans, [], options.tr, Notices()).runs
    with work.problems.noting():
        runs.common_length(options.lengths, "volume", Notices())
    with work.problems.noting():
        resolve(options.model_copy(update={"lengths": options.lengths or "mask"}), DEFAULTS, runs, Notices())


def series_options(options: DatasetOptions) -> DatasetOptions:
    """The Gaussian family implies no threshold. Options that series cannot honour are refused."""
    if options.family == "gaussian" and options.threshold == "auto" and options.density is None:
        options = options.model_copy(update={"threshold": None})
    family = "gaussian" if options.threshold is None and options.density is None else "bernoulli"
    for name, implied in ("family", family), ("directed", False), ("times", None):
        if getattr(options, name) not in (None, implied):
            raise needs_option(
                name,
                f"These series give undirected {family} networks at the times of their windows.",
                f'Leave the option {name} out. A threshold gives binary edges, and {{"threshold": null}} '
                "gives Fisher z.",
            )
    return options


def check_values(source: Source, work: Workspace) -> None:
    """Marks the scans that single precision cannot hold. It costs a pass, so a clean upload goes without."""
    for at, scan in enumerate(source.scans):
        work.progress(0.4, "checking values")
        if scan.fault or (values := scan.load()).dtype.kind != "f":
            continue
        with np.errstate(invalid="ignore"):
            beyond = np.abs(values) > np.float64(LARGEST_WEIGHT)
        # In a series infinity is a gap, and a network's diagonal is ignored.
        beyond &= np.isfinite(values) if source.is_series else ~np.eye(scan.n_nodes, dtype=bool)
        if beyond.any():
            fault = bad_data(
                f"{scan.name} holds {values[beyond][0]:g} at time {np.argwhere(beyond)[0, 0] + 1}.",
                "Write NaN where a value is unknown, and check that the file is not damaged.",
            )
            source.scans[at] = Scan.unreadable(scan.name, fault)


def set_aside(source: Source, ids: list[str], work: Workspace) -> tuple[list[int], dict[str, str]]:
    """The readable scans' positions, and why each other one is left out, if the user allows that."""
    faults = [(name, scan.fault) for name, scan in zip(ids, source.scans, strict=True) if scan.fault]
    readable = [at for at, scan in enumerate(source.scans) if not scan.fault]
    if faults and readable and work.options.skip_unreadable:
        names = listing((name for name, _ in faults), 20)
        work.notices.warn(f"{len(faults):,} of {len(ids):,} could not be read, and were left out: {names}.")
    else:
        work.problems.add_unreadable(faults, can_skip=bool(readable))
    return readable, {name: fault.detail for name, fault in faults}
