"""Plain HDF5, and netCDF-4, which is HDF5 with named dimensions."""

import posixpath
from typing import Any

import h5py
import numpy as np

from model_core.design.cells import as_text
from service.dataset.notices import bad_data
from service.ingest.readers.collector import Collector
from service.ingest.readers.contents import DiskArray
from service.ingest.readers.labelled import add_attributes, label_axes, store_decoded
from service.ingest.readers.netcdf import missing_code, plain, texts, without_bands
from service.ingest.upload import Part

BOOKKEEPING = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read(part: Part, collector: Collector) -> None:
    with h5py.File(part.path, "r") as file:
        is_netcdf = "_NCProperties" in file.attrs or part.name.lower().endswith((".nc", ".nc4"))
        collector.contents.format = "netCDF-4" if is_netcdf else "HDF5"
        collector.add_struct("", _group(part, file, collector))


def own_members(part: Part, group: Any) -> dict[str, Any]:
    """The members whose data are in this file. A soft link only gives another name to one of them."""
    links = {name: group.get(name, getlink=True) for name in group}
    members = {name: group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
    for name, link in links.items():
        item = members.get(name)
        if isinstance(link, h5py.ExternalLink) or (
            isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        ):
            raise points_elsewhere(part, name)
    return members


def points_elsewhere(part: Part, name: str) -> Exception:
    return bad_data(
        f"In {part.name}, {name!r} is a link or points to another file, which is never followed.",
        "Save the variables themselves in one file.",
    )


def _group(part: Part, group: Any, collector: Collector) -> dict[str, Any]:
    members, values, dimensions = own_members(part, group), dict[str, Any](), {}
    for name, item in members.items():
        attributes = _attributes(item)
        if "pandas_type" in attributes:
            values[name] = _frame(part, item, collector)
        elif isinstance(item, h5py.Group):
            values[name] = _group(part, item, collector)
        elif isinstance(item, h5py.Dataset) and not str(attributes.get("NAME")).startswith(BARE_DIMENSION):
            values[name], dimensions[name] = _dataset(part, item, collector), _dimensions(item)
            add_attributes(attributes, collector.contents)
    add_attributes(_attributes(group), collector.contents)
    for name, names in dimensions.items():
        if isinstance(values[name], DiskArray):
            label_axes(values[name], without_bands(part, values[name], names), values)
    return values


def _attributes(item: Any) -> dict[str, Any]:
    return {name: plain(item.attrs[name]) for name in item.attrs if name not in BOOKKEEPING}


def _dimensions(item: Any) -> list[str]:
    """h5py can label a dimension; netCDF attaches a scale that bears its name."""
    return [axis.label or (posixpath.basename(axis[0].name) if len(axis) else "") for axis in item.dims]


def _dataset(part: Part, item: Any, collector: Collector) -> Any:
    if item.shape is None:
        return None
    collector.check_declared(item.shape, item.dtype.itemsize)
    settings = item.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise bad_data(
                f"In {part.name}, {item.name!r} is compressed with {plain(name) or code}, which is not read.",
                "Save it with gzip, LZF or no compression.",
            )
    if item.dtype.kind in "biuf":
        attributes = _attributes(item)
        missing = missing_code(attributes, item.dtype)
        return store_decoded(item, attributes, missing, item.chunks[0] if item.chunks else 1, collector)
    if h5py.check_string_dtype(item.dtype) and item.size <= collector.limits.max_subjects * 100:
        return texts(np.asarray(item[()]))
    return None


def _frame(part: Part, group: Any, collector: Collector) -> DiskArray:
    """pandas keeps a frame's columns in a block for each type."""
    members = own_members(part, group) if isinstance(group, h5py.Group) else {}
    blocks = [name for name in members if name.endswith("_values")]
    array = _dataset(part, members[blocks[0]], collector) if blocks == ["block0_values"] else None
    if not isinstance(array, DiskArray) or len(array.shape) != 2:
        raise bad_data(
            f"In {part.name}, {group.name!r} is a pandas table or a frame of mixed types, which is not read.",
            'Save it with .astype(float).to_hdf(..., format="fixed"), or as CSV.',
        )
    titles = _dataset(part, members["block0_items"], collector)
    titles = titles.load().tolist() if isinstance(titles, DiskArray) else titles
    array.roles, array.labels = {1: "node"}, {1: [as_text(title) for title in titles]}
    return array
