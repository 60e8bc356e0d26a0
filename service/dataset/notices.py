"""How ingestion speaks to the user: notices of what was inferred, and errors for what cannot be read."""

import errno
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from service.errors import InvalidInputError, ServiceError, TooLargeError

WARNING = "Warning: "
MOST_NOTICES = 200
DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


class Notices:
    def __init__(self, earlier: Iterable[str] = ()) -> None:
        self._texts = dict.fromkeys(earlier)
        self._topics: set[str] = set()

    def add(self, *texts: str) -> None:
        self._texts.update(dict.fromkeys(texts))

    def warn(self, text: str) -> None:
        self.add(WARNING + text)

    def warn_once(self, topic: str, text: str) -> None:
        """The first file stands for the hundreds that are like it."""
        if topic not in self._topics:
            self._topics.add(topic)
            self.warn(text)

    def ordered(self) -> list[str]:
        texts = sorted(self._texts, key=lambda text: not text.startswith(WARNING))
        if len(texts) > MOST_NOTICES:
            return [*texts[:MOST_NOTICES], f"{len(texts) - MOST_NOTICES:,} more notices are not shown."]
        return texts


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item)[:200] for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def dimensions(shape: Iterable[object]) -> str:
    return " x ".join(map(str, shape))


def setting(option: str, value: object) -> str:
    """As a request states it. The client and the command rewrite this form in their own syntax."""
    return json.dumps({option: value}, ensure_ascii=False)


def bad_data(detail: str, remedy: str) -> InvalidInputError:
    return InvalidInputError(detail, field="data", remedy=remedy)


def needs_option(option: str, detail: str, remedy: str) -> InvalidInputError:
    return InvalidInputError(detail, field=f"options.{option}", remedy=remedy)


def damaged(name: str, form: str, cause: str) -> InvalidInputError:
    return bad_data(
        f"{name} cannot be read as {form}: it is truncated or damaged ({cause}).",
        "Save or copy the file again, and upload it again.",
    )


@contextmanager
def reading(name: str, form: str) -> Iterator[None]:
    """Parsers fail on damaged bytes with any exception; only a failing disk is not the file's fault."""
    try:
        yield
    except ServiceError:
        raise
    except MemoryError:
        raise TooLargeError(
            f"{name} needs more memory than a reader may use, or its header is damaged.",
            field="data",
            remedy="Send a file for each subject, or ask the operator to raise the limit max_reader_bytes.",
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in DISK_ERRORS:
            raise
        cause = str(getattr(error, "strerror", None) or error).partition("\n")[0][:120]
        raise damaged(name, form, cause if cause and "/" not in cause else type(error).__name__) from error


@contextmanager
def blaming(field: str) -> Iterator[None]:
    """Shared readers blame the data; this points their errors at the part that was being read."""
    try:
        yield
    except ServiceError as error:
        if error.field == "data":
            error.field = field
        raise
