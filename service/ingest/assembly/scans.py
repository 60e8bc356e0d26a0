"""A cohort as it was found in an upload: a lazily loaded array for each subject."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.events import Event
from service.dataset.options import EdgeOrder
from service.dataset.summary import Reading
from service.errors import InvalidInputError
from service.ingest.assembly.axes import Axes
from service.ingest.assembly.edge_vectors import node_count, unfolded
from service.ingest.readers.contents import BLOCK_BYTES, DiskArray
from service.ingest.scan_ids import ScanId
from service.ingest.tables.table import Table
from service.ingest.upload import Part


@dataclass
class Scan:
    """One subject. `load` gives a series (time, node) or networks (time, node, node)."""

    name: str
    n_times: int
    n_nodes: int
    load: Callable[[], NDArray[Any]]
    labels: list[str] | None = None
    tr: float | None = None
    fault: InvalidInputError | None = None

    @classmethod
    def unreadable(cls, name: str, fault: InvalidInputError) -> "Scan":
        """It keeps its place among the scans, since tables and masks may go by their order."""

        def load() -> NDArray[Any]:
            raise fault

        return cls(name, 0, 0, load, fault=fault)


@dataclass
class Source:
    """`ids` are those that a file lists. An archive's paths give `scan_ids`, with sessions and runs."""

    scans: list[Scan]
    ids: list[str] | None
    reading: Reading
    times: list[float] | None = None
    seconds: list[float] | None = None
    covariates: Table | None = None
    categorical: list[str] = field(default_factory=list)
    node_attributes: dict[str, list[float | str | None]] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    companions: list[Part] = field(default_factory=list)
    scan_ids: list[ScanId] | None = None

    @property
    def is_series(self) -> bool:
        return self.reading.axes.count("node") == 1


class Stack:
    """An array seen as (subject, time, node[, node]), and read a block of subjects at a time."""

    def __init__(self, array: DiskArray, axes: Axes, edge_order: EdgeOrder | None = None) -> None:
        self._array, self._axes, self._edge_order = array, axes, edge_order
        self._start, self._block = 0, np.empty(0)
        lengths = dict(zip(axes, array.shape, strict=True))
        self.n_subjects = lengths.get("subject", 1)
        self.n_times = lengths.get("time", 1)
        self.n_nodes = (edge_order and node_count(lengths["edge"], edge_order)) or lengths["node"]

    def labels(self, role: str) -> list[str] | None:
        found = (labels for axis, labels in sorted(self._array.labels.items()) if self._axes[axis] == role)
        return next(found, None)

    def scan(self, subject: int, name: str, labels: list[str] | None, tr: float | None) -> Scan:
        def load() -> NDArray[Any]:
            values = self._load(subject)
            return unfolded(values, self.n_nodes, self._edge_order) if self._edge_order else values

        return Scan(name, self.n_times, self.n_nodes, load, labels, tr)

    def _load(self, subject: int) -> NDArray[Any]:
        if self.n_subjects == 1:
            return self._ordered(self._array.load())[0]  # type: ignore[no-any-return]
        if not 0 <= subject - self._start < len(self._block):
            axis = self._axes.index("subject")
            # Unless subjects vary slowest, each block costs a pass over the file, so blocks are larger.
            slowest = axis == (len(self._axes) - 1 if self._array.fortran else 0)
            count = max(1, BLOCK_BYTES * (1 if slowest else 6) * self.n_subjects // self._array.nbytes)
            block = self._array.take(axis, slice(subject, subject + count))
            self._start, self._block = subject, self._ordered(block)
        return np.array(self._block[subject - self._start], order="C")

    def _ordered(self, values: NDArray[Any]) -> NDArray[Any]:
        axes = list(self._axes)
        for role in "subject", "time":
            if role not in axes:
                values, axes = values[None], [role, *axes]
        order = sorted(range(len(axes)), key=lambda axis: {"subject": 0, "time": 1}.get(axes[axis], 2))
        return values.transpose(order).astype(values.dtype.newbyteorder("="), copy=False)
