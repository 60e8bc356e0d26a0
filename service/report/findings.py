"""The figures that a model's opening sentences state."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats
from model_core.design.terms import Covariate
from model_core.results.edge_table import ESTIMATE_ARRAYS
from model_core.results.network_tests import ClusterTest, CovariateTests, NodeTest, PairTest
from model_core.results.validation import Gain
from service.report.layout import MIDLINE
from service.report.terms import Term, is_spline, meaning_beside_others
from service.report.view import ModelView

_MOST_QUOTED_MEANS = 4


class BaselineFinding(NamedTuple):
    """Means over edges. One is None where there are no such edges."""

    overall: float
    n_communities: int
    within_communities: float | None
    between_communities: float | None
    within_hemispheres: float | None
    between_hemispheres: float | None


class Contrast(NamedTuple):
    """One column's estimate on one edge. NaN stands for what the model does not hold."""

    term: Term
    estimate: float
    lower: float
    upper: float
    p_fwer: float
    n_marked: int


class Peak(NamedTuple):
    effect: float
    when: str


class VaryingEdge(NamedTuple):
    name: str
    p: float
    peak: Peak | None


def baseline_finding(view: ModelView) -> BaselineFinding:
    layout, baseline = view.layout, view.baseline_means
    communities = np.array(layout.communities)
    together = communities[:, None] == communities
    sides = np.array(layout.sides or [MIDLINE] * len(communities))
    sided = np.outer(sides != MIDLINE, sides != MIDLINE)
    same_side = sides[:, None] == sides
    parts = together, ~together, sided & same_side, sided & ~same_side
    means = [_mean(baseline, cells) for cells in parts]
    return BaselineFinding(float(np.nanmean(baseline)), len(set(layout.communities)), *means)


def _mean(matrix: Floats, cells: Booleans) -> float | None:
    values = matrix[cells & np.isfinite(matrix)]
    return float(values.mean()) if values.size else None


@dataclass(frozen=True)
class CovariateFinding:
    """What passes each test. Nothing does for a covariate that is not `tested`."""

    view: ModelView
    index: int

    @property
    def covariate(self) -> Covariate:
        return self.view.summary.covariates[self.index]

    @property
    def terms(self) -> list[Term]:
        return self.view.terms_of(self.index)

    @property
    def is_spline(self) -> bool:
        return is_spline(self.covariate)

    @property
    def tested(self) -> bool:
        return self.view.tested(self.index)

    @property
    def tests_change(self) -> bool:
        return self.view.tests_change(self.index)

    @property
    def has_effect(self) -> bool:
        return any(map(self.view.has_effect, self.terms))

    @property
    def meaning(self) -> list[str]:
        return meaning_beside_others(self.covariate, self.view.model.design)

    @property
    def network(self) -> CovariateTests | None:
        return self.view.network_tests(self.index)

    @property
    def pairs(self) -> list[PairTest]:
        return [own for own in self.network.pairs if own.p <= self.view.alpha] if self.network else []

    @property
    def nodes(self) -> list[NodeTest]:
        return [own for own in self.network.nodes if own.p <= self.view.alpha] if self.network else []

    @property
    def clusters(self) -> list[ClusterTest]:
        return [own for own in self.network.clusters if own.p <= self.view.alpha] if self.network else []

    def count(self, test: str) -> int:
        return int(self.view.passing(test, self.index).sum())

    @property
    def found_widely(self) -> bool:
        whole = self.network is not None and self.network.p_whole <= self.view.alpha
        return whole or bool(self.pairs or self.nodes or self.clusters)

    @property
    def found_on_edges(self) -> bool:
        return any(map(self.count, ("p_fwer", "q", "p_varying")))

    @cached_property
    def _selected(self) -> Booleans:
        return np.asarray(self.view.model.predictor.selected[self._columns].any(axis=0))

    @property
    def _columns(self) -> list[int]:
        return [term.column for term in self.terms]

    @property
    def n_selected(self) -> int:
        return int(self._selected.sum())

    @property
    def n_selected_and_marked(self) -> int:
        return int((self._selected & self.view.passing("p_fwer", self.index)).sum())

    @property
    def n_positive(self) -> int | None:
        """Of the estimates on the marked edges, where the covariate has one direction."""
        if not self.view.has_estimates or len(self.terms) > 1:
            return None
        estimates = self.view.model.arrays["estimate"][self._columns[0]]
        return int((estimates[self.view.passing("p_fwer", self.index)] > 0).sum())

    @property
    def n_rising(self) -> int | None:
        """Of the selected edges, for a model without estimates.

        On the scale of the means: on the link's, times at which an edge is all but absent would decide.
        """
        if self.view.has_estimates or len(self.terms) > 1:
            return None
        predictor = self.view.model.predictor
        baseline = predictor.baseline_tubes[self._selected] @ predictor.basis.evaluate(predictor.times).T
        half = self.view.model.effects(self._columns[0])[self._selected] / 2
        change = predictor.family.mean(baseline + half) - predictor.family.mean(baseline - half)
        return int((change.mean(axis=1) > 0).sum())

    @property
    def n_wald(self) -> int | None:
        wald = self.view.model.arrays.get("wald_p_bonferroni")
        return None if wald is None else int((wald[self._columns] <= self.view.alpha).any(axis=(0, 1)).sum())

    @cached_property
    def _leading(self) -> int:
        return int(self.view.ranked_edges(self.index)[0])

    @property
    def leading_name(self) -> str:
        return " ".join(self.view.edge_name(self._leading))

    @property
    def leading_p(self) -> float:
        return float(self.view.model.arrays["p_fwer"][self.index, self._leading])

    @property
    def leading_varies(self) -> bool:
        return bool(self.view.passing("p_varying", self.index)[self._leading])

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """On the leading edge. A spline's coefficients mean nothing one by one."""
        if not self.view.has_estimates or self.is_spline:
            return []
        arrays, edge, contrasts = self.view.model.arrays, self._leading, []
        for term in self.terms:
            estimate, lower, upper = (float(arrays[name][term.column, edge]) for name in ESTIMATE_ARRAYS)
            p = arrays["p_level_fwer"][term.column] if self.tested else np.full(edge + 1, np.nan)
            contrasts.append(
                Contrast(term, estimate, lower, upper, p[edge], int((p <= self.view.alpha).sum()))
            )
        return contrasts

    @property
    def raw_means(self) -> list[tuple[str, float]]:
        """On the leading edge, by group, if they were kept and are few enough for a sentence."""
        observed = self.view.model.observed(self.index)
        means = [
            (group, float(np.nanmean(values)))
            for position in np.flatnonzero(observed.edges == self._leading)
            for group, values in zip(
                self.view.group_names(self.index, observed), observed.means[:, position], strict=True
            )
            if np.isfinite(values).any()
        ]
        return means if 2 <= len(means) <= _MOST_QUOTED_MEANS else []

    @property
    def varying(self) -> VaryingEdge | None:
        """The edge whose effect most clearly changes over time."""
        edges = self.view.ranked_edges(self.index)
        edges = edges[self.view.passing("p_varying", self.index)[edges]]
        if not len(edges):
            return None
        p = self.view.model.arrays["p_varying"][self.index]
        edge = int(edges[p[edges].argmin()])
        return VaryingEdge(" ".join(self.view.edge_name(edge)), float(p[edge]), self._peak(edge))

    def _peak(self, edge: int) -> Peak | None:
        if len(self.terms) > 1 or not np.ptp(curve := self.view.model.effects(self._columns[0])[edge]) > 1e-9:
            return None
        at = int(np.abs(curve).argmax())
        return Peak(float(curve[at]), self.view.timeline.name(self.view.summary.times[at]))

    @property
    def gain(self) -> Gain | None:
        validation = self.view.summary.validation
        gains = validation.covariates if validation else []
        return next((gain for gain in gains if gain.covariate == self.covariate.name), None)
