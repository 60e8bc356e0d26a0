"""Observed means of groups of subjects on a few edges: what a report draws the fitted curves over."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product

import numpy as np

from model_core.arrays import Array, Floats, Integers, Networks, Progress
from model_core.data.edges import Edges
from model_core.data.layout import read_blocks
from model_core.design.checks import FEWEST_SUBJECTS
from model_core.design.coding import Design
from model_core.design.study import Study
from model_core.design.terms import variables_of
from model_core.design.variables import CategoricalCovariate, thirds
from model_core.results.record import OBSERVED, require

_THIRDS = ("lower third", "upper third")
_MOST_CROSSED_GROUPS = 24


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

    @classmethod
    def empty(cls, n_columns: int, n_times: int) -> "ObservedMeans":
        none = np.zeros(0, dtype=np.int64)
        return cls(none, none, none, np.zeros((0, n_columns)), np.zeros((0, 0, n_times)))

    def check(self, n_edges: int, n_groups: int, n_columns: int, n_times: int) -> None:
        for positions, count in (self.edges, n_edges), (self.groups, n_groups):
            inside = positions.dtype.kind == "i" and ((positions >= 0) & (positions < count)).all()
            require(inside and positions.size <= count, "its observed means belong to no edge or group")
        require(np.isfinite(self.design).all(), "its observed groups have no covariates")
        edges, groups = self.edges.size, self.groups.size
        shapes = (edges,), (groups,), (groups,), (groups, n_columns), (groups, edges, n_times)
        require(shapes == tuple(part.shape for part in vars(self).values()), "its observed means are damaged")


def observed_prefix(covariate: int | None) -> str:
    return OBSERVED if covariate is None else f"{OBSERVED}{covariate}_"


def group_names(design: Design, covariate: int | None) -> list[str]:
    """A factor's levels, or a number's outer thirds. An interaction crosses those of its columns."""
    if covariate is None:
        return ["all subjects"]
    variables = [design.by_name[name] for name in variables_of(design.covariates[covariate])]
    levels = [own.levels if isinstance(own, CategoricalCovariate) else _THIRDS for own in variables]
    if len(variables) == 1:
        return list(levels[0])
    if math.prod(map(len, levels)) > _MOST_CROSSED_GROUPS:
        return []
    labelled = [[f"{own.name}: {level}" for level in its] for own, its in zip(variables, levels, strict=True)]
    return [", ".join(parts) for parts in product(*labelled)]


def group_members(study: Study, covariate: int) -> Array:
    """(groups, N), in the order of `group_names`."""
    design = study.design
    if not group_names(design, covariate):
        return np.zeros((0, len(study.X)), dtype=bool)
    splits = []
    for name in variables_of(design.covariates[covariate]):
        variable, values = design.by_name[name], study.values[name]
        splits.append(variable.indicators(values).T > 0 if variable.kind == "categorical" else thirds(values))
    return np.array([np.all(parts, axis=0) for parts in product(*splits)])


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
