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
from service.ingest.readers.collector import Collector
from service.ingest.readers.labelled import add_attributes, label_axes, store_decoded
from service.ingest.upload import Part

ALLOWED_CODECS = {
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma"),
    *("crc32c", "crc32", "adler32", "fletcher32"),
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8"),
    *("shuffle", "delta", "bitround", "quantize", "fixedscaleoffset", "packbits"),
}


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
        add_attributes(dict(array.attrs), collector.contents)
    if (part.path / ".zattrs").exists():
        add_attributes(_document(part.path / ".zattrs", collector), collector.contents)
    add_attributes(documents.get(part.path / "zarr.json", {}).get("attributes", {}), collector.contents)
    contents = collector.contents
    for name, array in arrays.items():
        names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        if names and (stored := contents.arrays.get("array" if name == "." else name)):
            label_axes(stored, names, {**contents.texts, **contents.arrays})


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
        rows = (array.shards or array.chunks)[0] if array.ndim else 1
        collector.add(name, store_decoded(array, dict(array.attrs), _missing_code(array), rows, collector))
    elif array.ndim == 1 and array.shape[0] <= collector.limits.max_subjects:
        collector.add(name, [as_text(value) for value in np.asarray(array[:])])


def _missing_code(array: zarr.Array[Any]) -> float | None:
    """xarray marks missing cells in an attribute (v3) or by a fill value other than 0 (v2)."""
    code: Any = array.attrs.get("_FillValue")
    if isinstance(code, str):
        code = np.frombuffer(base64.b64decode(code), "<f8")[0]
    if code is None and "_ARRAY_DIMENSIONS" in array.attrs and array.dtype.kind != "b":
        code = array.fill_value or None
    return None if code is None or not np.isfinite(code) else float(code)
