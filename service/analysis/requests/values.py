"""Matching the names and levels in a request to the ones that exist."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from model_core import errors
from model_core.arrays import Booleans
from model_core.design.cells import level_key
from model_core.design.variables import Raw, distinct_levels, require_level
from service.dataset.nodes import NodeTable
from service.errors import InvalidInputError


@contextmanager
def refusing() -> Iterator[None]:
    """The library's refusals as the service's."""
    try:
        yield
    except errors.InputError as error:
        raise _as_refusal(error) from None


@refusing()
def matching(cells: Sequence[Raw], values: Iterable[Raw], column: str, field: str) -> Booleans:
    """Which of a column's cells hold one of `values`, each of which must occur."""
    levels = distinct_levels(cells)
    present, wanted = set(map(level_key, levels)), {level_key(value): value for value in values}
    for key in wanted.keys() - present:
        require_level(wanted[key], levels, column, field)
    return np.array([level_key(cell) in wanted for cell in cells], dtype=bool)


def require_node(nodes: NodeTable, label: str, field: str) -> int:
    position = nodes.index(label)
    if position is None:
        raise unknown_name("node", label, nodes.labels, field)
    return position


def unknown_name(kind: str, name: str, known: Collection[str], field: str) -> InvalidInputError:
    return _as_refusal(errors.unknown_name(kind, name, known, field))


def _as_refusal(error: errors.InputError) -> InvalidInputError:
    remedy = error.remedy or "Change the request as the detail says."
    return InvalidInputError(error.detail, field=error.field, remedy=remedy)
