"""Matching the names and levels in a request to the ones that exist."""

import difflib
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from model_core.arrays import Booleans
from model_core.design.cells import as_text, level_key, natural_key, parse_number
from service.dataset.nodes import NodeTable
from service.dataset.notices import listing
from service.errors import InvalidInputError

Raw = str | float | bool | None


def distinct_levels(values: Iterable[Raw]) -> list[str]:
    """The distinct values as text: numbers in their order, then words in theirs."""

    def position(level: str) -> tuple[bool, float, list[tuple[int, str]], str]:
        number = parse_number(level)
        return number is None, number or 0.0, natural_key(level), level

    return sorted({as_text(value) for value in values if value is not None}, key=position)


def require_level(value: Raw, levels: Collection[str], column: str, field: str) -> str:
    """The level of `column` that `value` spells."""
    if isinstance(value, str) and value in levels:
        return value
    return _require_levels([value], levels, column, field).pop()


def matching(cells: Sequence[Raw], values: Iterable[Raw], column: str, field: str) -> Booleans:
    """Which of a column's cells hold one of `values`, each of which must occur."""
    wanted = set(map(level_key, _require_levels(values, distinct_levels(cells), column, field)))
    return np.array([level_key(cell) in wanted for cell in cells], dtype=bool)


def require_node(nodes: NodeTable, label: str, field: str) -> int:
    position = nodes.index(label)
    if position is None:
        raise unknown_name("node", label, nodes.labels, field)
    return position


def unknown_name(kind: str, name: str, known: Collection[str], field: str) -> InvalidInputError:
    """The refusal of a name, with the nearest known one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), folded, n=1)
    remedy = f"Choose from {quoted(known)}." if known else "There are none to choose from."
    if nearest:
        remedy = f"Did you mean {folded[nearest[0]]!r}? {remedy}"
    return InvalidInputError(f"There is no {kind} {name[:200]!r}.", field=field, remedy=remedy)


def quoted(items: Iterable[str]) -> str:
    return listing(map(repr, items), 12)


def _require_levels(values: Iterable[Raw], levels: Collection[str], column: str, field: str) -> set[str]:
    by_key = {level_key(level): level for level in levels}
    found = set()
    for value in values:
        if (key := level_key(value)) not in by_key:
            raise InvalidInputError(
                f"{column!r} has no level {as_text(value)!r}.",
                field=field,
                remedy=f"Its levels are {quoted(levels)}.",
            )
        found.add(by_key[key])
    return found
