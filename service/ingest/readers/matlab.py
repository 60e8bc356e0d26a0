"""MATLAB `.mat` files: v5 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import re
from typing import Any

import numpy as np

from service.dataset.notices import bad_data, listing
from service.ingest.readers.collector import Collector
from service.ingest.upload import Part

CONN_NOT_REGIONS = re.compile(
    r"(gr[ae]y matter|white matter|csf|realignment|scrubbing|effect of .*|qc_.*)", re.IGNORECASE
)


def read(part: Part, collector: Collector) -> None:
    with part.path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    collector.contents.format = "MATLAB v7.3" if is_hdf5 else "MATLAB v5"
    collector.contents.layout = "matlab"
    (_read_hdf5 if is_hdf5 else _read_v5)(part, collector)
    _join_conn_regions(collector)


def _read_v5(part: Part, collector: Collector) -> None:
    from scipy.io import loadmat, whosmat

    with part.path.open("rb") as file:
        for _, shape, _ in whosmat(file):
            collector.check_declared(shape, 1)
        variables = loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            collector.add(name, _v5_value(value, collector))


def _v5_value(value: Any, collector: Collector) -> Any:
    if hasattr(value, "toarray"):
        collector.check_declared(value.shape, 8)
        value = value.toarray()
    if type(value) is not np.ndarray:
        return None  # MATLAB's own classes, such as table and string, have no open format.
    if value.dtype.names:
        structs = [
            {field: _v5_value(item[field], collector) for field in value.dtype.names} for item in value.flat
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "U":
        return str(value.item()) if value.size == 1 else value.ravel().tolist()
    if value.dtype.kind == "O":
        return _cells(value, lambda item: _v5_value(item, collector))
    return collector.store(value) if value.dtype.kind in "biuf" else None


def _cells(cells: Any, convert: Any) -> list[Any]:
    """A vector of cells is a list; a subject x time matrix of them is a list of lists."""
    if cells.ndim == 2 and min(cells.shape) > 1:
        return [[convert(item) for item in row] for row in cells]
    return [convert(item) for item in cells.flat]


def _read_hdf5(part: Part, collector: Collector) -> None:
    import h5py

    def members(group: Any) -> dict[str, Any]:
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise _points_elsewhere(part, name)
        return {name: convert(group[name]) for name in group if not name.startswith("#")}

    def convert(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            return None if "MATLAB_sparse" in item.attrs else members(item)
        if item.is_virtual or item.external:
            raise _points_elsewhere(part, item.name)
        if item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs or not item.shape:
            return None
        collector.check_declared(item.shape, item.dtype.itemsize)
        if h5py.check_ref_dtype(item.dtype):
            return _cells(item[()].T, lambda reference: convert(file[reference]))
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(item[()].T)]
            return lines[0] if len(lines) == 1 else lines
        if item.dtype.kind not in "biuf":
            return None
        return collector.store(item, item.chunks[0] if item.chunks else 1).transposed()

    with h5py.File(part.path, "r") as file:
        for name, value in members(file).items():
            collector.add(name, value)


def _points_elsewhere(part: Part, name: str) -> Exception:
    return bad_data(
        f"In {part.name}, {name!r} is a link or points to another file, which is never followed.",
        "Save the variables themselves in one file.",
    )


def _join_conn_regions(collector: Collector) -> None:
    """CONN keeps a cell for each region, and its confounds among them."""
    contents = collector.contents
    cells, names = contents.cells.get("data", []), contents.texts.get("names", [])
    regions = [
        (name, cell)
        for name, cell in zip(names, cells, strict=False)
        if not CONN_NOT_REGIONS.fullmatch(name) and cell.size
    ]
    if len(cells) != len(names) or 2 * sum(cell.is_vector for _, cell in regions) <= len(regions):
        return
    # A region's first component is its mean.
    array = collector.store(np.column_stack([cell.load()[:, 0] for _, cell in regions]))
    array.roles, array.labels = {0: "time", 1: "node"}, {1: [name for name, _ in regions]}
    contents.format, contents.arrays, contents.cells, contents.texts = "CONN", {"data": array}, {}, {}
    if dropped := [name for name in names if name not in array.labels[1]]:
        contents.notices.append(f"These CONN entries are not regions, and were dropped: {listing(dropped)}.")
