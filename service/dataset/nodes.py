"""A cohort's nodes: their labels, and what else is known of them."""

from functools import cached_property

from pydantic import BaseModel

from service.dataset.atlases import region_key


class NodeTable(BaseModel):
    """Attribute names are lower case. `hemisphere` is L or R; `x`, `y` and `z` are numbers."""

    labels: list[str]
    attributes: dict[str, list[float | str | None]] = {}
    atlas: str | None = None

    def index(self, label: str) -> int | None:
        """The position of a label, in any letter case or Desikan-Killiany spelling."""
        return self._positions.get(label, self._positions.get(region_key(label)))

    @cached_property
    def _positions(self) -> dict[str, int]:
        loose = {region_key(label): index for index, label in enumerate(self.labels)}
        return loose | {label: index for index, label in enumerate(self.labels)}
