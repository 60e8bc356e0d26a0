"""Reading request bodies within a size limit."""

import json
from collections.abc import AsyncIterator
from typing import Any

import orjson
from starlette.requests import Request

from service.errors import InvalidInputError, TooLargeError

MAX_JSON_BYTES = 16 * 2**20


async def limited_stream(request: Request, max_bytes: int, remedy: str) -> AsyncIterator[bytes]:
    """The body's chunks. A declared length over the limit is refused before anything is read."""
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise InvalidInputError(
            "Content encodings are not decoded.", field="Content-Encoding", remedy="Send the body as it is."
        )
    declared = request.headers.get("content-length", "")
    size = int(declared) if declared.isdecimal() else 0
    if size <= max_bytes:
        size = 0
        async for chunk in request.stream():
            size += len(chunk)
            if size > max_bytes:
                break
            yield chunk
    if size > max_bytes:
        detail = f"The request is larger than the limit of {max_bytes:,} bytes."
        raise TooLargeError(detail, field="body", remedy=remedy)


async def read_body(
    request: Request, max_bytes: int = MAX_JSON_BYTES, remedy: str = "Split it into several requests."
) -> bytes:
    return b"".join([chunk async for chunk in limited_stream(request, max_bytes, remedy)])


def parse_json(text: bytes, field: str = "body") -> dict[str, Any]:
    """Strict JSON: unlike the standard library's parser, this refuses NaN and broken surrogates."""
    remedy = "Send a JSON object in UTF-8, with its names and strings in double quotes."
    try:
        value = orjson.loads(text.decode(json.detect_encoding(text)))  # Windows tools write UTF-16
    except (orjson.JSONDecodeError, UnicodeDecodeError) as error:
        detail = f"The {field} could not be read as JSON: {error}."
        raise InvalidInputError(detail, field=field, remedy=remedy) from None
    if not isinstance(value, dict):
        raise InvalidInputError(f"The {field} must be a JSON object.", field=field, remedy=remedy)
    return value


class JsonRequest(Request):
    """A request whose body is already read, and is JSON whatever its Content-Type (`curl -d` says "form")."""

    def __init__(self, request: Request, body: bytes) -> None:
        headers = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
        super().__init__(request.scope, request.receive)
        self._text = body
        self._value = parse_json(body)

    async def body(self) -> bytes:
        return self._text

    async def json(self) -> dict[str, Any]:
        return self._value
