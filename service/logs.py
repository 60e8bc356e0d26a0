"""One record a line on standard error: JSON for a collector, plain text for a terminal."""

import json
import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from service.errors import StoreRefusedError, UnavailableError
from service.settings import Settings

_NOT_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName", "color_message"}
_to_json = json.JSONEncoder(default=str).encode


def describe_exception(error: BaseException) -> dict[str, Any]:
    """Its type and frames. The message is left out, because it can quote a subject's values."""
    if isinstance(error, UnavailableError | StoreRefusedError):  # the message is ours, and says it all
        return {"reason": error.detail}
    frames = traceback.extract_tb(error.__traceback__)
    return {
        "exception": type(error).__name__,
        "frames": [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames],
    }


@contextmanager
def logging_failure(message: str) -> Iterator[None]:
    """For housekeeping, which will be tried again and must not stop its caller."""
    try:
        yield
    except Exception:
        logging.getLogger("dnetreg.storage").warning(message, exc_info=True)


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    fields = {name: value for name, value in vars(record).items() if name not in _NOT_FIELDS}
    if record.exc_info and record.exc_info[1]:
        fields |= describe_exception(record.exc_info[1])
    return fields


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        return _to_json(entry | _fields(record))


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = (f"{name}={_to_json(value)}" for name, value in _fields(record).items())
        clock = self.formatTime(record, "%H:%M:%S")
        return " ".join([clock, record.levelname.lower(), record.getMessage(), *fields])


def configure_logging(settings: Settings) -> None:
    plain = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(TextFormatter() if plain else JsonFormatter())
    # Libraries stay at warnings: below that, some log SQL parameters and request headers.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("dnetreg").setLevel(settings.log_level.upper())
    logging.captureWarnings(True)
