"""Numbers and lists in messages."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item)[:200] for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def quoted(items: Iterable[str]) -> str:
    return listing(map(repr, items), 12)
