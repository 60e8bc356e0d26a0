"""Opens the data part of an upload, be it one array, a Zarr store or a file for each subject."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import PurePosixPath

from model_core.design.cells import natural_key, parse_number
from service.dataset.notices import bad_data, dimensions, listing, reading
from service.dataset.summary import Reading
from service.errors import InvalidInputError
from service.ingest.archives import gunzip, is_archive, unpack
from service.ingest.assembly import variables
from service.ingest.assembly.axes import Evidence, fits, settle_axes
from service.ingest.assembly.cell_arrays import are_networks, subject_array, subject_cells
from service.ingest.assembly.naming import (
    BIDS_SUBJECT,
    SUFFIX,
    data_files,
    entities,
    refuse_repeats,
    scan_ids,
    stem,
    subject_ids,
)
from service.ingest.assembly.scans import Scan, Source, Stack
from service.ingest.readers import read_file, read_native
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.readers.numpy_files import read_header, read_npz
from service.ingest.readers.unread import unread_format
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

PATIENCE = 20
ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")


@dataclass
class Found:
    """One subject's array, before its axes are known."""

    name: str
    array: DiskArray
    labels: list[str] | None
    tr: float | None = None


def open_data(part: Part, work: Workspace) -> tuple[Part, list[Part]]:
    """The data file, and its members if it is an archive."""
    part = gunzip(part, work)
    return part, unpack(part, work) if is_archive(part) and not unread_format(part.name) else []


def read_source(part: Part, members: list[Part], evidence: Evidence, work: Workspace) -> Source:
    if not members:
        return _from_container(part.name, read_file(part, work), evidence, work)
    if any(PurePosixPath(member.name).name in ZARR_METADATA for member in members):
        store = _assemble_store(part, members, work)
        contents = read_native("zarr", store, work)
        return _from_container(part.name, contents, evidence, work)
    if _is_npz(part, members, work):
        return _from_container(part.name, read_npz(members, work), evidence, work)
    files = data_files(part.name, members, work.options.select, work.notices)
    sidecars = _Sidecars(members, work)
    if len(files) > 1:
        source = _from_files(files, sidecars, evidence, work)
    else:
        contents = read_file(files[0], work)
        contents.tr = sidecars.tr(files[0]) or contents.tr
        source = _from_container(files[0].name, contents, evidence, work)
    source.companions = members
    return source


def _is_npz(part: Part, members: list[Part], work: Workspace) -> bool:
    """An .npz file is a zip of .npy files, and so is a folder of subjects; their names tell them apart."""
    if not all(member.name.endswith(".npy") and "/" not in member.name for member in members):
        return False
    names = {stem(member.name).lower() for member in members}
    if work.options.variable or names & {*variables.NETWORK_NAMES, *variables.SERIES_NAMES}:
        return True
    if not part.name.lower().endswith(".npz"):
        return False
    numbered = all(any(map(str.isdigit, name)) for name in names)
    return not numbered or any(read_header(member, work).is_vector for member in members)


def _assemble_store(part: Part, members: list[Part], work: Workspace) -> Part:
    """Zarr needs its files under their own names, which `unpack` has checked to stay inside."""
    paths = [PurePosixPath(member.name) for member in members]
    root = min(
        (path.parent for path in paths if path.name in ZARR_METADATA), key=lambda path: len(path.parts)
    )
    if strays := [path for path in paths if path.name in ZARR_METADATA and not path.is_relative_to(root)]:
        root = root.parent if all(path.is_relative_to(root.parent) for path in strays) else PurePosixPath()
    folder = work.new_path()
    with reading(part.name, "a Zarr store"):
        for member, path in zip(members, paths, strict=True):
            if path.is_relative_to(root):
                target = folder / path.relative_to(root)
                target.parent.mkdir(parents=True, exist_ok=True)
                member.path.replace(target)
    return Part(folder, part.name)


class _Sidecars:
    """BIDS sidecars state the TR. HALFpipe's SamplingFrequency is not one, so only RepetitionTime is read."""

    def __init__(self, members: list[Part], work: Workspace) -> None:
        self._work = work
        self._own = {member.name[:-5]: member for member in members if member.name.endswith(".json")}
        self._shared = [member for member in self._own.values() if not BIDS_SUBJECT.search(member.name)]

    def tr(self, file: Part) -> float | None:
        inherited = [
            sidecar
            for sidecar in self._shared[:20]
            if sidecar.name.endswith(("bold.json", "timeseries.json"))
            and entities(sidecar.name[:-5]).items() <= entities(file.name).items()
        ]
        for sidecar in filter(None, [self._own.get(SUFFIX.sub("", file.name)), *inherited]):
            self._work.limits.check("max_table_bytes", sidecar.path.stat().st_size, "A sidecar has {} bytes")
            with reading(sidecar.name, "a JSON sidecar"):
                document = json.loads(sidecar.path.read_bytes())
            if isinstance(document, dict) and (tr := parse_number(document.get("RepetitionTime"))):
                return tr
        return None


def _from_files(files: list[Part], sidecars: _Sidecars, evidence: Evidence, work: Workspace) -> Source:
    work.limits.check("max_subjects", len(files), "The archive has {} data files")
    ids = scan_ids([file.name for file in files], work.options.repeated)
    with work.problems.noting():
        refuse_repeats(files, ids, work.options.repeated)
    # After that refusal, one file for each run is enough to find the other problems.
    runs = {(own.name, *own.labels.values()): (own, file) for own, file in zip(ids, files, strict=True)}
    ordered = sorted(runs.values(), key=lambda pair: (natural_key(pair[0].name), pair[0].name))
    found: dict[int, Found] = {}
    scans: dict[int, Scan] = {}
    formats, names = Counter[str](), Counter[str]()
    for number, (_, file) in enumerate(ordered):
        work.progress(0.1 + 0.3 * number / len(files), "reading files")
        try:
            contents = read_file(file, work)
            name = variables.choose_variable(file.name, contents, work)
            found[number] = _subject_array(file, contents, name, sidecars, work)
        except InvalidInputError as fault:
            scans[number] = Scan.unreadable(file.name, fault)
            # No file has been read yet, and a missing option would fail the others just the same.
            if not found and fault.field != "data" and number + 1 == min(PATIENCE, len(ordered)):
                raise scans[0].fault or fault from None
            continue
        work.notices.add(*contents.notices)
        formats[contents.format] += 1
        names[name] += 1
        layout = contents.layout
    named = [own for own, _ in ordered]
    axes: list[str] = []
    try:
        if found:
            oriented, axes = _orient(list(found.values()), layout, evidence, work)
            scans |= dict(zip(found, oriented, strict=True))
    except InvalidInputError:
        faults = [(named[at].name, scan.fault) for at, scan in scans.items() if scan.fault]
        work.problems.add_unreadable([] if work.options.skip_unreadable else faults, can_skip=True)
        raise
    description = Reading(
        format=", ".join(formats),
        n_files=len(found),
        variable=", ".join(sorted(names.keys() - {"array"})[:5]) or None,
        shape=next((list(item.array.shape) for item in found.values()), []),
        axes=axes,
    )
    return Source(
        [scans[at] for at in sorted(scans)], [own.name for own in named], description, scan_ids=named
    )


def _subject_array(file: Part, contents: Contents, name: str, sidecars: _Sidecars, work: Workspace) -> Found:
    array = subject_array(file.name, contents, name, work)
    labels = variables.node_labels(variables.vectors(contents, work.limits.max_nodes))
    return Found(file.name, array, labels, sidecars.tr(file) or contents.tr)


def _orient(
    found: list[Found], layout: str, evidence: Evidence, work: Workspace
) -> tuple[list[Scan], list[str]]:
    """All subjects have their axes in one order, unless a file's own labels say otherwise."""
    if len({len(item.array.shape) for item in found}) > 1:
        examples = {len(item.array.shape): f"{item.name} ({dimensions(item.array.shape)})" for item in found}
        raise bad_data(
            f"The subjects' arrays have different numbers of axes: {listing(examples.values())}.",
            "Keep one kind of file, or choose it with the option select.",
        )
    lengths = [set(sizes) for sizes in zip(*(item.array.shape for item in found), strict=True)]
    uneven = [axis for axis, sizes in enumerate(lengths) if len(sizes) > 1]
    # Columns that differ may be missing regions, so they are time only if the user expects uneven runs.
    if len(uneven) == 1 and (uneven == [0] or len(lengths) > 2 or work.options.lengths):
        evidence.uneven_axis = uneven[0]
    example = next((item for item in found if item.array.roles or item.labels), found[0])
    if example.labels:
        evidence.lengths.setdefault("node", set()).add(len(example.labels))
    usual = settle_axes(example.name, example.array, layout, True, evidence, work)
    scans, order = [], work.options.edge_order
    for item in found:
        agrees = item.array.roles == example.array.roles or all(
            usual[axis] == role for axis, role in item.array.roles.items()
        )
        is_usual = agrees and fits(item.array, usual, order) and 0 not in item.array.shape
        axes = usual if is_usual else settle_axes(item.name, item.array, layout, True, evidence, work)
        stack = Stack(item.array, axes, order)
        work.limits.check_cohort(len(found), stack.n_times, stack.n_nodes)
        scans.append(stack.scan(0, item.name, stack.labels("node") or item.labels, item.tr))
    return scans, list(usual)


def _from_container(file: str, contents: Contents, evidence: Evidence, work: Workspace) -> Source:
    work.notices.add(*contents.notices)
    name = variables.choose_variable(file, contents, work)
    lists = variables.vectors(contents, work.limits.max_subjects)
    ids = contents.cell_names.get(name) or variables.named(lists, variables.SUBJECT_NAMES)
    labels = variables.node_labels(lists)
    times = variables.numbers(lists.get("times"))
    for role, values in ("subject", ids), ("node", labels), ("time", times):
        if values:
            evidence.lengths[role] = {len(values)}  # type: ignore[index]
    if name not in contents.arrays:
        source = _from_cells(file, contents, name, labels, evidence, work)
    else:
        source = _from_stack(file, contents, name, labels, evidence, work)
    first = source.scans[0]
    source.ids = source.ids or ids or variables.only_identifier(lists, len(source.scans), "subject ids", work)
    if source.ids is None and len(source.scans) == 1 and BIDS_SUBJECT.search(file):
        source.ids = subject_ids([file])
    _check_ids(file, source, work.options.repeated)
    if first.labels is None and first.n_nodes != len(source.scans):
        labels = variables.only_identifier(lists, first.n_nodes, "node labels", work)
    trs = variables.numbers(variables.named(lists, ("tr", "repetitiontime"))) or []
    for number, scan in enumerate(source.scans):
        scan.labels = scan.labels or labels
        scan.tr = trs[number % len(trs)] if len(trs) in (1, len(source.scans)) else contents.tr
        scan.name = f"{source.ids[number]} in {file}" if source.ids else scan.name
    source.times = times or source.times
    source.seconds = variables.numbers(lists.get("seconds"))
    contents.tables.pop(name, None)
    source.covariates = variables.embedded_covariates(file, contents, len(source.scans), work)
    source.node_attributes, source.events = contents.node_attributes, contents.events
    source.categorical = list(contents.covariate_levels)
    return source


def _check_ids(file: str, source: Source, repeated: bool) -> None:
    if source.ids is None:
        return
    if len(source.ids) != len(source.scans):
        raise bad_data(
            f"{file} has {len(source.ids)} subject ids for {len(source.scans)} subjects "
            f"({dimensions(source.reading.shape)}, read as {dimensions(source.reading.axes)}).",
            "Give each subject one id, or set the option axes.",
        )
    if not repeated and (twice := [subject for subject, count in Counter(source.ids).items() if count > 1]):
        raise bad_data(
            f"{file} repeats the subject ids {listing(twice)}.",
            'Give each subject its own id, or use {"repeated": true} if these are repeated scans.',
        )


def _from_cells(
    file: str, contents: Contents, name: str, labels: list[str] | None, evidence: Evidence, work: Workspace
) -> Source:
    cells, declared = subject_cells(file, contents, name, evidence, work), work.options.axes or []
    over_time = "time" in declared and "subject" not in declared
    if name in contents.cells and (over_time or _is_one_subject(file, name)) and are_networks(cells, work):
        cells = [subject_array(file, contents, name, work)]
    found = [Found(f"{name}{{{number}}} in {file}", cell, labels) for number, cell in enumerate(cells, 1)]
    scans, axes = _orient(found, contents.layout, evidence, work)
    description = Reading(
        format=contents.format, n_files=1, variable=name, shape=list(cells[0].shape), axes=axes
    )
    return Source(scans, None, description)


def _is_one_subject(file: str, name: str) -> bool:
    return bool(BIDS_SUBJECT.search(file)) or name in variables.TOOLBOX_NAMES


def _from_stack(
    file: str, contents: Contents, name: str, labels: list[str] | None, evidence: Evidence, work: Workspace
) -> Source:
    array = contents.arrays[name]
    one_subject = _is_one_subject(file, name) and len(array.shape) < (3 if work.options.edge_order else 4)
    axes = settle_axes(file, array, contents.layout, one_subject, evidence, work)
    stack = Stack(array, axes, work.options.edge_order)
    work.limits.check_cohort(stack.n_subjects, stack.n_times, stack.n_nodes)
    labels = stack.labels("node") or labels
    scans = [stack.scan(row, f"subject {row + 1} in {file}", labels, None) for row in range(stack.n_subjects)]
    description = Reading(
        format=contents.format,
        n_files=1,
        variable=None if name == "array" else name,
        shape=list(array.shape),
        axes=list(axes),
    )
    return Source(scans, stack.labels("subject"), description, variables.numbers(stack.labels("time")))
