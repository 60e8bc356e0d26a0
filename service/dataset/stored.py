"""A stored dataset: one Zarr group that xarray can open, and that can be uploaded again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.covariates import Column, CovariateTable
from service.dataset.downloads import as_stored, as_version_2, zipped
from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.summary import DatasetSummary
from service.errors import ConflictError, InvalidInputError

if TYPE_CHECKING:
    import zarr

FORMAT_VERSION = 1


class StoredNetworks:
    """(subject, time, node, node), read by `[start:stop]`.

    Integer networks come as they are stored (uint8 when binary), masked where a block has missing cells.
    Weighted ones are float32 with NaN.
    """

    ndim = 4

    def __init__(self, array: zarr.Array[Any], subjects: NDArray[np.intp]) -> None:
        self._array = array
        self._subjects = subjects
        self._missing = array.attrs.get("_FillValue")
        self.shape = (len(subjects), *array.shape[1:])
        self.dtype, self.chunks = array.dtype, array.chunks

    def __len__(self) -> int:
        return len(self._subjects)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        block = self._read(self._subjects[rows])
        if self._missing is not None and block.size and block.max() == self._missing:
            return np.ma.MaskedArray(block, mask=block == self._missing)
        return block

    def _read(self, subjects: NDArray[np.intp]) -> NDArray[Any]:
        if len(subjects) == 0:
            return np.empty((0, *self.shape[1:]), self.dtype)
        if (np.diff(subjects) == 1).all():
            return np.asarray(self._array[int(subjects[0]) : int(subjects[-1]) + 1])
        return np.asarray(self._array.oindex[subjects])


class StoredCohort:
    def __init__(self, group: zarr.Group) -> None:
        self._group = group
        self._attributes: dict[str, Any] = dict(group.attrs)

    @classmethod
    def open(cls, store: Any) -> StoredCohort:
        """`store` is a Zarr store or a folder."""
        import zarr

        cohort = cls(zarr.open_group(store, mode="r", zarr_format=3))
        version = cohort._attributes["dnetreg_format"]
        if version > FORMAT_VERSION:
            raise ConflictError(
                f"The dataset is stored in format {version}, and this release reads up to {FORMAT_VERSION}.",
                remedy="Upgrade dnetreg.",
            )
        return cohort

    @cached_property
    def summary(self) -> DatasetSummary:
        return DatasetSummary.model_validate(self._attributes["summary"])

    @property
    def subject_ids(self) -> list[str]:
        return list(self._attributes["subject_ids"])

    @property
    def individuals(self) -> list[str]:
        """Whose scan each row is. Without repeated scans, that is its id."""
        column = self.summary.subject_column
        return list(map(str, self.covariates.column(column).values)) if column else self.subject_ids

    def known_as(self, rows: Iterable[int] | None = None) -> list[str]:
        """Every id by which these rows may be asked for: their own, and their subjects'."""
        pairs = list(zip(self.subject_ids, self.individuals, strict=True))
        chosen = pairs if rows is None else [pairs[row] for row in rows]
        return list(dict.fromkeys(name for pair in chosen for name in pair))

    @cached_property
    def nodes(self) -> NodeTable:
        return NodeTable(
            labels=self._attributes["node_labels"],
            attributes=self._attributes["node_attributes"],
            atlas=self.summary.atlas,
        )

    @cached_property
    def events(self) -> list[Event]:
        return [Event.model_validate(event) for event in self._attributes["events"]]

    @cached_property
    def times(self) -> NDArray[np.float64]:
        """In [0, 1]."""
        return np.asarray(self.array("times")[:])

    @cached_property
    def seconds(self) -> NDArray[np.float64] | None:
        """The middle of each window, on the clock of the events. None when the TR is unknown."""
        return np.asarray(self.array("seconds")[:]) if "seconds" in self._group else None

    @cached_property
    def covariates(self) -> CovariateTable:
        names, levels = self._attributes["covariate_names"], self._attributes["covariate_levels"]
        if not names:
            return CovariateTable()
        codes = np.asarray(self.array("covariates")[:]).T.tolist()
        return CovariateTable(
            tuple(_column(name, values, levels.get(name)) for name, values in zip(names, codes, strict=True))
        )

    @property
    def reading_notices(self) -> list[str]:
        """The notices about the upload itself, which hold for any window."""
        return list(self._attributes["reading_notices"])

    def array(self, name: str) -> zarr.Array[Any]:
        array: Any = self._group[name]
        return array  # type: ignore[no-any-return]

    def networks(self, subjects: Sequence[int] | NDArray[Any] | None = None) -> StoredNetworks:
        """The networks of all subjects, or of those at these positions or under this mask."""
        everyone = np.arange(len(self._attributes["subject_ids"]))
        chosen = everyone if subjects is None else everyone[np.asarray(subjects) if len(subjects) else []]
        return StoredNetworks(self._networks, chosen)

    @cached_property
    def _networks(self) -> zarr.Array[Any]:
        return self.array("networks")

    def check_family(self, family: str) -> None:
        if cell := self.summary.ruled_out.get(family):
            raise InvalidInputError(
                f"The {family} family cannot have these values: {cell}.",
                field="family",
                remedy=f"Use the {self.summary.family} family, or upload the networks with a threshold.",
            )

    def stream_zip(self, zarr_format: int = 3) -> Iterator[bytes]:
        """The store as a zip file, a chunk at a time."""
        yield from zipped(as_version_2(self._group) if zarr_format == 2 else as_stored(self._group))


def _column(name: str, codes: list[float], levels: list[str] | None) -> Column:
    if levels is None:
        return Column(name, "numeric", [None if np.isnan(code) else code for code in codes])
    values: list[float | str | None] = [None if np.isnan(code) else levels[int(code)] for code in codes]
    return Column(name, "categorical", values, tuple(levels))
