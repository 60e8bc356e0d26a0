"""MATLAB `.mat` files: v4 and v5 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

from typing import Any

import numpy as np

from service.ingest.readers import conn
from service.ingest.readers.collector import Collector
from service.ingest.upload import Part


def read(part: Part, collector: Collector) -> None:
    with part.path.open("rb") as file:
        start = file.read(10)
    is_hdf5 = start == b"MATLAB 7.3"
    collector.contents.format = f"MATLAB v{7.3 if is_hdf5 else 5 if start.startswith(b'MATLAB') else 4}"
    collector.contents.layout = "matlab"
    (_read_hdf5 if is_hdf5 else _read_v5)(part, collector)
    conn.recognise(part.name, collector)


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
        fields = value.dtype.names
        structs = _cells(value, lambda item: {field: _v5_value(item[field], collector) for field in fields})
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "U":
        return str(value.item()) if value.size == 1 else value.ravel().tolist()
    if value.dtype.kind == "O":
        return _cells(value, lambda item: _v5_value(item, collector))
    return collector.store(value) if value.dtype.kind in "biuf" else None


def _cells(cells: Any, convert: Any) -> list[Any]:
    """A vector of cells is a list, a matrix of them is a list of its rows, and so on."""
    if (squeezed := cells.squeeze()).ndim > 1:
        return [_cells(row, convert) for row in squeezed]
    return [convert(item) for item in cells.flat]


def _read_hdf5(part: Part, collector: Collector) -> None:
    import h5py

    from service.ingest.readers.hdf5 import own_members, points_elsewhere

    def members(group: Any) -> dict[str, Any]:
        return {name: convert(item) for name, item in own_members(part, group).items() if name[0] != "#"}

    def convert(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            fields = members(item)
            return _dense(item, fields, collector) if "MATLAB_sparse" in item.attrs else fields
        if item.is_virtual or item.external:
            raise points_elsewhere(part, item.name)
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


def _dense(group: Any, fields: dict[str, Any], collector: Collector) -> Any:
    """A sparse matrix is stored by columns, and without `data` and `ir` if it is all 0."""
    from scipy.sparse import csc_array

    shape = (int(group.attrs["MATLAB_sparse"]), fields["jc"].size - 1)
    collector.check_declared(shape, 8)
    if "data" not in fields:
        return collector.store(np.zeros(shape))
    if fields["data"] is None:
        return None
    matrix = csc_array(tuple(fields[name].load().ravel() for name in ("data", "ir", "jc")), shape)
    matrix.check_format()
    return collector.store(matrix.toarray())
