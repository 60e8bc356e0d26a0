"""The columns that a solver fits in place of the user's, and the way back.

Each tested term is made orthogonal to the adjusted terms, so that nothing which they explain can pass for
its effect, at any time. A term of several columns is made orthonormal, so no reference level matters.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers, Progress
from model_core.data.layout import Layout
from model_core.data.statistics import Statistics, with_intercept
from model_core.design.columns import ColumnGroups, Group
from model_core.design.scaling import Scaling
from model_core.results.factors import Factors
from model_core.results.layers import Layers
from model_core.results.predictor import Predictor
from model_core.solver.terms.adjustment import estimate_offsets
from model_core.solver.terms.offsets import Offsets

# Of a term's size: a direction with less spread among these subjects does not exist for them.
_ABSENT = 1e-7
# On the link scale. Past this, in units of `WorkingDesign.reach`, a slope comes from separation.
SLOPE_LIMIT = 10.0


class Coefficients(NamedTuple):
    """A `Predictor`'s parts. `baseline` stays factors unless a term had to be centred."""

    baseline: Factors | Floats
    slope_index: Integers
    slope_values: Floats
    dense: Layers | None  # the adjusted terms

    def predictor(self, layout: Layout, scaling: Scaling, dispersion: float) -> Predictor:
        parts = layout.family, layout.edges, layout.basis, layout.times, scaling
        return Predictor(*parts, self.baseline, self.slope_index, self.slope_values, dispersion, self.dense)


class WorkingDesign:
    """`statistics` has the working columns of the tested terms, and `term_of` (p,) the term of each.

    With one column a term and nothing adjusted, these are the given statistics themselves.
    `adjustment` has the adjusted terms' effects; `offsets` too, unless they were subtracted from Y.
    """

    def __init__(
        self, given: Statistics, groups: ColumnGroups | None = None, progress: Progress = lambda *_: None
    ) -> None:
        self._given, self.groups = given, groups or ColumnGroups.singles(given.n_covariates)
        self.adjustment: Offsets | None = None
        self.offsets: Offsets | None = None
        self.statistics, self.term_of = given, np.arange(given.n_covariates)
        self._center, self._tested = np.zeros(given.n_covariates), np.eye(given.n_covariates)
        if self.groups == ColumnGroups.singles(given.n_covariates):
            return
        X = given.design[:, 1:]
        means = X.mean(axis=0)
        # A single column stays as centred as it came, which is what `standardize=False` asks.
        singles = [group[0] for group in self.groups.tested if len(group) == 1]
        self._center = np.where(np.isin(np.arange(len(means)), singles) | (np.abs(means) < 1e-9), 0.0, means)
        centred = X - means
        self._adjusted = _side_by_side(X, [_orthonormal(X, centred, group) for group in self.groups.adjusted])
        explained = self._adjusted @ np.linalg.lstsq(centred @ self._adjusted, centred, rcond=_ABSENT)[0]
        parts = [_tested_term(X, centred, explained, group) for group in self.groups.tested]
        self._tested = _side_by_side(X, parts)
        self.term_of = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        self.statistics = _recoded(given, self._center, self._tested)
        if self._adjusted.shape[1]:
            self._adjust(centred, [_unit_spread(centred, part) for part in parts], progress)

    @cached_property
    def term_sizes(self) -> Integers:
        """(p,): the number of columns in each column's term."""
        return np.bincount(self.term_of)[self.term_of]

    @cached_property
    def reach(self) -> Floats:
        """(p,): a column's root mean square, and more where a few subjects lie far out (a rare level)."""
        columns = self.statistics.design[:, 1:]
        sizes = np.sqrt(np.mean(columns**2, axis=0))
        sizes[sizes == 0] = 1.0
        # A normal covariate has a kurtosis of 3.
        return np.asarray(sizes * np.sqrt(np.maximum(_kurtosis(columns / sizes, self.term_of) / 3, 1.0)))

    def term_means(self, values: Floats) -> Floats:
        """`values` (p, E) with each row replaced by the mean of its term's rows."""
        if len(self.term_of) == 0 or self.term_sizes.max() == 1:
            return values
        sums = np.add.reduceat(values, np.flatnonzero(np.diff(self.term_of, prepend=-1)))
        return np.asarray(sums[self.term_of] / self.term_sizes[:, None])

    def restore(self, baseline: Factors | Floats, edges: Integers, tubes: Floats) -> Coefficients:
        """From the working columns' slopes (p, edge, K) on `edges`."""
        layout, adjusted = self._given.layout, self.groups.adjusted_columns
        index, values = [np.empty((0, 2), dtype=np.int64)], [np.empty((0, layout.basis.size))]
        term_of = {column: term for term, group in enumerate(self.groups.tested) for column in group}
        for column in self.groups.tested_columns:
            own = self.term_of == term_of[column]
            chosen = np.any(tubes[own] != 0, axis=(0, 2))
            index.append(np.column_stack([np.full(chosen.sum(), column), edges[chosen]]))
            values.append(np.tensordot(self._tested[column, own], tubes[own][:, chosen], 1))
        found = Coefficients(baseline, np.concatenate(index), np.concatenate(values), None)
        if self.adjustment is None and not self._center.any():
            return found
        curves = baseline.tubes(layout.edges) if isinstance(baseline, Factors) else baseline.copy()
        if self.adjustment is not None:
            steady = self._adjusted[adjusted] @ self.adjustment.effects.T
            steady[:, edges] += self._tested[adjusted] @ self._steady_part(curves[edges], edges, tubes)
            places = np.column_stack([adjusted, np.zeros(len(adjusted), dtype=np.int64)])
            found = found._replace(dense=Layers(np.ones((1, layout.basis.size)), places, steady))
            curves -= (self._center[adjusted] @ steady)[:, None]
        columns, sloped = found.slope_index.T
        np.subtract.at(curves, sloped, self._center[columns, None] * found.slope_values)
        return found._replace(baseline=curves) if self._center.any() else found

    def _adjust(self, centred: Floats, tested: list[Floats], progress: Progress) -> None:
        X, given = self._given.design[:, 1:], self._given
        scaled = np.hstack([_side_by_side(X, tested), self._adjusted])
        joint = _recoded(given, X.mean(axis=0), scaled)
        widths = [_orthonormal(X, centred, group).shape[1] for group in self.groups.adjusted]
        terms = np.r_[self.term_of, len(tested) + np.repeat(np.arange(len(widths)), widths)]
        # For a factor this is a normal prior of deviation 1 on each level, however few its subjects.
        precision = np.maximum(_kurtosis(joint.design[:, 1:], terms), 1.0)
        found = estimate_offsets(joint, len(self.term_of), precision, progress)
        spreads = (centred @ self._tested).std(axis=0, ddof=1)
        self.adjustment = replace(found, pulls=found.pulls * spreads[:, None, None])
        if given.layout.family.free_dispersion:
            self.statistics = self.adjustment.subtracted(self.statistics)
        else:
            self.offsets = self.adjustment

    def _steady_part(self, baseline: Floats, edges: Integers, tubes: Floats) -> Floats:
        """(p, edge): the steady slope that the adjusted terms' regression took each curve for."""
        layout = self._given.layout
        course = layout.phi.sum(axis=1)
        variances = layout.family.variance(layout.family.mean(np.clip(baseline @ layout.phi.T, -30, 30)))
        weights = self.statistics.counts[:, edges].T * variances * course
        return np.asarray(
            np.sum(tubes * (weights @ layout.phi), axis=2) / np.maximum(weights @ course, 1e-300)
        )


def _side_by_side(X: Floats, maps: list[Floats]) -> Floats:
    return np.hstack([np.empty((X.shape[1], 0)), *maps])


def _recoded(given: Statistics, center: Floats, transform: Floats) -> Statistics:
    """The statistics of the columns (X - center) @ transform."""
    whole = np.zeros((len(transform) + 1, transform.shape[1] + 1))
    whole[0], whole[1:, 1:] = np.r_[1.0, -center @ transform], transform
    # Row by row, so that subjects with equal covariates get equal bits and still share a row.
    design = with_intercept(np.einsum("il,lm->im", given.design[:, 1:] - center, transform))
    return replace(given, design=design, sums=np.tensordot(whole.T, given.sums, 1))


def _tested_term(X: Floats, centred: Floats, explained: Floats, group: Group) -> Floats:
    """The map from X to a term's working columns. A term with nothing of its own gets a column of zeros."""
    transform = _orthonormal(X, centred, group, explained)
    if transform.shape[1] == 0:
        return np.zeros((X.shape[1], 1))
    if len(group) > 1:
        return transform
    return np.asarray(transform * np.sign(transform[group[0]]) * centred[:, group[0]].std(ddof=1))


def _orthonormal(X: Floats, centred: Floats, group: Group, explained: Floats | None = None) -> Floats:
    """The map from X to uncorrelated columns of variance 1 that span a term, less its `explained` part.

    They lie along the axes of `_kurtosis`, so that a weight for each column does not depend on the coding.
    """
    own = (np.eye(X.shape[1]) - (0 if explained is None else explained))[:, group]
    own = own / np.maximum(np.linalg.norm(X[:, group], axis=0), 1e-300)
    directions, lengths, axes = np.linalg.svd(centred @ own, full_matrices=False)
    kept = lengths > _ABSENT
    directions = directions[:, kept]
    rotation = np.linalg.eigh(directions.T * np.sum(directions**2, axis=1) @ directions)[1]
    return np.asarray(own @ (axes[kept].T / lengths[kept]) @ rotation * np.sqrt(len(X) - 1))


def _unit_spread(centred: Floats, transform: Floats) -> Floats:
    return np.asarray(transform / np.maximum((centred @ transform).std(axis=0, ddof=1), 1e-300))


def _kurtosis(columns: Floats, term_of: Integers) -> Floats:
    """Each column's mean square, with subjects weighted by their squared length in its term."""
    squares = columns**2
    return np.asarray(np.mean(squares * (squares @ (term_of[:, None] == term_of)), axis=0))
