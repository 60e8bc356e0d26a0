"""What a comparison of two groups needs of its input. NumPy only, so that it can be checked early."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.data.edges import Edges
from model_core.design.checks import check_columns
from model_core.design.study import Study
from model_core.errors import InputError
from model_core.inference.groups.relabelling import Relabelling, at_shared_levels
from model_core.wording import counted

P_VALUES = ("p", "q", "p_fwer")

_SMALLEST_GROUP = 5
# Two normal groups whose means are 2.5 standard deviations apart have about this overlap.
_LEAST_OVERLAP = 1 / 3


def check_groups(study: Study, second: Booleans, levels: Sequence[object]) -> None:
    """Each group must be able to estimate the tested terms. It may lack a site that is adjusted for."""
    n_tested = study.design.n_tested
    for level, members in zip(levels, (~second, second), strict=True):
        X, size = study.X[members], int(members.sum())
        n_adjusted = _rank(X[:, n_tested:])
        # With a degree of freedom to spare.
        if size < (fewest := max(_SMALLEST_GROUP, n_tested + n_adjusted + 2)):
            raise InputError(
                f"The group {level!r} has {counted(size, 'subject')}, and needs {fewest}.",
                "group",
                "Use more subjects, fewer covariates or other levels.",
            )
        among = f"the subjects of group {level!r}"
        check_columns(study.design.covariates, X[:, :n_tested], among)
        if _rank(X) < n_tested + n_adjusted:
            raise InputError(
                f"Among {among}, the covariates are collinear with what is adjusted for.",
                "adjust",
                "Adjust for less, or leave out the covariate that it determines.",
            )
    if not (at_shared_levels(study, second).any() and Relabelling.of(study, second).moves):
        raise InputError(
            "No permutation changes any subject's group: no block, site or level has subjects of both.",
            "blocks" if study.blocks else "adjust",
            "Use the mode `whole` where a block's members share their group, else `within`. "
            "Groups that share no site cannot be told apart from their sites.",
        )


def subgraph_edges(edges: Edges, nodes: ArrayLike, to: ArrayLike | None = None) -> Integers:
    """The edges among `nodes`, or from `nodes` to `to`. Both are node positions, or masks."""
    sources = _node_mask(nodes, edges.n_nodes)
    targets = sources if to is None else _node_mask(to, edges.n_nodes)
    positions = np.unique(edges.index[np.ix_(sources, targets)])
    return positions[positions >= 0]


def resolution_warnings(second: Booleans, permuted: Booleans, n_permutations: int, level: float) -> list[str]:
    """Says when no p-value can be as small as 1 - level. `permuted` has the labels of some permutations."""
    needed = math.ceil(round(1 / (1 - level), 6)) - 1
    if n_permutations < needed:
        return [
            f"With {n_permutations} permutations no p-value can be below {1 / (1 + n_permutations):.3g}, "
            f"so none reaches the {100 * level:g}% level. Use at least {needed}."
        ]
    permuted = permuted[:n_permutations]
    n_same = int(np.isin((permuted != second).sum(axis=1), (0, len(second))).sum())
    if round((1 + n_same * n_permutations / len(permuted)) / (1 + n_permutations) + level, 9) > 1:
        return [
            f"{n_same} of {len(permuted)} permutations repeat the observed groups, so no p-value "
            f"reaches the {100 * level:g}% level. Use more subjects, or blocks that allow more exchanges."
        ]
    return []


def overlap_of(second: Booleans, permuted: Booleans) -> float:
    """How many subjects change group, as a share of those who would if the labels were shuffled freely."""
    share = second.mean()
    return min(1.0, float((permuted != second).mean() / (2 * share * (1 - share))))


def overlap_warnings(overlap: float) -> list[str]:
    if overlap >= _LEAST_OVERLAP:
        return []
    return [
        "The groups overlap too little in their covariates or blocks to be compared well: permutations can "
        f"exchange only {overlap:.0%} as many subjects as in matched groups. A real difference may be "
        "missed, and the distances rest on extrapolation. Keep the range and the sites that both share."
    ]


def convergence_warnings(n_unconverged: int, n_permutations: int) -> list[str]:
    if not n_unconverged:
        return []
    return [
        f"{n_unconverged:,} of the {2 * n_permutations:,} permuted fits stopped at their limit of steps. "
        "The p-values hold, since the observed groups had the same limit, but a lower rank may sharpen them."
    ]


def unshared_warnings(shared: Booleans) -> list[str]:
    if shared.all():
        return []
    subjects = counted(int((~shared).sum()), "subject")
    return [
        f"A site or level that is adjusted for occurs in only one group ({subjects}). "
        "The baselines are compared at the levels that both groups have, and a group's model says nothing "
        "of a level that it lacks."
    ]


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


def _rank(X: Floats) -> int:
    centred = X - X.mean(axis=0)
    lengths = np.linalg.svd(centred / np.maximum(np.linalg.norm(X, axis=0), 1e-300), compute_uv=False)
    return int((lengths > 1e-9).sum())


def _node_mask(nodes: ArrayLike, n_nodes: int) -> Booleans:
    chosen = np.asarray(nodes)
    mask = np.zeros(n_nodes, dtype=bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"A subgraph's nodes must be positions below {n_nodes}, or a mask.") from None
    return mask
