"""What a comparison of two groups needs of its input. NumPy only, so that it can be checked early."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Integers
from model_core.data.edges import Edges
from model_core.errors import InputError
from model_core.inference.permutations import Permutations

P_VALUES = ("p", "q", "p_fwer")

_SMALLEST_GROUP = 5


def fewest_subjects(n_columns: int) -> int:
    """The smallest group that can be fitted with a degree of freedom to spare."""
    return max(_SMALLEST_GROUP, n_columns + 2)


def subgraph_edges(edges: Edges, nodes: ArrayLike, to: ArrayLike | None = None) -> Integers:
    """The edges among `nodes`, or from `nodes` to `to`. Both are node positions, or masks."""
    sources = _node_mask(nodes, edges.n_nodes)
    targets = sources if to is None else _node_mask(to, edges.n_nodes)
    positions = np.unique(edges.index[np.ix_(sources, targets)])
    return positions[positions >= 0]


def resolution_warnings(
    permutations: Permutations, second: Booleans, n_permutations: int, level: float
) -> list[str]:
    """Says when no p-value can be as small as 1 - level."""
    needed = math.ceil(round(1 / (1 - level), 6)) - 1
    if n_permutations < needed:
        return [
            f"With {n_permutations} permutations no p-value can be below {1 / (1 + n_permutations):.3g}, "
            f"so none reaches the {100 * level:g}% level. Use at least {needed}."
        ]
    n_changed = (np.count_nonzero(second[permutations[index]] != second) for index in range(n_permutations))
    n_same = sum(count in (0, len(second)) for count in n_changed)
    if round((1 + n_same) / (1 + n_permutations) + level, 9) > 1:
        return [
            f"{n_same} of the {n_permutations} permutations repeat the observed groups, so no p-value "
            f"reaches the {100 * level:g}% level. Use more subjects, or blocks that allow more exchanges."
        ]
    return []


def fit_warnings(pooled: list[str], levels: Sequence[object], groups: list[list[str]]) -> list[str]:
    """The warnings of the fit of everyone and of the two observed fits, each said once."""
    shared = [message for message in groups[0] if message in groups[1]]
    return [
        *(f"All subjects together: {message}" for message in pooled if message not in shared),
        *(f"Both groups: {message}" for message in shared),
        *(
            f"Group {level!r}: {message}"
            for level, messages in zip(levels, groups, strict=True)
            for message in messages
            if message not in shared
        ),
    ]


def empty_slope_warnings(observed: Array, columns: Sequence[str]) -> list[str]:
    """`observed` is (1 + p, E), and `columns` are what to call the columns of X."""
    return [
        f"Neither group selected an edge for {column}, so no difference in its slopes can be found. "
        "To look for one, give a smaller `penalty`, or use DEdgeReg, which keeps every edge."
        for column, distances in zip(columns, observed[1:], strict=True)
        if not distances.any()
    ]


def _node_mask(nodes: ArrayLike, n_nodes: int) -> Booleans:
    chosen = np.asarray(nodes)
    mask = np.zeros(n_nodes, dtype=bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"A subgraph's nodes must be positions below {n_nodes}, or a mask.") from None
    return mask
