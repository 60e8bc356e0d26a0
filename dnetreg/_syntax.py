"""Options in messages, as the caller would type them.

The service writes a setting as JSON, `{"window": 30}`, and a name as "the option window". That is right for
HTTP as it stands, and is rewritten here for Python and for the command.
"""

import json
import re
import shlex
from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any

_SETTING = re.compile(r'(?<![\[\w])\{"([a-z_]+)": ("(?:[^"\\]|\\.)*"|\[[^\]]*\]|[\w.+-]+)\}')
_NAME = re.compile(r"(?<=[Tt]he option )(?!out\b)([a-z_]+)\b")


def in_python(text: str) -> str:
    return _rewritten(text, lambda name, value: f"{name}={_literal(value)}")


def in_shell(text: str, flags: Collection[str]) -> str:
    """`flags` are the options that have a flag of their own; the others go through `--set`."""

    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    def setting(name: str, value: Any) -> str:
        if name not in flags:
            return f"--set {shlex.quote(f'{name}={value if isinstance(value, str) else json.dumps(value)}')}"
        if isinstance(value, bool):
            return flag(name if value else f"no_{name}")
        words = value if isinstance(value, list) else ["none" if value is None else value]
        return f"{flag(name)} {shlex.quote(','.join(map(str, words)))}"

    named = _NAME.sub(lambda found: flag(found[1]) if found[1] in flags else f"--set {found[1]}=VALUE", text)
    return _rewritten(named, setting)


# The command sets this to `in_shell` with its flags, since it shares the client's code.
phrasing: ContextVar[Callable[[str], str]] = ContextVar("phrasing", default=in_python)


def phrase(text: str) -> str:
    return phrasing.get()(text)


def _rewritten(text: str, write: Callable[[str, Any], str]) -> str:
    def replacement(found: re.Match[str]) -> str:
        try:
            return write(found[1], json.loads(found[2]))
        except ValueError:
            return found[0]

    return _SETTING.sub(replacement, text)


def _literal(value: Any) -> str:
    return repr(value) if value is None or isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
