"""Which of a file's variables is the data, and which are its ids, labels, times and covariates."""

import re

import numpy as np

from model_core.design.cells import as_text, parse_number
from service.dataset.notices import bad_data, dimensions, listing, needs_option
from service.ingest.assembly.cell_arrays import describe_grid, take_indexed, without_index
from service.ingest.assembly.edge_signs import may_hold_edges
from service.ingest.assembly.edge_vectors import ASK_FOR_ORDER, node_count
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.tables.table import ID_NAMES, Table
from service.ingest.workspace import Workspace

NETWORK_NAMES = ("networks", "network", "adjacency", "counts")
EDGE_NAMES = ("fncdyn", "dfnc", "dfc", "fnc", "fc", "edges", "connectivity", "correlations", "connectomes")
TOOLBOX_NAMES = ("FCM.Matrix", "FNCdyn")  # One subject's windows, from DynamicBC and GIFT.
SERIES_NAMES = ("timeseries", "time_series", "series", "roisignals", "tc", "ts")
SUBJECT_NAMES = (*ID_NAMES, "participant_ids", "subjects", "participants", "ids")
LABEL_NAMES = (
    *("node_labels", "roi_labels", "region_labels", "roi_names", "region_names", "node_names"),
    *("labels", "names", "nodes", "regions", "rois"),
)
NOT_DATA = ("covariates", "basis")


def short_name(name: str) -> str:
    return re.split(r"[./]", name)[-1].lower()


def choose_variable(file: str, contents: Contents, work: Workspace) -> str:
    groups = {name: [array] for name, array in contents.arrays.items()} | contents.cells
    groups |= {name: [cell for row in grid for cell in row if cell] for name, grid in contents.grids.items()}
    described = listing(f"{name} ({_describe(name, contents)})" for name in groups) or "no numbers"
    wanted = work.options.variable
    if wanted is None or (len(groups) <= 1 and contents.format in ("npy", "text")):
        chosen = _likeliest(file, groups, described, work)
    else:
        spellings = (wanted, without_index(wanted), without_index(wanted).strip("/").replace("/", "."))
        found = [name for text in spellings for name in groups if text in (name, name.rpartition(".")[2])]
        if not found:
            raise needs_option("variable", f"{file} has no array {wanted!r}.", f"It holds {described}.")
        chosen = found[0]
        if chosen != wanted:
            take_indexed(file, contents, chosen, wanted)
    namesakes = [name for name in groups if name != chosen and short_name(name) == short_name(chosen)]
    if namesakes and without_index(wanted or "").strip("/").replace("/", ".") != chosen:
        work.notices.warn(f"Only {chosen} was read, not {listing(namesakes, 3)}; see the option variable.")
    for array in groups[chosen]:
        work.notices.add(*array.notices)
        array.named_as_networks = short_name(chosen) in (*NETWORK_NAMES, *EDGE_NAMES)
    return chosen


def _likeliest(file: str, groups: dict[str, list[DiskArray]], described: str, work: Workspace) -> str:
    options = work.options

    def may_be_data(array: DiskArray) -> bool:
        return not array.is_vector or bool(options.edge_order and node_count(array.size, options.edge_order))

    sizes = {
        name: sum(array.size for array in arrays)
        for name, arrays in groups.items()
        if any(map(may_be_data, arrays)) and short_name(name) not in NOT_DATA
    }
    if not sizes:
        detail = f"{file} holds no series or networks; it has {described}."
        if not options.edge_order and any(may_hold_edges(group[0].size) for group in groups.values()):
            raise needs_option("edge_order", f"{detail} That may be a vector of edges.", ASK_FOR_ORDER)
        raise bad_data(
            detail,
            "Series are (subject, time, node) and networks (subject, time, node, node), with 2 or "
            "more nodes.",
        )
    if len(sizes) == 1:
        return next(iter(sizes))
    known: tuple[str, ...] = NETWORK_NAMES + SERIES_NAMES
    if options.edge_order:
        known = EDGE_NAMES + NETWORK_NAMES
    elif options.kind == "timeseries" or options.window_settings():
        known = SERIES_NAMES + NETWORK_NAMES
    named = [name for wanted in known for name in sizes if short_name(name) == wanted]
    largest, second = sorted(sizes, key=sizes.__getitem__, reverse=True)[:2]
    if not named and sizes[largest] < 10 * sizes[second] and largest not in TOOLBOX_NAMES:
        raise needs_option("variable", f"{file} holds {described}.", "Name the data in the option variable.")
    chosen = named[0] if named else largest
    work.notices.add(
        f"Of {listing(sizes)}, the variable {chosen} was read; the option variable overrides this."
    )
    return chosen


def _describe(name: str, contents: Contents) -> str:
    if name in contents.grids:
        return describe_grid(contents.grids[name])
    array = contents.arrays.get(name)
    return dimensions(array.shape) if array else f"{len(contents.cells[name])} cells"


def vectors(contents: Contents, most: int) -> dict[str, list[str]]:
    """Every list of text or numbers that is short enough to label an axis."""
    numeric = {
        name: [as_text(value) for value in array.load().ravel().tolist()]
        for name, array in contents.arrays.items()
        if array.is_vector and 0 < array.size <= most
    }
    return {short_name(name): values for name, values in (numeric | contents.texts).items()}


def named(lists: dict[str, list[str]], names: tuple[str, ...]) -> list[str] | None:
    return next((lists[name] for name in names if name in lists), None)


def node_labels(lists: dict[str, list[str]]) -> list[str] | None:
    """`labels` may as well be the class of each trial, so numbers count only under a name that is clear."""
    for name in LABEL_NAMES:
        values = lists.get(name, [])
        if len(values) > 1 and ("_" in name or any(parse_number(value) is None for value in values)):
            return values
    return None


def only_identifier(lists: dict[str, list[str]], length: int, what: str, work: Workspace) -> list[str] | None:
    """The one list that can name an axis of this length: distinct words, or numbers called `..._id`."""
    found = [
        name
        for name, values in lists.items()
        if len(set(values)) == len(values) == length > 1
        and name not in ("covariate_names", "covariate", *SUBJECT_NAMES, *LABEL_NAMES)
        and (name.endswith(("_id", "_ids")) or parse_number(values[0]) is None)
    ]
    if len(found) != 1:
        return None
    work.notices.add(f"The variable {found[0]} was taken for the {what}.")
    return lists[found[0]]


def numbers(values: list[str] | None) -> list[float] | None:
    parsed = [parse_number(value) for value in values or []]
    return [number for number in parsed if number is not None] if parsed and None not in parsed else None


def embedded_covariates(file: str, contents: Contents, subjects: int, work: Workspace) -> Table | None:
    """A data frame, or the array `covariates` (the paper's `X`), in the order of the subjects."""
    grids = [grid for name, grid in contents.tables.items() if len(grid) > subjects]
    preferred = [grid for name, grid in contents.tables.items() if short_name(name) in ("covariates", "x")]
    if preferred or len(grids) == 1:
        header, *rows = (preferred or grids)[0]
        return Table(file, [title or "row_name" for title in header], rows, is_separate=False)
    arrays = {short_name(name): array for name, array in contents.arrays.items()}
    array = arrays.get("covariates") or arrays.get("x")
    if array is not None and len(array.shape) <= 2 and subjects in array.shape:
        work.limits.check("max_covariates", array.size // subjects, f"{file} has {{}} covariates")
        return _array_table(file, array, "covariates" if "covariates" in arrays else "x", contents, subjects)
    if "covariates" in arrays:
        raise bad_data(
            f"In {file}, covariates is {dimensions(arrays['covariates'].shape)}, but there are "
            f"{subjects} subjects.",
            "Give it a row for each subject.",
        )
    return None


def _array_table(file: str, array: DiskArray, stem: str, contents: Contents, subjects: int) -> Table:
    axis = array.shape.index(subjects)
    values = np.moveaxis(array.load(), axis, 0).reshape(subjects, -1)
    width = values.shape[1]
    texts = {short_name(name): names for name, names in contents.texts.items()}
    default = [stem] if width == 1 else [f"{stem}_{number + 1}" for number in range(width)]
    names = texts.get("covariate_names") or array.labels.get(1 - axis) or default
    if len(set(names)) != len(names) or len(names) != width:
        raise bad_data(
            f"{file} has {width} covariates, but the names {listing(names)}.", "Give each its own name."
        )
    levels = [dict(enumerate(contents.covariate_levels.get(name, []))) for name in names]
    rows = [
        [as_text(codes.get(value, value)) for codes, value in zip(levels, row, strict=True)]
        for row in values.tolist()
    ]
    return Table(file, names, rows, is_separate=False)
