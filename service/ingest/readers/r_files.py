"""R's `.rds` and `.RData`: arrays, lists of matrices and data frames. No R code is run."""

import bz2
import lzma
from typing import Any

import numpy as np
import pandas as pd
import rdata

from model_core.design.cells import as_text
from service.dataset.limits import MIB
from service.dataset.notices import Notices, bad_data
from service.dataset.options import axis_role
from service.errors import InvalidInputError
from service.ingest.readers.collector import Collector
from service.ingest.readers.numeric_labels import Matrix, without_label_columns
from service.ingest.upload import Part

DECOMPRESSORS: dict[bytes, Any] = {b"BZh": bz2.open, b"\xfd7z": lzma.open}


def read(part: Part, collector: Collector) -> None:
    data = _decompressed(part, collector)
    is_workspace = data.startswith(b"RD")
    collector.contents.format = "RData" if is_workspace else "rds"
    collector.contents.layout = "r"
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
    value = rdata.conversion.convert(parsed, default_encoding="utf-8")
    for name, variable in (value if is_workspace else {"value": value}).items():
        collector.add(str(name), _convert(str(name), variable, collector))


def _decompressed(part: Part, collector: Collector) -> bytes:
    with part.path.open("rb") as file:
        opener = DECOMPRESSORS.get(file.read(3), open)
    data = bytearray()
    with opener(part.path, "rb") as file:
        while block := file.read(16 * MIB):
            data += block
            collector.check_declared((len(data),), 1)
    return bytes(data)


def _convert(name: str, value: Any, collector: Collector) -> Any:
    if isinstance(value, pd.DataFrame):
        return _frame(name, value, collector)
    if isinstance(value, dict):
        return {str(key): _convert(f"{name}.{key}", item, collector) for key, item in value.items()}
    if isinstance(value, list):
        return [_convert("", item, collector) for item in value]
    if hasattr(value, "dims"):
        return _with_dimnames(value, collector)
    values = np.atleast_1d(value if isinstance(value, np.ndarray) else np.asarray(value))
    if values.dtype.kind in "UO":
        return [as_text(item) for item in values.flat] if values.ndim == 1 else None
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    return collector.store(np.asarray(values)) if values.dtype.kind in "biuf" else None


def _with_dimnames(value: Any, collector: Collector) -> Any:
    array = _convert("", value.data, collector)
    for axis, dimension in enumerate(value.dims if hasattr(array, "roles") else ()):
        if role := axis_role(str(dimension)):
            array.roles[axis] = role
        if dimension in value.coords:
            array.labels[axis] = [as_text(label) for label in value.coords[dimension].values.tolist()]
    return array


def _frame(name: str, frame: pd.DataFrame, collector: Collector) -> Any:
    """A data frame with a name is a table, perhaps of covariates; one in a list is a subject's series."""
    header = [as_text(str(column)) for column in frame.columns]
    if name:
        rows = frame.astype(object).where(frame.notna(), None).itertuples(name=None)
        grid = [["", *header], *([as_text(cell) for cell in row] for row in rows)]
        numbered = pd.api.types.is_integer_dtype(frame.index)
        collector.contents.tables[name] = [row[1:] for row in grid] if numbered else grid
    if (
        name.rpartition(".")[2].lower() in ("x", "covariates")
        or frame.shape != frame.select_dtypes("number").shape
    ):
        return None
    if {"source", "target"} <= {title.lower() for title in header}:
        raise bad_data(f"The data frame {name} is an edge table.", "Save it with write.csv, and upload that.")
    matrix, notices = Matrix(header, None, frame.to_numpy(float, na_value=np.nan)), Notices()
    try:
        matrix = without_label_columns(name or "A data frame", matrix, False, notices)
    except InvalidInputError as error:  # A frame of several subjects' rows may be a table beside the data.
        notices.warn(f"{error.detail} {error.remedy}")
    array = collector.store(matrix.values)
    array.roles, array.labels = {0: "time", 1: "node"}, {1: matrix.header or header}
    array.notices = notices.ordered()
    return array
