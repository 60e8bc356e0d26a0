"""Zarr v2 and v3. Every codec is checked against a list before Zarr sees the store: one can name `pickle`."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from model_core.design.cells import as_text
from service.dataset.notices import bad_data
from service.dataset.options import axis_role
from service.ingest.readers.collector import Collector
from service.ingest.readers.contents import Contents
from service.ingest.upload import Part

ALLOWED_CODECS = {
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma"),
    *("crc32c", "crc32", "adler32", "fletcher32"),
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8"),
    *("shuffle", "delta", "bitround", "quantize", "fixedscaleoffset", "packbits"),
}
TYPED_ATTRIBUTES = ("covariate_levels", "node_attributes", "events", "tr")


def read(part: Part, collector: Collector) -> None:
    documents = {
        path: _document(path, collector)
        for path in sorted([*part.path.rglob("zarr.json"), *part.path.rglob(".zarray")])
    }
    for path, document in documents.items():
        _check_codecs(part, path.parent.relative_to(part.path).as_posix(), document)
    collector.contents.format = "Zarr v3" if (part.path / "zarr.json").exists() else "Zarr v2"
    arrays = {
        path.parent.relative_to(part.path).as_posix(): zarr.open_array(
            path.parent, mode="r", zarr_format=2 if path.name == ".zarray" else 3
        )
        for path, document in documents.items()
        if document.get("node_type", "array") == "array"
    }
    for array in arrays.values():
        collector.check_declared(array.shape, array.dtype.itemsize)
    for name, array in arrays.items():
        _add_array("array" if name == "." else name, array, collector)
        _add_attributes(dict(array.attrs), collector.contents)
    if (part.path / ".zattrs").exists():
        _add_attributes(_document(part.path / ".zattrs", collector), collector.contents)
    _add_attributes(documents.get(part.path / "zarr.json", {}).get("attributes", {}), collector.contents)
    for name, array in arrays.items():
        _label_axes(name, array, collector.contents)


def _document(path: Path, collector: Collector) -> dict[str, Any]:
    collector.limits.check("max_table_bytes", path.stat().st_size, "The store's metadata have {} bytes")
    return dict(json.loads(path.read_bytes()))


def _codec_names(codecs: Any) -> Iterator[str]:
    for codec in codecs if isinstance(codecs, list) else [codecs]:
        if isinstance(codec, dict):
            yield from [str(codec[key]) for key in ("id", "name") if key in codec] or ["(unnamed)"]
            settings = codec.get("configuration") or {}
            yield from [str(settings["id"])] if "id" in settings else []
            for nested in "codecs", "index_codecs":
                yield from _codec_names(settings.get(nested))
        elif codec is not None:
            yield str(codec)


def _check_codecs(part: Part, name: str, document: dict[str, Any]) -> None:
    for key in "compressor", "filters", "codecs", "storage_transformers":
        for codec in _codec_names(document.get(key)):
            if codec.removeprefix("numcodecs.") not in ALLOWED_CODECS:
                raise bad_data(
                    f"In {part.name}, the array {name!r} uses the codec {codec!r}, which is not allowed.",
                    "Write the store with Blosc, Zstandard, gzip or no compression, and text as strings.",
                )


def _add_array(name: str, array: zarr.Array[Any], collector: Collector) -> None:
    if array.dtype.kind in "biuf":
        if array.ndim:
            stored = collector.store(_Decoded(array), (array.shards or array.chunks)[0])
        else:
            stored = collector.store(np.atleast_1d(array[()]))
        if "scale_factor" not in array.attrs and "add_offset" not in array.attrs:
            stored.missing = _missing_code(array)
        collector.add(name, stored)
    elif array.ndim == 1 and array.shape[0] <= collector.limits.max_subjects:
        collector.add(name, [as_text(value) for value in np.asarray(array[:])])


class _Decoded:
    """An array with xarray's `scale_factor` and `add_offset` applied, where it has them."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self._array = array
        self._packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
        self.shape = array.shape
        self.dtype = np.dtype(float) if self._packed else array.dtype

    def __getitem__(self, rows: slice) -> Any:
        values, attributes = np.asarray(self._array[rows]), dict[str, Any](self._array.attrs)
        if not self._packed:
            return values
        decoded = values * float(attributes.get("scale_factor", 1)) + float(attributes.get("add_offset", 0))
        return np.where(values == _missing_code(self._array), np.nan, decoded)


def _missing_code(array: zarr.Array[Any]) -> float | None:
    """xarray marks missing cells in an attribute (v3) or by a fill value other than 0 (v2)."""
    code: Any = array.attrs.get("_FillValue")
    if isinstance(code, str):
        code = np.frombuffer(base64.b64decode(code), "<f8")[0]
    if code is None and "_ARRAY_DIMENSIONS" in array.attrs and array.dtype.kind != "b":
        code = array.fill_value or None
    return None if code is None or not np.isfinite(code) else float(code)


def _add_attributes(attributes: dict[str, Any], contents: Contents) -> None:
    for name, value in attributes.items():
        if name in TYPED_ATTRIBUTES:
            try:
                setattr(contents, name, getattr(Contents.model_validate({"format": "", name: value}), name))
            except ValueError:
                contents.notices.append(
                    f"The store's attribute {name!r} has an unknown form, and was ignored."
                )
        elif _is_flat_list(value) and not name.startswith("_"):
            contents.texts[name] = [as_text(item) for item in value]


def _is_flat_list(value: Any) -> bool:
    return (
        isinstance(value, list) and bool(value) and all(isinstance(item, str | int | float) for item in value)
    )


def _label_axes(name: str, array: zarr.Array[Any], contents: Contents) -> None:
    """Dimension names give the roles, and the coordinates of the same names give the labels."""
    stored = contents.arrays.get("array" if name == "." else name)
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if stored is None or array.ndim < 2 or not names:
        return
    for axis, dimension in enumerate(names[: array.ndim]):
        if role := axis_role(str(dimension)):
            stored.roles[axis] = role
        labels = contents.texts.get(dimension)
        if (numbers := contents.arrays.get(dimension)) and numbers.shape == (array.shape[axis],):
            labels = [as_text(value) for value in numbers.load().tolist()]
        if labels and len(labels) == array.shape[axis]:
            stored.labels[axis] = labels
