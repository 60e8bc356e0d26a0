"""Choosing a format from `Accept`, and writing arrays in each without needless copies."""

import asyncio
import io
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from model_core.results.sparse_means import SparseMeans
from service.api.unwritten import Unwritten

MEDIA_TYPES = {
    "json": "application/json",
    "npy": "application/x-npy",
    "npz": "application/x-npz",
    "csv": "text/csv",
}
BINARY = {"schema": {"type": "string", "format": "binary"}}
TEXT = {"schema": {"type": "string"}}
# The most that a float64 and its comma take.
JSON_BYTES_A_NUMBER = 25

# Arrays become JSON in blocks, since the encoder holds the GIL and needs several times its output's memory.
_JSON_BLOCK_CELLS = 2**18
# The most that is handed to the connection at once, which may copy it.
_SEND_BYTES = 2**23

Buffer = bytes | memoryview
Piece = Buffer | Unwritten


class Written(NamedTuple):
    """A value that is JSON already."""

    pieces: list[Buffer]


@lru_cache
def preferred(accept: str, *formats: str) -> str:
    """Of `formats`, the one that `Accept` names with the highest quality; else the first."""
    qualities = {}
    for entry in accept.lower().replace(" ", "").split(","):
        media_type, _, quality = entry.partition(";q=")
        try:
            qualities[media_type.partition(";")[0]] = float(quality or 1)
        except ValueError:
            continue
    return max(formats, key=lambda name: qualities.get(MEDIA_TYPES[name], 0))


def attachment(file_name: str) -> dict[str, str]:
    """`file_name` is made from our own ids and slugs, never from a user's text."""
    return {"Content-Disposition": f'attachment; filename="{file_name}"'}


def to_json(content: object) -> bytes:
    """Arrays are written straight from their memory; NaN becomes null."""
    return orjson.dumps(content, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)


def _plain(value: object) -> object:
    """orjson hands over the arrays that are strided or hold text."""
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{type(value)} has no JSON form")
    return value.tolist() if value.flags.c_contiguous else np.ascontiguousarray(value)


def json_pieces(content: object) -> list[Buffer]:
    """What `to_json` gives, in pieces, so that no large array's text is held twice."""
    pieces: list[Buffer] = []
    for small, group in groupby(_pieces(content), lambda piece: len(piece) < 2**16):
        run = list(group)
        pieces += [b"".join(run)] if small else run
    return pieces


def _pieces(value: object) -> Iterator[Buffer]:
    if isinstance(value, Written):
        yield from value.pieces
    elif not _holds_large_array(value):
        yield to_json(value)
    elif isinstance(value, dict):
        for position, (name, member) in enumerate(value.items()):
            yield (b"," if position else b"{") + to_json(name) + b":"
            yield from _pieces(member)
        yield b"}"
    elif isinstance(value, list | np.ndarray):
        rows = _JSON_BLOCK_CELLS * len(value) // value.size if isinstance(value, np.ndarray) else 0
        for start in range(0, len(value), rows or 1):
            yield b"," if start else b"["
            if rows:
                # The slice is a copy, which frees the room that the encoder reserved and did not use.
                yield to_json(value[start : start + rows])[1:-1]
            else:
                yield from _pieces(value[start])
        yield b"]"


def _holds_large_array(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_large_array, value.values()))
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], dict) and any(map(_holds_large_array, value))
    return isinstance(value, Written) or (isinstance(value, np.ndarray) and value.size > _JSON_BLOCK_CELLS)


def json_response(content: object) -> Response:
    return BuffersResponse(json_pieces(content), MEDIA_TYPES["json"], {})


def raw_bytes(array: NDArray[Any] | SparseMeans) -> Piece:
    """Little-endian and row-major; a view of the array if it is so already."""
    if isinstance(array, SparseMeans):
        return Unwritten(array)
    packed = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    return packed.reshape(-1).view(np.uint8).data


def npy_response(arrays: Sequence[NDArray[Any] | SparseMeans], headers: Mapping[str, str]) -> Response:
    """One array as it is, or several of one shape along a new first axis."""
    first = arrays[0]
    header = _npy_header(first.dtype, (len(arrays), *first.shape) if len(arrays) > 1 else first.shape)
    if isinstance(first, SparseMeans):  # which never has an interval beside it
        return BuffersResponse([Unwritten(first, header)], MEDIA_TYPES["npy"], headers)
    return BuffersResponse([header, *map(raw_bytes, arrays)], MEDIA_TYPES["npy"], headers)


@lru_cache
def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    layout = {"descr": dtype.newbyteorder("<").str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue()


def npz_response(arrays: Mapping[str, NDArray[Any]], stem: str) -> Response:
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **arrays)
    return Response(archive.getbuffer(), headers=attachment(f"{stem}.npz"), media_type=MEDIA_TYPES["npz"])


class BuffersResponse(Response):
    """A body in several pieces, which are sent one after the other instead of being joined."""

    def __init__(self, pieces: Sequence[Piece], media_type: str, headers: Mapping[str, str]) -> None:
        length = {"Content-Length": str(sum(map(len, pieces)))}
        super().__init__(headers={**headers, **length}, media_type=media_type)
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # An answer flushes the processor's cache, so waiting requests take their small steps together.
        if any(isinstance(piece, Unwritten) for piece in self._pieces):
            await asyncio.sleep(0)
        await self._send(send)
        await asyncio.sleep(0)

    async def _send(self, send: Send) -> None:
        """Its buffers are let go on return, so that the next answer can use them again."""
        buffers = [piece.write() if isinstance(piece, Unwritten) else piece for piece in self._pieces]
        slices = [
            memoryview(buffer)[start : start + _SEND_BYTES]
            for buffer in buffers
            for start in range(0, len(buffer), _SEND_BYTES)
        ]
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        for position, body in enumerate(slices or [b""], start=1):
            await send({"type": "http.response.body", "body": body, "more_body": position < len(slices)})
