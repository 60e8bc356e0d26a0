"""Tensors on the wire: as JSON lists, or as bytes that follow the JSON."""

import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from model_core.arrays import Floats
from model_core.results.sparse_means import SparseMeans
from service.api.bodies import parse_json
from service.api.encodings import Piece, raw_bytes
from service.api.stencils import for_json
from service.api.v2.protocol import InferenceRequest, Input
from service.api.validation import validate
from service.errors import InvalidInputError

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"

_LENGTH = struct.Struct("<I")  # stands before each element of a BYTES tensor


def read_request(body: bytes, json_length: int | None) -> InferenceRequest:
    """The request, with each input's elements as a flat list in its `data`."""
    if json_length is not None and json_length > len(body):
        raise InvalidInputError(
            f"The body has {len(body)} bytes, fewer than its JSON is said to have.",
            field=JSON_LENGTH_HEADER,
            remedy="Give the length of the JSON alone.",
        )
    text = body[:json_length]
    request = validate(InferenceRequest, parse_json(text))
    rest = memoryview(body)[len(text) :]
    for tensor in request.inputs:
        size = tensor.parameters.binary_data_size if tensor.parameters else None
        if size is None:
            tensor.data = _flat(tensor)
        elif size > len(rest):
            raise _malformed(tensor, "has fewer bytes than its binary_data_size")
        else:
            tensor.data, rest = _elements(tensor, rest[:size]), rest[size:]
        if len(tensor.data) != math.prod(tensor.shape):
            raise _malformed(tensor, f"has {len(tensor.data)} elements, but the shape {tensor.shape}")
    if len(rest):
        remedy = "Give each binary input its binary_data_size."
        raise InvalidInputError(f"{len(rest)} bytes belong to no input.", field="inputs", remedy=remedy)
    return request


def write_output(
    name: str, values: Floats | SparseMeans | list[str], binary: bool
) -> tuple[dict[str, Any], Piece]:
    """An entry of `outputs`, and the bytes that follow the JSON for it."""
    if isinstance(values, list):
        entry: dict[str, Any] = {"name": name, "datatype": "BYTES", "shape": [len(values)]}
    else:
        entry = {"name": name, "datatype": "FP64", "shape": values.shape}
    if not binary:
        return entry | {"data": values if isinstance(values, list) else for_json(values, flat=True)}, b""
    raw = _packed_texts(values) if isinstance(values, list) else raw_bytes(values)
    return entry | {"parameters": {"binary_data_size": len(raw)}}, raw


def _flat(tensor: Input) -> list[Any]:
    data = tensor.data or []
    for length in tensor.shape[1:]:
        if not any(isinstance(row, list) for row in data):
            break
        if not all(isinstance(row, list) and len(row) == length for row in data):
            raise _malformed(tensor, f"is not nested as its shape {tensor.shape} says")
        data = [element for row in data for element in row]
    if any(isinstance(element, list) for element in data):
        raise _malformed(tensor, f"is nested deeper than its shape {tensor.shape}")
    return data


def _elements(tensor: Input, raw: memoryview) -> list[Any]:
    try:
        if tensor.datatype == "BYTES":
            return list(_texts(raw))
        dtype = np.dtype(tensor.datatype.lower().replace("fp", "float")).newbyteorder("<")
        return list(np.frombuffer(raw, dtype).tolist())
    except (ValueError, struct.error):
        raise _malformed(tensor, f"is not a whole number of {tensor.datatype} elements") from None


def _texts(raw: memoryview) -> Iterator[str]:
    position = 0
    while position < len(raw):
        start = position + _LENGTH.size
        position = start + _LENGTH.unpack_from(raw, position)[0]
        if position > len(raw):
            raise ValueError("an element runs past the end")
        yield str(raw[start:position], "utf-8")


def _packed_texts(texts: list[str]) -> bytes:
    return b"".join(_LENGTH.pack(len(encoded)) + encoded for encoded in map(str.encode, texts))


def _malformed(tensor: Input, fault: str) -> InvalidInputError:
    return InvalidInputError(
        f"The input {tensor.name!r} {fault}.",
        field=tensor.name,
        remedy="Send its elements in row-major order: numbers little-endian, and text in UTF-8.",
    )
