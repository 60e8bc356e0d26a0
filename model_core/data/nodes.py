"""The nodes' names, and what else is known of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from model_core.design.cells import as_text, is_missing
from model_core.errors import InputError, unknown_name
from model_core.wording import counted

MAX_COMMUNITIES = 50

_COMMUNITY_ATTRIBUTES = ("community", "network", "lobe")
_NO_COMMUNITY = "(none)"


class Nodes(BaseModel):
    labels: list[str]
    attributes: dict[str, list[float | str | None]] = {}
    atlas: str | None = None


def as_nodes(given: Any, count: int) -> Nodes:
    """From a list of names, or a DataFrame of attributes whose index has the names."""
    if given is None:
        return Nodes(labels=[f"node_{node + 1}" for node in range(count)])
    table = hasattr(given, "columns")
    labels = [str(label) for label in (given.index if table else getattr(given, "labels", given))]
    if not len(labels) == len(set(labels)) == count:
        raise InputError(f"nodes must be {count} different names, one for each node of Y.", "nodes")
    columns = given.to_dict("list") if table else getattr(given, "attributes", {})
    attributes = {str(name).casefold(): list(map(_attribute, cells)) for name, cells in columns.items()}
    return Nodes(labels=labels, attributes=attributes)


def communities_of(attributes: Mapping[str, Sequence[Any]], wanted: str | None = None) -> list[str] | None:
    """Each node's community by the `wanted` attribute, or else by a usual one if the nodes have any."""
    if wanted is not None and wanted.casefold() not in attributes:
        raise unknown_name("node attribute", wanted, list(attributes), "communities")
    for attribute in _COMMUNITY_ATTRIBUTES if wanted is None else [wanted.casefold()]:
        names = [as_text(value) or _NO_COMMUNITY for value in attributes.get(attribute, [])]
        if 1 < len(set(names)) <= MAX_COMMUNITIES:
            return names
    if wanted is not None:
        raise InputError(
            f"The attribute {wanted!r} puts the nodes in {counted(len(set(names)), 'group')}.",
            "communities",
            f"Choose one with 2 to {MAX_COMMUNITIES} values.",
        )
    return None


def _attribute(cell: Any) -> float | str | None:
    return None if is_missing(cell) else float(cell) if isinstance(cell, int | float) else as_text(cell)
