"""Networks that are stored as vectors of edges: a triangle of each matrix, or all of it, laid out flat."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.options import EdgeOrder

ASK_FOR_ORDER = (
    'Give the order of the edges: {"edge_order": "lower-rows"} for numpy.tril_indices and nilearn, '
    '{"edge_order": "upper-rows"} for numpy.triu_indices and squareform, {"edge_order": "lower-columns"} for '
    'GIFT, MATLAB\'s tril and R\'s lower.tri, {"edge_order": "upper-columns"} for triu and upper.tri, or '
    '{"edge_order": "full-rows"} for MNE\'s whole matrices. Add -diagonal if a triangle includes it, as '
    "nilearn's does by default."
)


def node_count(edges: int, order: EdgeOrder) -> int | None:
    """How many nodes have this many edges, if any number does."""
    if order.startswith("full"):
        nodes = math.isqrt(edges)
        return nodes if nodes > 1 and nodes**2 == edges else None
    side = math.isqrt(2 * edges)
    nodes = side if order.endswith("diagonal") else side + 1
    return nodes if nodes > 1 and side * (side + 1) == 2 * edges else None


def edge_ends(nodes: int, order: EdgeOrder) -> tuple[NDArray[Any], NDArray[Any]]:
    """The row and the column of each edge."""
    part, direction, *diagonal = order.split("-")
    lower = np.tri(nodes, k=0 if diagonal else -1, dtype=bool)
    used = {"lower": lower, "upper": lower.T, "full": np.ones_like(lower)}[part]
    first, second = np.nonzero(used if direction == "rows" else used.T)
    return (first, second) if direction == "rows" else (second, first)


def unfolded(vectors: NDArray[Any], nodes: int, order: EdgeOrder) -> NDArray[Any]:
    """(T, edges) to (T, n, n). A triangle is mirrored."""
    rows, columns = edge_ends(nodes, order)
    networks = np.zeros((len(vectors), nodes, nodes), vectors.dtype)
    networks[:, columns, rows] = vectors
    networks[:, rows, columns] = vectors
    return networks
