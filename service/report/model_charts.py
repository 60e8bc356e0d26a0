"""The figures of one model, with their captions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from model_core.results.summary import Candidate
from model_core.wording import counted
from service.analysis.results.model import StoredModel
from service.report.charts import Chart, Charts
from service.report.network_charts import network_charts
from service.report.plots.curves import Curves, draw_curves
from service.report.plots.frames import Panel
from service.report.plots.links import MOST_LINKS
from service.report.plots.matrices import (
    Marks,
    diverging_scale,
    draw_heat_map,
    draw_heat_map_row,
    magnitude_scale,
    mean_scale,
)
from service.report.plots.style import SERIES, shorten
from service.report.plots.tuning import Search, draw_searches
from service.report.terms import Term
from service.report.view import ModelView
from service.report.wording import ordering_note, p_value, percent, sentence_case, slugs

_TITLE_LETTERS = 38


def model_figures(model: StoredModel, times: Sequence[float] | None = None) -> Charts:
    """Every figure of the model's report, by name. `times` in [0, 1] are where effects are drawn."""
    view = ModelView(model, times)
    figures = baseline_charts(view)
    for index in range(len(model.summary.covariates)):
        figures |= covariate_charts(view, index)
    return figures | tuning_charts(view)


def baseline_charts(view: ModelView) -> Charts:
    units, summary = view.units, view.summary
    scale = mean_scale(sentence_case(units.mean), summary.family, view.baseline)
    averaged = f", from the baseline’s mean over time on the {units.link} scale" if view.dynamic else ""
    panel = Panel("Baseline", view.baseline)
    charts = {
        "baseline": Chart(
            "The baseline network",
            f"The {units.mean} for {view.baseline_subject}{averaged}. {ordering_note(view.layout)}",
            partial(draw_heat_map, layout=view.layout, directed=summary.directed, scale=scale, main=panel),
        )
    }
    if len(view.model.observed().groups):
        charts["baseline-curves"] = Chart(
            "The strongest edges of the baseline",
            f"Lines are the fitted {units.mean} at the mean covariates; dots are the observed means."
            + _events_note(view),
            partial(_draw_curves, view=view, covariate=None),
        )
    return charts


def covariate_charts(view: ModelView, index: int) -> Charts:
    slug = slugs(covariate.name for covariate in view.summary.covariates)[index]
    charts = {}
    if len(view.model.observed(index).groups):
        charts[f"curves-{slug}"] = _curves_chart(view, index)
    for term in view.terms:
        if term.covariate == index and view.has_effect(term):
            charts |= _effect_charts(view, term)
    if view.summary.edge_test:
        charts[f"test-{slug}"] = _test_chart(view, index, view.summary.edge_test.alpha)
    return charts


def _events_note(view: ModelView) -> str:
    shaded = " Shaded bands are the task’s events." if view.timeline.visible_events else ""
    built, tr = view.summary.construction, view.summary.tr
    if built and tr and view.summary.n_times > 1:
        return f"{shaded} Each time is the centre of a {built.window * tr:g} s window."
    return shaded


def _curves_chart(view: ModelView, index: int) -> Chart:
    covariate = view.summary.covariates[index]
    groups = "each level" if covariate.kind == "categorical" else "the subjects with low and with high values"
    shown = f" The first {len(SERIES)} levels are drawn." * (
        len(view.model.observed(index).groups) > len(SERIES)
    )
    return Chart(
        f"The strongest edges for {covariate.name}",
        f"Dots are the observed means of {groups}; lines are the fitted {view.units.mean}, μ(t), at each "
        "group’s mean covariates (black where the groups share one). These edges were picked for their "
        f"strength, so they overstate the typical difference.{_events_note(view)}{shown}",
        partial(_draw_curves, view=view, covariate=index),
    )


def _draw_curves(figure: Figure, view: ModelView, covariate: int | None) -> None:
    observed = view.model.observed(covariate)
    fitted = view.model.predictor.predict(observed.design, view.timeline.grid, observed.edges)
    panels = [
        Curves(_edge_title(view, covariate, edge), fitted[:, :, position], observed.means[:, position])
        for position, edge in enumerate(observed.edges)
    ]
    sized = zip(view.group_names(covariate), observed.sizes, strict=True)
    groups = [f"{shorten(name, 44)} (n = {size:,})" for name, size in sized]
    draw_curves(figure, view.timeline, sentence_case(view.units.mean), groups, panels)


def _edge_title(view: ModelView, covariate: int | None, edge: int) -> str:
    source, joint, target = view.edge_name(edge)
    space = " " if len(source) + len(target) <= _TITLE_LETTERS else "\n"
    name = f"{shorten(source, _TITLE_LETTERS)} {joint}{space}{shorten(target, _TITLE_LETTERS)}"
    if covariate is None:
        return name
    notes = []
    if view.summary.edge_test:
        notes.append(f"family-wise p = {p_value(view.model.arrays['p_fwer'][covariate, edge])}")
    if view.selects:
        columns = [term.column for term in view.terms if term.covariate == covariate]
        notes.append("selected" if view.model.predictor.selected[columns, edge].any() else "not selected")
    return f"{name}\n{', '.join(notes)}".strip()


def _effect_charts(view: ModelView, term: Term) -> Charts:
    layout, directed, unit = view.layout, view.summary.directed, term.unit(view.units.effect)

    def heat_map(figure: Figure) -> None:
        main, *moments = panels = view.effect_panels(term)
        scale = diverging_scale(unit, *(panel.matrix for panel in panels))
        draw_heat_map(figure, layout, directed, scale, main, moments)

    when = f", averaged over time and at {counted(len(view.moments), 'chosen time')}" * view.dynamic
    blank = " White edges were not selected." * view.selects
    edges = "selected edges" if view.selects else "edges"
    if view.n_selected(term) > MOST_LINKS:
        edges = f"{MOST_LINKS} {edges} with the largest effect in each panel"
    cells = f"The change in {view.units.effect} on each edge{when}.{blank} {ordering_note(layout)}"
    lines = f"Lines are the {edges}{when}: red where the {view.units.mean} rises, blue where it falls."
    title, panels = f"The effect of {term.title}", partial(view.effect_panels, term)
    charts = {
        f"slopes-{term.slug}": Chart(f"{title}, edge by edge", cells, heat_map),
        **network_charts(term.slug, title, lines, layout, directed, unit, panels),
    }
    return {name: replace(chart, on_request=term.minor) for name, chart in charts.items()}


def _test_chart(view: ModelView, index: int, alpha: float) -> Chart:
    name = view.summary.covariates[index].name
    arrays, square = view.model.arrays, view.model.predictor.edges.to_matrix
    names = f"False discovery rate {percent(alpha)}", f"Family-wise p ≤ {alpha:g}"

    def draw(figure: Figure) -> None:
        evidence = square(-np.log10(arrays["p"][index]))
        passing = [square(arrays[kind][index] <= alpha) for kind in ("q", "p_fwer")]
        marks = Marks("Edges that pass", passing[0], passing[1], names)
        panels = [Panel(f"Evidence for {shorten(name)}", evidence)]
        draw_heat_map_row(
            figure, view.layout, magnitude_scale("−log10 p, not corrected", evidence), panels, marks
        )

    return Chart(
        f"The edge test of {name}",
        "Left: each edge’s own permutation p-value, with the subject as the unit. Right: the edges that "
        f"remain after correcting for all {view.summary.n_edges:,}. {ordering_note(view.layout)}",
        draw,
    )


def tuning_charts(view: ModelView) -> Charts:
    searches = _searches(view)
    if not searches:
        return {}
    caption = (
        "The extended Bayesian information criterion of the candidates that were tried; lower is better."
    )
    return {"tuning": Chart("The eBIC path", caption, partial(draw_searches, searches=searches))}


def _searches(view: ModelView) -> list[Search]:
    """The best candidate of each rank, and the candidates at the rank where sparsity was searched."""
    summary = view.summary
    by_rank: dict[int, list[Candidate]] = {}
    for row in view.model.tuning_path:
        by_rank.setdefault(row["rank"], []).append(Candidate(**row))
    if not by_rank:
        return []
    best = [min(candidates, key=lambda candidate: candidate.ebic) for candidates in by_rank.values()]
    own = by_rank.get(summary.rank or 0, [])
    path = own if len(own) > 1 else max(by_rank.values(), key=len)
    title = f"at rank {path[0].rank}"
    searches = [Search("rank", "Rank of the baseline", "Rank", best, summary.rank)]
    if all(candidate.penalty is not None for candidate in path):
        searches.append(Search("penalty", "Penalty λ", f"λ {title}", path, summary.penalty))
    searches.append(Search("n_selected", "Selected slopes", f"Size {title}", path, summary.n_selected))
    return [search for search in searches if len(search.candidates) > 1]
