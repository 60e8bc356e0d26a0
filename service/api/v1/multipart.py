"""Multipart uploads, written to disk as they arrive."""

import hashlib
import io
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from service.api.bodies import limited_stream
from service.errors import InvalidInputError, TooLargeError

_MAX_OPTIONS_BYTES = 2**20
_MAX_NAME_LENGTH = 255
_HOW = "Send multipart/form-data, as with curl -F data=@cohort.zip -F covariates=@participants.tsv."


@dataclass
class Form:
    """What was received. The file of each part is named after the part, never by the sender."""

    file_names: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    options: bytes = b""


async def receive_form(request: Request, folder: Path, file_parts: Collection[str], max_bytes: int) -> Form:
    """Write the parts named in `file_parts` into `folder`, and keep the `options` part in memory."""
    media_type, parameters = parse_options_header(request.headers.get("content-type"))
    if media_type.lower() != b"multipart/form-data" or not parameters.get(b"boundary"):
        raise InvalidInputError("The upload is not a multipart form.", field="Content-Type", remedy=_HOW)
    writer = _FormWriter(folder, file_parts)
    remedy = "Compress the data or send time series instead of networks, or have the upload limit raised."
    try:
        parser = writer.parser(parameters[b"boundary"])
        async for chunk in limited_stream(request, max_bytes, remedy):
            await run_in_threadpool(parser.write, chunk)
    except FormParserError as error:
        raise InvalidInputError("The multipart form is malformed.", field="body", remedy=_HOW) from error
    finally:
        writer.close()
    if not writer.complete:
        raise InvalidInputError("The multipart form is cut short.", field="body", remedy="Upload it again.")
    return writer.form


class _FormWriter:
    def __init__(self, folder: Path, file_parts: Collection[str]) -> None:
        self.form = Form()
        self.complete = False
        self._folder = folder
        self._file_parts = file_parts
        self._header_name = self._header_value = self._disposition = b""
        self._part = ""
        self._target: BinaryIO = io.BytesIO()
        self._digest = hashlib.sha256()

    def parser(self, boundary: bytes) -> MultipartParser:
        return MultipartParser(
            boundary,
            {
                "on_header_field": self._add_to_header_name,
                "on_header_value": self._add_to_header_value,
                "on_header_end": self._end_header,
                "on_headers_finished": self._begin_part,
                "on_part_data": self._write,
                "on_part_end": self._end_part,
                "on_end": self._end_form,
            },
        )

    def close(self) -> None:
        self._target.close()

    def _add_to_header_name(self, data: bytes, start: int, end: int) -> None:
        self._header_name += data[start:end]

    def _add_to_header_value(self, data: bytes, start: int, end: int) -> None:
        self._header_value += data[start:end]

    def _end_header(self) -> None:
        if self._header_name.lower() == b"content-disposition":
            self._disposition = self._header_value
        self._header_name = self._header_value = b""

    def _begin_part(self) -> None:
        _, parameters = parse_options_header(self._disposition)
        self._disposition = b""
        self._part = _printable(parameters.get(b"name", b""))
        self._digest = hashlib.sha256()
        self._check_part()
        if self._part == "options" or not parameters.get(b"filename"):
            self._target = io.BytesIO()
            return
        base_name = parameters[b"filename"].replace(b"\\", b"/").rpartition(b"/")[2]
        self.form.file_names[self._part] = _printable(base_name) or self._part
        self._target = (self._folder / self._part).open("wb")

    def _check_part(self) -> None:
        part = self._part
        if part in self.form.digests:
            remedy = "Send each part once; put several files into one zip."
            raise InvalidInputError(f"The part {part!r} was sent twice.", field=part, remedy=remedy)
        if part != "options" and part not in self._file_parts:
            remedy = f"The parts are {', '.join(self._file_parts)} and options, a JSON object of settings."
            raise InvalidInputError(f"The form has an unknown part {part!r}.", field=part, remedy=remedy)

    def _write(self, data: bytes, start: int, end: int) -> None:
        part, piece = self._part, memoryview(data)[start:end]
        # Only text with content is refused: a web form sends an empty part for each file left unchosen.
        if piece and part != "options" and part not in self.form.file_names:
            remedy = f"Attach a file with its name; with curl, put @ before its path: -F {part}=@FILE."
            raise InvalidInputError(f"The part {part!r} is text, not a file.", field=part, remedy=remedy)
        self._digest.update(piece)
        self._target.write(piece)
        if part == "options" and self._target.tell() > _MAX_OPTIONS_BYTES:
            raise TooLargeError(
                f"The options are larger than {_MAX_OPTIONS_BYTES:,} bytes.",
                field="options",
                remedy="Send tables as files, in their own parts.",
            )

    def _end_part(self) -> None:
        if self._part == "options" and isinstance(self._target, io.BytesIO):
            self.form.options = self._target.getvalue()
        self.form.digests[self._part] = self._digest.hexdigest()
        self.close()

    def _end_form(self) -> None:
        self.complete = True


def _printable(raw: bytes) -> str:
    """The end of a name is kept, since its suffix tells the format."""
    return "".join(filter(str.isprintable, raw.decode(errors="replace")))[-_MAX_NAME_LENGTH:]
