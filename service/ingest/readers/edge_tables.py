"""A long table with a row for each subject, time and edge."""

import math
import re
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import is_missing, name_key, natural_key, parse_number, tidy
from model_core.wording import counted
from service.dataset.notices import bad_data, reading
from service.errors import InvalidInputError
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.tables.table import ID_NAMES
from service.ingest.tables.text import detect_separator, read_lines, split_lines
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

COLUMNS = {
    "subject": ID_NAMES,
    "time": ("time", "t", "window", "timepoint", "hour", "visit", "wave"),
    "source": ("source", "from", "origin", "node1", "node_i", "node_1", "i"),
    "target": ("target", "to", "destination", "node2", "node_j", "node_2", "j"),
    "value": ("value", "weight", "count", "correlation", "r", "z"),
}
# Spares the header of a series, and its rows of numbers, a closer look.
SOURCE_WORD = re.compile(f"({'|'.join(COLUMNS['source']).replace('_', '[-_. ]+')})(?![a-z])")
EDGE = np.dtype([("time", "i4"), ("source", "i4"), ("target", "i4"), ("value", "f8")])
BATCH_ROWS = 100_000


def is_edge_table(part: Part, work: Workspace) -> bool:
    return _find_header(part, work) is not None


def read_edge_table(part: Part, work: Workspace) -> Contents:
    table = _EdgeTable(part, work)
    for batch in _batches(part, work):
        table.add(batch)
        work.progress(0.1, "reading edges")
    return table.contents()


def _find_header(part: Part, work: Workspace) -> tuple[int, str, dict[str, int]] | None:
    """The header's line, the separator, and the position of each of our columns that the table has."""
    lines = list(islice(read_lines(part.path, part.name, work.notices, work.options.encoding), 10))
    for number, line in enumerate(lines):
        if len(line) > 2000 or not SOURCE_WORD.search(tidy(line).casefold()):
            continue
        separator = detect_separator(lines[number:])
        with reading(part.name, "a table"):
            keys = [name_key(cell) for cell in next(split_lines([line], separator), [])]
        found = {
            role: [keys.index(name) for name in names if name in keys] for role, names in COLUMNS.items()
        }
        positions = {role: columns[0] for role, columns in found.items() if columns}
        if {"source", "target"} <= positions.keys() and positions.keys() & {"subject", "time", "value"}:
            others = [index for index, key in enumerate(keys) if key and index not in positions.values()]
            if others and len(positions) < len(COLUMNS):
                raise bad_data(
                    f"The edge table {part.name} has the unknown column {keys[others[0]]!r}.",
                    "Name its columns subject, time, source, target and value.",
                )
            return number, separator, positions
    return None


def _batches(part: Part, work: Workspace) -> Iterator[dict[str, list[str]]]:
    header = _find_header(part, work)
    assert header is not None
    number, separator, positions = header
    lines = read_lines(part.path, part.name, work.notices, work.options.encoding)
    rows = (row for row in split_lines(islice(lines, number + 1, None), separator) if "".join(row).strip())
    while True:
        with reading(part.name, "an edge table"):
            batch = list(islice(rows, BATCH_ROWS))
        if not batch:
            return
        if len(short := min(batch, key=len)) <= max(positions.values()):
            raise bad_data(f"In {part.name}, the row {short} ends early.", "Check that the file is complete.")
        absent = {role: ["1"] * len(batch) for role in COLUMNS if role not in positions}
        yield absent | {role: [row[index] for row in batch] for role, index in positions.items()}


class _EdgeTable:
    """Sorts rows into a staged file for each subject, so that the table is never held in memory."""

    def __init__(self, part: Part, work: Workspace) -> None:
        self.part, self.work = part, work
        self.folder = work.new_path()
        self.folder.mkdir()
        self.subjects: dict[str, int] = {}
        self.times: dict[str, int] = {}
        self.nodes: dict[str, int] = {}
        self.n_rows = 0
        self.has_zeros = self.has_fractions = False

    def add(self, batch: dict[str, list[str]]) -> None:
        edges = np.empty(len(batch["source"]), EDGE)
        subjects = self._codes(batch["subject"], self.subjects, "subject")
        ends = [label for pair in zip(batch["source"], batch["target"], strict=True) for label in pair]
        edges["source"], edges["target"] = self._codes(ends, self.nodes, "node").reshape(-1, 2).T
        edges["time"] = self._codes(batch["time"], self.times, "time")
        values = {cell: self._value(cell) for cell in set(batch["value"])}
        edges["value"] = [values[cell] for cell in batch["value"]]
        self.work.limits.check_networks(len(self.subjects), len(self.times), len(self.nodes))
        between = edges["value"][edges["source"] != edges["target"]]
        self.has_zeros |= bool((between == 0).any())
        self.has_fractions |= bool((np.modf(between)[0] ** 2 > 0).any())
        self.n_rows += len(edges)
        order = np.argsort(subjects, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(subjects[order])) + 1):
            with (self.folder / str(subjects[rows[0]])).open("ab") as file:
                file.write(edges[rows].tobytes())

    def _codes(self, cells: list[str], known: dict[str, int], role: str) -> NDArray[Any]:
        codes = {}
        for cell in dict.fromkeys(cells):
            label = tidy(cell)
            if not label or (role == "time" and is_missing(label)):
                raise bad_data(f"A row of {self.part.name} has no {role}.", "Fill it in, or remove the row.")
            if role == "time" and (number := parse_number(label.replace(",", "."))) is not None:
                label = repr(number)
            codes[cell] = known.setdefault(label, len(known))
        return np.array([codes[cell] for cell in cells])

    def _value(self, cell: str) -> float:
        text = tidy(cell).casefold().replace("\u2212", "-")
        try:
            return float({"true": "1", "false": "0"}.get(text, text.replace(",", ".")))
        except ValueError:
            if is_missing(text):
                return np.nan
            raise bad_data(
                f"{self.part.name} has the value {cell[:40]!r}, not a number.", "Correct it, or write n/a."
            ) from None

    def contents(self) -> Contents:
        if not self.n_rows:
            raise bad_data(f"{self.part.name} has a header but no rows.", "Send a row for each edge.")
        subjects = sorted(self.subjects, key=natural_key)
        clock = _clock(list(self.times))
        times = sorted(self.times, key=lambda label: clock[label])
        pairs = len(subjects) * len(times) * len(self.nodes) * (len(self.nodes) - 1) / 2
        # Only a table that lists nearly every edge shows the nodes in the order of their atlas.
        nodes = list(self.nodes) if self.n_rows >= 0.9 * pairs else sorted(self.nodes, key=natural_key)
        shape = (len(subjects), len(times), len(nodes), len(nodes))
        self.work.reserve(self.part.name, 8 * math.prod(shape))
        absent = self.work.options.absent or ("missing" if self.has_zeros or self.has_fractions else "zero")
        time_rank = np.argsort([self.times[label] for label in times])
        node_rank = np.argsort([self.nodes[label] for label in nodes])
        networks = (self._networks(subject, time_rank, node_rank, absent) for subject in subjects)
        array = DiskArray.write(self.work.new_path(), networks, shape, np.float64)
        array.roles = {0: "subject", 1: "time", 2: "node", 3: "node"}
        array.labels = {0: subjects, 2: nodes}
        when = np.array([clock[label] for label in times])
        notice = (
            f"The edge table has {counted(self.n_rows, 'row')}. An edge without a row was read as {absent}; "
            "the option absent overrides this."
        )
        arrays = {"networks": array, "times": DiskArray.write(array.path, [when], when.shape, when.dtype)}
        return Contents(format="edge table", arrays=arrays, notices=[notice])

    def _networks(self, subject: str, times: NDArray[Any], nodes: NDArray[Any], absent: str) -> NDArray[Any]:
        edges = np.fromfile(self.folder / str(self.subjects[subject]), EDGE)
        shape = (len(times), len(nodes), len(nodes))
        networks = np.full(shape, 0.0 if absent == "zero" else np.nan)
        time, source, target = times[edges["time"]], nodes[edges["source"]], nodes[edges["target"]]
        if self.work.options.directed is False:
            networks[time, target, source] = edges["value"]
        networks[time, source, target] = edges["value"]
        cells = np.ravel_multi_index((time, source, target), shape)
        unique, first = np.unique(cells, return_index=True)
        if len(unique) < len(cells):
            raise self._repeated(subject, np.delete(edges, first)[0])
        return networks

    def _repeated(self, subject: str, edge: Any) -> InvalidInputError:
        nodes = list(self.nodes)
        return bad_data(
            f"{self.part.name} lists the edge {nodes[edge['source']]} - {nodes[edge['target']]} of subject "
            f"{subject} at time {list(self.times)[edge['time']]} more than once.",
            "Keep one row for each subject, time and edge; add up counts first.",
        )


def _clock(labels: list[str]) -> dict[str, float]:
    """Times are numbers, ISO dates, or numbered names (ses-1, ses-2), which are taken as evenly spaced."""
    for parse in float, lambda label: (datetime.fromisoformat(label) - datetime(1970, 1, 1)).total_seconds():
        try:
            return {label: parse(label) for label in labels}
        except (ValueError, TypeError):
            continue
    patterns = {re.sub(r"\d+", "0", label.casefold()) for label in labels}
    if len(patterns) > 1:
        raise bad_data(
            f"The order of the times {labels[:5]} is unknown.", "Give times as numbers or ISO dates."
        )
    return {label: float(rank) for rank, label in enumerate(sorted(labels, key=natural_key))}
