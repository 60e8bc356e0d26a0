"""Python's values as the server takes them."""

import json
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

from dnetreg._errors import InvalidInputError

Json = dict[str, Any]


def to_json(body: Json) -> bytes:
    try:
        return json.dumps(body, default=_plain, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"The request cannot be sent: {error}.", remedy="Give text, finite numbers, lists and dicts."
        ) from None


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy and pandas, without importing them
        return value.tolist()
    if isinstance(value, Iterable):
        return list(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def as_names(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def item_path(collection: str, name: str) -> str:
    """Whatever the name holds, it stays one segment of the path."""
    if not name.strip("."):
        raise InvalidInputError(f"{name!r} is not an id or an alias.")
    return f"{collection}/{quote(name, safe='')}"
