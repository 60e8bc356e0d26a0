"""Gives every subject the same nodes in the same order, and says what those nodes are."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import as_text, name_key
from model_core.wording import counted
from service.dataset.atlases import DESIKAN_KILLIANY, desikan_killiany, hemisphere_of, region_key
from service.dataset.atlases.names import facts_in_names
from service.dataset.nodes import NodeTable
from service.dataset.notices import Notices, bad_data, listing, needs_option
from service.errors import InvalidInputError
from service.ingest.assembly.scans import Scan, Source
from service.ingest.tables.node_columns import LABEL_COLUMNS, attribute_columns, label_column, name_column
from service.ingest.tables.table import Table
from service.ingest.workspace import Workspace

BACKGROUND = re.compile(r"(ctx[-_])?([lr]h?[-_])?(background|unknown|\?\?\?)", re.I)
PLACEHOLDER = re.compile(r"(v|x|var|col|column|roi|node|region|mean|nzmean)?[_ ]?\d+", re.I)


def align_nodes(source: Source, table: Table | None, work: Workspace) -> tuple[list[Scan], NodeTable]:
    scans, labels = _common_labels(source.scans, work)
    width = scans[0].n_nodes
    if table is not None:
        nodes = _from_table(table, labels, width, work.notices)
    elif labels is None and work.options.atlas:
        nodes = _declared_atlas(width)
    else:
        attributes = {name: values for name, values in source.node_attributes.items() if len(values) == width}
        nodes = NodeTable(labels=labels or _numbered(width), attributes=attributes)
    if BACKGROUND.fullmatch(nodes.labels[0]):
        work.notices.add(f"The first node, {nodes.labels[0]!r}, is not a region, and was dropped.")
        scans = [_rearranged(scan, np.arange(1, width)) for scan in scans]
        attributes = {name: values[1:] for name, values in nodes.attributes.items()}
        nodes = NodeTable(labels=nodes.labels[1:], attributes=attributes)
    if len(nodes.labels) < 2:
        raise bad_data(
            f"{scans[0].name} has fewer than 2 nodes.", "Check its separator, and the option axes."
        )
    _refuse_repeated(nodes.labels, table.name if table else scans[0].name)
    return scans, _with_anatomy(nodes, work)


def _numbered(width: int) -> list[str]:
    return [f"node_{number}" for number in range(1, width + 1)]


def _common_labels(scans: list[Scan], work: Workspace) -> tuple[list[Scan], list[str] | None]:
    scans = [replace(scan, labels=_checked_labels(scan, work.notices)) for scan in scans]
    variants = {tuple(scan.labels): scan.name for scan in scans if scan.labels}
    widths = Counter(scan.n_nodes for scan in scans)
    if len(variants) <= 1 and len(widths) == 1:
        return scans, list(next(iter(variants))) if variants else None
    counting = all(_only_counts(labels) for labels in variants)
    if counting or any(scan.labels is None for scan in scans):
        raise _different_widths(scans, widths.most_common(1)[0][0])
    key = cache(region_key)
    spellings: dict[str, str] = {}
    for labels in sorted(variants, key=len, reverse=True):
        _refuse_repeated([key(label) for label in labels], variants[labels])
        if spellings and spellings.keys().isdisjoint(map(key, labels)):
            raise bad_data(
                f"{variants[labels]} shares no label with the other files: {listing(labels, 3)} against "
                f"{listing(spellings.values(), 3)}.",
                "Use one atlas for all subjects, or choose one with the option select.",
            )
        spellings |= {key(label): label for label in labels if key(label) not in spellings}
    work.limits.check("max_nodes", len(spellings), "The files have {} different node labels")
    short = [scan.name for scan in scans if scan.n_nodes < len(spellings)]
    work.notices.add(
        "The subjects' regions were aligned by label."
        + (f" Regions that a file lacks are missing: {listing(short, 4)}." if short else "")
    )
    aligned = []
    for scan in scans:
        own = {key(label): position for position, label in enumerate(scan.labels or [])}
        aligned.append(_rearranged(scan, np.array([own.get(name, -1) for name in spellings])))
    return aligned, list(spellings.values())


def _only_counts(labels: tuple[str, ...]) -> bool:
    """Headings such as 0, 1, 2 or V1, V2, V3 number the columns, and say nothing of which one is lacking."""
    return any(
        labels == tuple(f"{prefix}{number}" for number in range(first, first + len(labels)))
        for prefix, first in (("", 0), ("V", 1), ("X", 1), ("Var", 1))
    )


def _checked_labels(scan: Scan, notices: Notices) -> list[str] | None:
    labels = scan.labels
    if labels is None or len(labels) == scan.n_nodes:
        return labels
    if len(labels) == scan.n_nodes + 1 and BACKGROUND.fullmatch(labels[0]):
        notices.add(f"The leading label {labels[0]!r} has no data, and was dropped.")
        return labels[1:]
    raise bad_data(
        f"{scan.name} has {counted(scan.n_nodes, 'node')}, but {counted(len(labels), 'label')}.",
        "Give each node one label, or set the option axes.",
    )


def _different_widths(scans: list[Scan], usual: int) -> InvalidInputError:
    odd = [f"{scan.name} ({scan.n_nodes})" for scan in scans if scan.n_nodes != usual]
    unlabelled = [scan.name for scan in scans if scan.labels is None]
    return bad_data(
        f"The widths differ: {usual} regions for {counted(len(scans) - len(odd), 'subject')}, "
        f"but {listing(odd)}. Without labels they cannot be aligned."
        if odd
        else f"The files' labels differ, and {listing(unlabelled)} have none, so they cannot be aligned.",
        "Give every file a header of region names. If rows are regions, use "
        '{"axes": ["node", "time"]} and the option lengths.',
    )


def _refuse_repeated(labels: list[str], name: str) -> None:
    if repeated := [label for label, count in Counter(labels).items() if count > 1 or not label]:
        raise bad_data(
            f"In {name}, the node labels {listing(map(repr, repeated))} are repeated or empty.",
            "Give each node its own label, or send a node table with the same names in the same order.",
        )


def _rearranged(scan: Scan, positions: NDArray[Any]) -> Scan:
    """The scan with the nodes at these positions; -1 is a node that it lacks."""

    def load() -> NDArray[Any]:
        values = scan.load()
        if (positions < 0).any():
            values = values.astype(np.result_type(values.dtype, np.float32))
        for axis in range(1, values.ndim):
            values = values.take(positions, axis=axis)
            if (positions < 0).any():
                np.moveaxis(values, axis, 0)[positions < 0] = np.nan
        return values

    return replace(scan, n_nodes=len(positions), load=load)


def _from_table(table: Table, labels: list[str] | None, width: int, notices: Notices) -> NodeTable:
    unique, names = label_column(table), name_column(table)
    if labels == names and unique != names:  # The data's own names repeat, as the table's do.
        labels = None
    rows = _rows_by_label(table, unique or [], labels) if labels else None
    if rows is None:
        rows, first = list(range(len(table.rows))), (names or unique or [""])[0]
        if len(rows) == width + 1 and (BACKGROUND.fullmatch(first) or first == "None"):
            notices.add(f"The leading label {first!r} of {table.name} has no data, and was dropped.")
            rows = rows[1:]
        has_names = names or not all(map(str.isdigit, unique or []))
        _check_fits(table, unique or [], len(rows), labels if has_names else None, width)
        notices.add(f"The rows of {table.name} were taken for the nodes, in order.")
        if unique and (has_names or not labels or all(map(PLACEHOLDER.fullmatch, labels))):
            labels = [unique[row] for row in rows]
        if names and (unique is None or unique[0].isdigit()):
            notices.add(f"The names in {table.name} repeat, so the nodes go by their numbers.")
    labels = labels or _numbered(width)
    attributes = attribute_columns(replace(table, rows=[table.rows[row] for row in rows]), labels)
    return NodeTable(labels=labels, attributes=attributes)


def _rows_by_label(table: Table, names: list[str], labels: list[str]) -> list[int] | None:
    """The data may label its nodes by name or by number; any column that has them all will do."""
    if _only_counts(tuple(labels)):
        return None
    keys = [region_key(label) for label in labels]
    for cells in names, *map(table.cells, range(len(table.columns))):
        rows = {region_key(cell): row for row, cell in enumerate(cells)}
        if rows.keys() >= set(keys):
            return [rows[key] for key in keys]
    return None


def _check_fits(table: Table, names: list[str], count: int, labels: list[str] | None, width: int) -> None:
    if count != width:
        raise InvalidInputError(
            f"{table.name} has {counted(count, 'label')}, but the data have {counted(width, 'node')}.",
            field="nodes",
            remedy="Give one row for each node, in the order of the data; or set the option axes.",
        )
    if labels and not all(PLACEHOLDER.fullmatch(label) for label in labels):
        known = {region_key(name) for name in names}
        raise InvalidInputError(
            f"{table.name} has no row for "
            f"{listing(label for label in labels if region_key(label) not in known)}.",
            field="nodes",
            remedy="Use the data's own labels in the node table.",
        )


def _declared_atlas(width: int) -> NodeTable:
    if width != len(desikan_killiany()):
        raise needs_option(
            "atlas", f"The atlas has 68 regions, but the data have {width}.", "Send a node table instead."
        )
    return NodeTable(labels=list(desikan_killiany()))


def _with_anatomy(nodes: NodeTable, work: Workspace) -> NodeTable:
    """Add what the labels tell: an atlas's facts, or just the hemisphere. The user's own columns win."""
    regions = [desikan_killiany().get(region_key(label), {}) for label in nodes.labels]
    known = sum(map(bool, regions))
    added: dict[str, list[float | str | None]] = {}
    if is_atlas := 2 * known >= len(regions):
        added = {name: [region.get(name) for region in regions] for name in next(filter(None, regions))}
        work.notices.add(f"{counted(known, 'node')} matched the Desikan-Killiany atlas by name.")
    elif work.options.atlas:
        raise needs_option(
            "atlas",
            f"The labels {listing(nodes.labels, 3)} are not those of the atlas.",
            "Leave the option out.",
        )
    if not is_atlas:
        added = _told_by_names(nodes)
    else:
        added["hemisphere"] = [hemisphere_of(label) for label in nodes.labels]
    atlas = DESIKAN_KILLIANY if is_atlas else None
    return NodeTable(labels=nodes.labels, attributes=added | nodes.attributes, atlas=atlas)


def _told_by_names(nodes: NodeTable) -> dict[str, list[float | str | None]]:
    """Where the labels are numbers, a node table may still have the names."""
    columns = [cells for title, cells in nodes.attributes.items() if name_key(title) in LABEL_COLUMNS]
    for names in nodes.labels, *([as_text(cell) for cell in cells] for cells in columns):
        facts = facts_in_names(names)
        stated = facts.get("hemisphere", [None] * len(names))
        sides = [side or hemisphere_of(name) for side, name in zip(stated, names, strict=True)]
        if facts or ({"L", "R"} <= set(sides) and 2 * sides.count(None) <= len(sides)):
            return facts | {"hemisphere": sides}
    return {}
