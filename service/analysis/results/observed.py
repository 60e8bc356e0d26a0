"""Observed means of groups of subjects on a few edges: what a report draws the fitted curves over."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from model_core.arrays import Array, Floats, Integers, Networks, Progress
from model_core.data.edges import Edges
from model_core.data.layout import read_blocks
from service.analysis.results.covariates import CategoricalCovariate, Covariate

# The mean of fewer subjects would say too much about each of them.
FEWEST_SUBJECTS = 5


@dataclass(frozen=True, eq=False)
class ObservedMeans:
    """`means[g, e, h]` is the mean at time h of edge `edges[e]` in group g, or NaN if too few had it.

    `sizes` counts each group's subjects, and `design` (groups, p) holds their mean row of X.
    `groups` are positions in `group_names`; a group that is too small is left out.
    """

    edges: Integers
    groups: Integers
    sizes: Integers
    design: Floats
    means: Floats

    def pack(self, prefix: str) -> dict[str, Array]:
        return {prefix + name: values for name, values in vars(self).items()}

    @classmethod
    def unpack(cls, prefix: str, arrays: Mapping[str, Array]) -> "ObservedMeans":
        return cls(*(arrays[prefix + field.name] for field in fields(cls)))


def group_names(covariate: Covariate | None) -> list[str]:
    if covariate is None:
        return ["all subjects"]
    return covariate.levels if isinstance(covariate, CategoricalCovariate) else ["lower third", "upper third"]


def thirds(values: Floats) -> Array:
    """(2, N): who is in the lower third and who in the upper, with ties kept together."""
    low, high = np.quantile(values, [1 / 3, 2 / 3])
    if low < high:
        return np.array([values <= low, values >= high])
    upper = values > low if (values > low).any() else values >= low
    return np.array([~upper, upper])


def group_members(covariate: Covariate, columns: Floats) -> Array:
    """(groups, N), from the covariate's own columns of X."""
    if isinstance(covariate, CategoricalCovariate):
        return np.array([(columns == covariate.encode(level, "")).all(axis=1) for level in covariate.levels])
    return thirds(columns[:, 0])


def read_observed(
    Y: Networks, X: Floats, edges: Edges, wanted: list[tuple[Array, Integers]], progress: Progress
) -> list[ObservedMeans]:
    """The means for each wanted pair of group members (groups, N) and edges."""
    positions = np.unique(np.concatenate([chosen for _, chosen in wanted]))
    values = np.empty((len(X), Y.shape[1], len(positions)), dtype=np.float32)
    for start, block in read_blocks(Y):
        values[start : start + len(block)] = block[:, :, edges.rows[positions], edges.cols[positions]]
        progress((start + len(block)) / len(X), "averaging the observed networks")
    return [
        _average(values[:, :, np.searchsorted(positions, chosen)], X, members, chosen)
        for members, chosen in wanted
    ]


def _average(values: Array, X: Floats, members: Array, edges: Integers) -> ObservedMeans:
    groups = np.flatnonzero(members.sum(axis=1) >= FEWEST_SUBJECTS)
    if 0 < (~members[groups].any(axis=0)).sum() < FEWEST_SUBJECTS and members.any(axis=0).all():
        # Else the mean of everyone, less these groups, would give away the few who are left.
        groups = np.delete(groups, members[groups].sum(axis=1).argsort(kind="stable")[:1])
    weights = members[groups].astype(float)
    sizes = members[groups].sum(axis=1)
    totals = np.einsum("gi,ihe->geh", weights, np.nan_to_num(values))
    counts = np.einsum("gi,ihe->geh", weights, ~np.isnan(values))
    means = np.where(counts >= FEWEST_SUBJECTS, totals / np.maximum(counts, 1), np.nan)
    return ObservedMeans(edges, groups, sizes, weights @ X / sizes[:, None], means)
