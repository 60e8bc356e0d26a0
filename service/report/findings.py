"""The figures that a model's opening sentences state."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats
from model_core.design.terms import Covariate
from service.report.layout import MIDLINE
from service.report.view import ModelView


class BaselineFinding(NamedTuple):
    """Means over edges. One is None where there are no such edges."""

    overall: float
    n_communities: int
    within_communities: float | None
    between_communities: float | None
    within_hemispheres: float | None
    between_hemispheres: float | None


class LeadingEdge(NamedTuple):
    name: str
    p_fwer: float | None
    observed: list[tuple[str, float]]


class CovariateFinding(NamedTuple):
    """Counts of edges. Those of the edge test are 0 where it was not run."""

    covariate: Covariate
    n_selected: int
    n_fwer: int
    n_fdr: int
    n_selected_and_fwer: int
    n_rising: int | None
    n_wald: int | None
    leading: LeadingEdge | None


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


def covariate_finding(view: ModelView, index: int) -> CovariateFinding:
    arrays, alpha = view.model.arrays, view.summary.options.alpha
    columns = [term.column for term in view.terms if term.covariate == index]
    selected = np.asarray(view.model.predictor.selected[columns].any(axis=0))
    fwer, fdr = (
        arrays[name][index] <= alpha if view.summary.edge_test else np.zeros_like(selected)
        for name in ("p_fwer", "q")
    )
    wald = arrays.get("wald_p_bonferroni")
    return CovariateFinding(
        covariate=view.summary.covariates[index],
        n_selected=int(selected.sum()),
        n_fwer=int(fwer.sum()),
        n_fdr=int(fdr.sum()),
        n_selected_and_fwer=int((selected & fwer).sum()),
        n_rising=_count_rising(view, columns[0], selected) if len(columns) == 1 and view.selects else None,
        n_wald=None if wald is None else int((wald[columns] <= alpha).any(axis=(0, 1)).sum()),
        leading=_leading_edge(view, index),
    )


def _count_rising(view: ModelView, column: int, selected: Booleans) -> int:
    """On the scale of the means: on the link's, times at which an edge is all but absent would decide."""
    predictor = view.model.predictor
    baseline = predictor.baseline_tubes[selected] @ predictor.basis.evaluate(predictor.times).T
    half = view.model.effects(column)[selected] / 2
    change = predictor.family.mean(baseline + half) - predictor.family.mean(baseline - half)
    return int((change.mean(axis=1) > 0).sum())


def _leading_edge(view: ModelView, index: int) -> LeadingEdge | None:
    """Of the edges whose observed means were kept, the one with the strongest evidence."""
    observed = view.model.observed(index)
    if not len(observed.edges):
        return None
    p_fwer = view.model.arrays["p_fwer"][index, observed.edges] if view.summary.edge_test else None
    position = 0 if p_fwer is None else int(p_fwer.argmin())
    means = [
        (group, float(np.nanmean(values)))
        for group, values in zip(view.group_names(index), observed.means[:, position], strict=True)
        if np.isfinite(values).any()
    ]
    name = " ".join(view.edge_name(observed.edges[position]))
    return LeadingEdge(name, None if p_fwer is None else float(p_fwer[position]), means)
