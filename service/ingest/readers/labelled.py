"""The conventions that xarray keeps in Zarr, netCDF and HDF5: packing, dimension names and attributes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from model_core.design.cells import as_text
from service.dataset.notices import WARNING
from service.dataset.options import Axis, axis_role
from service.ingest.readers.collector import Collector
from service.ingest.readers.contents import Contents, DiskArray

TYPED_ATTRIBUTES = ("covariate_levels", "node_attributes", "events", "tr")
MNE_ROLES: dict[str, Axis] = {"node_in -> node_out": "edge"}


class Unpacked:
    """An array with its `scale_factor` and `add_offset` applied."""

    dtype = np.dtype(float)

    def __init__(self, array: Any, attributes: Mapping[str, Any], missing: float | None) -> None:
        self._array, self._attributes, self._missing = array, attributes, missing
        self.shape = array.shape

    def __getitem__(self, rows: slice) -> Any:
        values = np.asarray(self._array[rows])
        scale, offset = self._attributes.get("scale_factor", 1), self._attributes.get("add_offset", 0)
        return np.where(values == self._missing, np.nan, values * float(scale) + float(offset))


def store_decoded(
    array: Any,
    attributes: Mapping[str, Any],
    missing: float | None,
    rows_per_chunk: int,
    collector: Collector,
) -> DiskArray:
    if not array.shape:
        return collector.store(np.atleast_1d(array[()]))
    if "scale_factor" in attributes or "add_offset" in attributes:
        return collector.store(Unpacked(array, attributes, missing), rows_per_chunk)
    stored = collector.store(array, rows_per_chunk)
    stored.missing = missing
    return stored


def add_attributes(attributes: Mapping[str, Any], contents: Contents) -> None:
    for name, value in attributes.items():
        name = "tr" if name in ("TR", "RepetitionTime") else name
        if name == "tr" and contents.tr not in (None, value):
            contents.notices.append(f"{WARNING}The file states more than one TR; only one was used for all.")
        if name in TYPED_ATTRIBUTES:
            try:
                setattr(contents, name, getattr(Contents.model_validate({"format": "", name: value}), name))
            except ValueError:
                contents.notices.append(f"The attribute {name!r} has an unknown form, and was ignored.")
        elif _is_flat_list(value) and not name.startswith("_"):
            contents.texts[name] = [as_text(item) for item in value]


def _is_flat_list(value: Any) -> bool:
    return (
        isinstance(value, list) and bool(value) and all(isinstance(item, str | int | float) for item in value)
    )


def label_axes(stored: DiskArray, dimensions: Sequence[Any], coordinates: Mapping[str, Any]) -> None:
    """Dimension names give the roles, and the coordinates of the same names give the labels."""
    if len(stored.shape) < 2:
        return
    for axis, (dimension, length) in enumerate(zip(dimensions, stored.shape, strict=False)):
        if role := MNE_ROLES.get(dimension) or axis_role(str(dimension)):
            stored.roles[axis] = role
        labels = coordinates.get(dimension)
        if isinstance(labels, DiskArray) and labels.shape == (length,):
            labels = [as_text(value) for value in labels.load().tolist()]
        if isinstance(labels, list) and len(labels) == length:
            stored.labels[axis] = labels
