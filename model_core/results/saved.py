"""A model as one file, to keep or to move between servers: an .npz of its arrays, with JSON inside."""

import io
import json
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from tokenize import TokenError
from typing import IO, Any, TypeVar

import numpy as np
from pydantic import ValidationError

from model_core.arrays import Array
from model_core.errors import InputError
from model_core.results.record import ModelRecord, require
from model_core.results.summary import FORMAT_VERSION

_FORMAT = "dnetreg-model"
_DOCUMENT = "model.json"
_MAX_DOCUMENT_BYTES = 2**25
_MAX_MEMBERS = 5000
_LARGEST_VALUE = 1e100
_MEMBER = re.compile(r"[a-z0-9_]{1,60}\.npy")
_NUL = re.compile(rb"(?<!\\)(\\\\)*\\u0000")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, OverflowError, SyntaxError, TokenError),
)


Record = TypeVar("Record", bound=ModelRecord)


class ModelTooLargeError(InputError):
    pass


def write_model(model: ModelRecord, file: IO[bytes]) -> None:
    document = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "summary": model.summary.model_dump(mode="json"),
        "tuning_path": model.tuning_path,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document), zipfile.ZIP_DEFLATED)
        for name, values in sorted(model.arrays.items()):
            member = io.BytesIO()
            np.save(member, np.ascontiguousarray(values), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, 1)


def read_model(
    file: IO[bytes], load: Callable[[Any, Any, dict[str, Array]], Record], max_bytes: int | None = None
) -> Record:
    """The file may come from anyone, so every part is checked against the others before it is used."""
    try:
        with zipfile.ZipFile(file) as archive:
            _check_size(archive, max_bytes)
            document = _read_document(archive)
            newer = document["format_version"] > FORMAT_VERSION
            if not newer:
                model = load(document["summary"], document["tuning_path"], _read_arrays(archive))
                model.check()
    except ModelTooLargeError:
        raise
    except ValidationError as error:
        problem = error.errors()[0]
        raise _refusal(f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except _DAMAGE as error:
        raise _refusal(f"it lacks {error}" if isinstance(error, KeyError) else str(error)) from None
    if newer:
        raise InputError(
            f"The model has a newer format than this release, which reads up to {FORMAT_VERSION}.",
            remedy="Upgrade dnetreg.",
        )
    return model


def _refusal(cause: str) -> InputError:
    return InputError(
        f"The file is not an intact exported model ({ascii(cause[:200])[1:-1]}).",
        remedy="Use the file that `save` or a model's export gave, unchanged.",
    )


def _check_size(archive: zipfile.ZipFile, max_bytes: int | None) -> None:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    require(len(members) <= _MAX_MEMBERS, "it has too many parts")
    if max_bytes is not None and unpacked > max_bytes:
        raise ModelTooLargeError(
            f"The file unpacks to {unpacked:,} bytes.", remedy=f"A model may have {max_bytes:,} bytes here."
        )


def _read_document(archive: zipfile.ZipFile) -> Any:
    require(_DOCUMENT in archive.namelist(), f"it has no {_DOCUMENT}")
    require(archive.getinfo(_DOCUMENT).file_size <= _MAX_DOCUMENT_BYTES, f"{_DOCUMENT} is too long")
    document = json.loads(_member_bytes(archive, archive.getinfo(_DOCUMENT)))
    # Refuses NaN, NUL and broken text, which a database or a response could not hold.
    text = json.dumps(document, allow_nan=False, ensure_ascii=False).encode()
    require(document["format"] == _FORMAT and not _NUL.search(text), "it has another format")
    return document


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, Array]:
    arrays = {}
    for member in archive.infolist():
        if member.filename != _DOCUMENT:
            require(_MEMBER.fullmatch(member.filename), f"it holds {member.filename}")
            arrays[member.filename.removesuffix(".npy")] = _array(_member_bytes(archive, member))
    return arrays


def _member_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Only for these two methods does `zipfile` unpack no more than it is asked to."""
    require(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "unknown compression")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _array(content: bytes) -> Array:
    """Unlike `numpy.load`, this allocates nothing on a header's word."""
    file = io.BytesIO(content)
    require(np.lib.format.read_magic(file) == (1, 0), "an array has an unknown header")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    require(dtype.str in ("<f4", "<f8", "<i4", "<i8") and not fortran_order, "an array is not plain numbers")
    require(math.prod(shape) * dtype.itemsize == len(content) - file.tell(), "an array has another size")
    values = np.frombuffer(content, dtype, offset=file.tell()).reshape(shape).copy()
    require(not (np.abs(values) > np.float64(_LARGEST_VALUE)).any(), "an array has infinite values")
    return values
