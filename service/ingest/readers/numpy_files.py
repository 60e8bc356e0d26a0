"""`.npy` and `.npz`. Only headers are parsed, so nothing can be unpickled."""

import math
import warnings
from pathlib import PurePosixPath

import numpy as np

from model_core.design.cells import as_text
from service.dataset.notices import bad_data, damaged, dimensions, reading
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

NPY_MAGIC = b"\x93NUMPY"


def read_npy(part: Part, work: Workspace) -> Contents:
    contents = Contents(format="npy")
    _add(contents, "array", part, work)
    return contents


def read_npz(members: list[Part], work: Workspace) -> Contents:
    contents = Contents(format="npz")
    for member in members:
        if not member.name.endswith(".npy"):
            raise bad_data(
                f"An archive within the upload, or a workbook, holds {member.name}.",
                "Put the data files directly in one archive, as text, npy, mat, rds or CIFTI.",
            )
        _add(contents, PurePosixPath(member.name).stem, member, work)
    return contents


def read_header(part: Part, work: Workspace) -> DiskArray:
    with reading(part.name, "a .npy file"), part.path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        parse = (
            np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        )
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = parse(file)
        offset = file.tell()
    if dtype.kind not in "biufUSM":
        kind = "Python objects, which are never unpickled" if dtype.hasobject else f"values of type {dtype}"
        raise bad_data(f"{part.name} holds {kind}.", "Save it with .astype(float), or .astype(str) for text.")
    size = math.prod(shape) * max(dtype.itemsize, 1)
    work.limits.check("max_unpacked_bytes", size, f"{part.name} declares {dimensions(shape)}, or {{}} bytes")
    if min(shape, default=0) < 0 or offset + size != part.path.stat().st_size:
        raise damaged(part.name, "a .npy file", f"its size does not fit the shape {dimensions(shape)}")
    return DiskArray(path=part.path, offset=offset, shape=shape or (1,), dtype=dtype.str, fortran=fortran)


def _add(contents: Contents, name: str, part: Part, work: Workspace) -> None:
    array = read_header(part, work)
    if np.dtype(array.dtype).kind in "biuf":
        contents.arrays[name] = array
    elif array.is_vector and 0 < array.size <= work.limits.max_subjects:
        work.limits.check("max_table_bytes", array.nbytes, f"{part.name} has {{}} bytes of text")
        with reading(part.name, "a .npy file"):
            contents.texts[name] = [as_text(value) for value in array.load().ravel()]
