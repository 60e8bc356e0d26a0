"""Where each node goes in a heat map, on the circle and in space, from whatever is known of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist

from model_core.arrays import Floats, Integers
from model_core.design.cells import as_text
from model_core.design.variables import Raw, distinct_levels
from service.dataset.nodes import NodeTable

Attributes = Mapping[str, Sequence[Raw]]

LEFT, MIDLINE, RIGHT = "Left", "Midline", "Right"
_SIDES = (LEFT, MIDLINE, RIGHT)
_SIDE_NAMES = {"L": LEFT, "R": RIGHT}
_GROUP_ATTRIBUTES = ("lobe", "network", "system")
_MOST_GROUPS = 20
_BRAIN_BOX = np.array([[-85, -120, -80], [85, 85, 95]])  # mm, around a brain in MNI space
_LEAST_BRAIN_EXTENT = 20  # mm; smaller figures are in some other unit
_RING_GAP = 0.05  # radians between groups


class Span(NamedTuple):
    """A run of neighbouring positions with one name."""

    name: str
    start: int
    stop: int


class Positions(NamedTuple):
    """Coordinates of the nodes (NaN where unknown), and what kind of space they are in."""

    space: Literal["brain", "map", "plane"]
    points: Floats


@dataclass(frozen=True)
class NodeLayout:
    """`groups` colour the circle: lobes where they are known, else the communities."""

    labels: Sequence[str]
    communities: Sequence[str]
    sides: Sequence[str] | None
    sides_inferred: bool
    group_kind: str
    groups: Sequence[str]
    positions: Positions | None
    likeness: Integers

    @classmethod
    def of(cls, nodes: NodeTable, communities: Sequence[Raw], baseline: Floats | None = None) -> "NodeLayout":
        """With a `baseline`, nodes whose rows are alike become neighbours within their community."""
        names, positions = _names(communities), _positions(nodes.attributes)
        numbered = list(map(community_name, names))
        kind, groups = _groups(nodes.attributes) or ("community", numbered)
        named = _named_sides(nodes.attributes)
        sides = named or _sides_by_position(positions)
        likeness = np.arange(len(names)) if baseline is None else _seriate(baseline)
        return cls(nodes.labels, names, sides, sides is not named, kind, groups, positions, likeness)

    @cached_property
    def order(self) -> Integers:
        """The rows of a heat map: by hemisphere, and within it by community."""
        levels = distinct_levels(self.communities)
        codes = np.array([levels.index(name) for name in self.communities])
        return np.lexsort((self.likeness, codes, self._side_codes))

    def spans(self, order: Integers | None = None) -> tuple[list[Span], list[Span]]:
        """The runs of communities and of hemispheres along `order`, by default that of a heat map."""
        nodes = self.order if order is None else order
        sides = [(self.sides[node],) if self.sides else () for node in nodes]
        communities = [(*side, self.communities[node]) for side, node in zip(sides, nodes, strict=True)]
        return _spans(communities), _spans(sides) if self.sides else []

    @property
    def members(self) -> dict[str, list[str]]:
        """The labels in each community, in the order of a heat map."""
        members: dict[str, list[str]] = {name: [] for name in distinct_levels(self.communities)}
        for node in self.order:
            members[self.communities[node]].append(self.labels[node])
        return members

    @cached_property
    def group_names(self) -> list[str]:
        return distinct_levels(self.groups)

    @cached_property
    def group_codes(self) -> Integers:
        return np.array([self.group_names.index(group) for group in self.groups])

    @cached_property
    def ring(self) -> tuple[Floats, float]:
        """Each node's angle, and the step between neighbours. The hemispheres mirror each other."""
        sides = self._side_codes
        within = self.group_codes * len(sides) + np.arange(len(sides))
        order = np.lexsort((np.where(sides == _SIDES.index(RIGHT), -within, within), sides))
        breaks = (np.diff(self.group_codes[order]) != 0) + 3.0 * (np.diff(sides[order]) != 0)
        closing = 3.0 if self.sides else 1.0
        gap = min(_RING_GAP, 1.2 / (breaks.sum() + closing))
        step = (2 * np.pi - gap * (breaks.sum() + closing)) / len(sides)
        angles = np.empty(len(sides))
        angles[order] = np.pi / 2 + (gap * closing + step) / 2 + np.cumsum([0, *(step + gap * breaks)])
        return angles, float(step)

    @cached_property
    def _side_codes(self) -> Integers:
        return np.array([_SIDES.index(side) for side in self.sides or [LEFT] * len(self.labels)])


def community_name(name: str) -> str:
    return f"Community {name}" if name.isdigit() else name


def _seriate(matrix: Floats) -> Integers:
    """Each node's place among the leaves of a hierarchical clustering."""
    rows = matrix + matrix.T
    np.fill_diagonal(rows, rows.max(axis=1))
    return np.argsort(leaves_list(linkage(pdist(rows), "ward", optimal_ordering=True)))


def _spans(keys: Sequence[tuple[str, ...]]) -> list[Span]:
    spans: list[Span] = []
    for key, run in groupby(keys):
        start = spans[-1].stop if spans else 0
        spans.append(Span(key[-1], start, start + len(list(run))))
    return spans


def _names(values: Sequence[Raw]) -> list[str]:
    return ["Unassigned" if value is None else as_text(value) for value in values]


def _groups(columns: Attributes) -> tuple[str, list[str]] | None:
    for kind in _GROUP_ATTRIBUTES:
        groups = _names(columns.get(kind, ()))
        if 1 < len(set(groups)) <= _MOST_GROUPS:
            return kind, groups
    return None


def _named_sides(columns: Attributes) -> list[str] | None:
    return _if_two_sided([_SIDE_NAMES.get(str(side), MIDLINE) for side in columns.get("hemisphere", ())])


def _sides_by_position(positions: Positions | None) -> list[str] | None:
    if positions is None or positions.space != "brain":
        return None
    return _if_two_sided([LEFT if x < 0 else RIGHT if x > 0 else MIDLINE for x in positions.points[:, 0]])


def _if_two_sided(sides: list[str]) -> list[str] | None:
    return sides if {LEFT, RIGHT} <= set(sides) else None


def _positions(columns: Attributes) -> Positions | None:
    points = _coordinates(columns, ("x",), ("y",), ("z",))
    if points is not None and _fits_a_brain(points):
        return Positions("brain", points)
    points = _coordinates(columns, ("longitude", "long", "lon", "lng"), ("latitude", "lat"))
    if points is not None and np.nanmax(np.abs(points[:, 1])) < 90:
        return Positions("map", points)
    points = _coordinates(columns, ("x",), ("y",))
    return None if points is None else Positions("plane", points)


def _coordinates(columns: Attributes, *axes: Sequence[str]) -> Floats | None:
    """One column for each axis, under any of its names; None unless two nodes can be placed."""
    found = [next((columns[name] for name in names if name in columns), None) for names in axes]
    if any(column is None for column in found):
        return None
    try:
        points = np.array(found, dtype=float).T
    except ValueError:
        return None
    placed = np.isfinite(points).all(axis=1)
    points[~placed] = np.nan
    return points if placed.sum() > 1 else None


def _fits_a_brain(points: Floats) -> bool:
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    inside = (low >= _BRAIN_BOX[0]).all() and (high <= _BRAIN_BOX[1]).all()
    return bool(inside and low.min() < 0 and (high - low).max() >= _LEAST_BRAIN_EXTENT)
