"""Classic netCDF, and the conventions that netCDF-4 shares with it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import as_text
from service.dataset.notices import bad_data
from service.ingest.readers.collector import Collector
from service.ingest.readers.contents import DiskArray
from service.ingest.readers.labelled import add_attributes, label_axes, store_decoded
from service.ingest.upload import Part

UNWRITTEN = (
    9.969209968386869e36  # What netCDF leaves in the cells of a float variable until they are written.
)


def read(part: Part, collector: Collector) -> None:
    from scipy.io import netcdf_file

    collector.contents.format = "netCDF-3"
    values: dict[str, Any] = {}
    with netcdf_file(part.path, mmap=True) as file:
        for name, variable in file.variables.items():
            data = variable.data
            attributes = {key: plain(value) for key, value in variable._attributes.items()}
            if data.dtype.kind == "S":
                values[name] = texts(data)
            else:
                values[name] = store_decoded(
                    data, attributes, missing_code(attributes, data.dtype), 1, collector
                )
            add_attributes(attributes, collector.contents)
        add_attributes({key: plain(value) for key, value in file._attributes.items()}, collector.contents)
        for name, variable in file.variables.items():
            if isinstance(values[name], DiskArray):
                label_axes(values[name], without_bands(part, values[name], variable.dimensions), values)
    collector.add_struct("", values)


def plain(value: Any) -> Any:
    """An attribute as text, a number or a list. netCDF keeps a number as a list of one."""
    if isinstance(value, np.ndarray | np.generic):
        items = [plain(item) for item in value.ravel().tolist()]
        return items[0] if len(items) == 1 else items
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def texts(array: NDArray[Any]) -> list[str] | None:
    """A list of strings, which netCDF may spell out as rows of characters."""
    if array.dtype == "S1" and array.ndim == 2:
        return [as_text(plain(row.tobytes())) for row in array]
    return [as_text(plain(item)) for item in array.ravel().tolist()] if array.squeeze().ndim < 2 else None


def missing_code(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> float | None:
    codes = [attributes.get(name) for name in ("_FillValue", "missing_value")]
    stated = [float(code) for code in codes if isinstance(code, int | float) and np.isfinite(code)]
    return stated[0] if stated else UNWRITTEN if dtype.kind == "f" and dtype.itemsize > 2 else None


def without_bands(part: Part, array: DiskArray, dimensions: Sequence[str]) -> list[str]:
    """The dimensions without MNE's frequency bands, which would pass for subjects or times."""
    names = list(dimensions)
    if "freqs" in names and len(names) > 1:
        if (bands := array.shape[axis := names.index("freqs")]) > 1:
            raise bad_data(f"{part.name} holds {bands} frequency bands.", "Save one band, or their average.")
        array.shape = array.shape[:axis] + array.shape[axis + 1 :]
        del names[axis]
    return names
