"""The figures of one model, with their captions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from service.analysis.model import StoredModel
from service.analysis.observed import ObservedMeans, group_names
from service.analysis.summaries import Candidate
from service.report.charts import Chart, Charts
from service.report.plots.circles import draw_circles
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
from service.report.plots.places import draw_places
from service.report.plots.style import SERIES, shorten
from service.report.plots.tuning import Search, draw_searches
from service.report.terms import Term
from service.report.view import ModelView
from service.report.wording import number, ordering_note, p_value, percent, sentence_case, slugs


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
        if term.covariate == index and view.n_selected(term):
            charts |= _effect_charts(view, term)
    if view.summary.edge_test:
        charts[f"test-{slug}"] = _test_chart(view, index, view.summary.edge_test.alpha)
    return charts


def _events_note(view: ModelView) -> str:
    shaded = " Shaded bands are the task’s events." if view.timeline.visible_events and view.dynamic else ""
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
        "group’s mean covariates. These edges were picked for their strength, so they overstate the typical "
        f"difference.{_events_note(view)}{shown}",
        partial(_draw_curves, view=view, covariate=index),
    )


def _draw_curves(figure: Figure, view: ModelView, covariate: int | None) -> None:
    observed = view.model.observed(covariate)
    fitted = view.model.predictor.predict(observed.design, edges=observed.edges)
    panels = [
        Curves(_edge_title(view, covariate, edge), fitted[:, :, position], observed.means[:, position])
        for position, edge in enumerate(observed.edges)
    ]
    groups = _group_labels(view, covariate, observed)
    draw_curves(figure, view.timeline, sentence_case(view.units.mean), groups, panels)


def _edge_title(view: ModelView, covariate: int | None, edge: int) -> str:
    name = shorten(view.edge_name(edge), 48)
    if covariate is None:
        return name
    notes = []
    if view.summary.edge_test:
        notes.append(f"family-wise p = {p_value(view.model.arrays['p_fwer'][covariate, edge])}")
    if view.selects:
        columns = [term.column for term in view.terms if term.covariate == covariate]
        notes.append("selected" if view.model.predictor.selected[columns, edge].any() else "not selected")
    return f"{name}\n{', '.join(notes)}".strip()


def _group_labels(view: ModelView, index: int | None, observed: ObservedMeans) -> list[str]:
    covariate = None if index is None else view.summary.covariates[index]
    names = [shorten(group_names(covariate)[group], 16) for group in observed.groups]
    if covariate and covariate.kind == "numeric":
        column = next(term.column for term in view.terms if term.covariate == index)
        ends = [("Low", "High")[group] for group in observed.groups]
        values = zip(ends, observed.design[:, column], strict=True)
        names = [f"{end} {shorten(covariate.name)}: mean {number(value)}" for end, value in values]
    elif covariate:
        names = [f"{shorten(covariate.name, 16)} = {name}" for name in names]
    else:
        names = ["All subjects"]
    return [f"{name} (n = {size:,})" for name, size in zip(names, observed.sizes, strict=True)]


def _effect_charts(view: ModelView, term: Term) -> Charts:
    layout, directed, unit = view.layout, view.summary.directed, term.unit(view.units.effect)

    def heat_map(figure: Figure) -> None:
        main, *moments = panels = view.effect_panels(term)
        scale = diverging_scale(unit, *(panel.matrix for panel in panels))
        draw_heat_map(figure, layout, directed, scale, main, moments)

    def circles(figure: Figure) -> None:
        draw_circles(figure, layout, directed, unit, view.effect_panels(term))

    def places(figure: Figure) -> None:
        draw_places(figure, layout, directed, unit, view.effect_panels(term))

    when = f", averaged over time and at {len(view.moments)} chosen times" * (len(view.moments) > 1)
    blank = " White edges were not selected." * view.selects
    edges = "selected edges" if view.selects else "edges"
    if view.n_selected(term) > MOST_LINKS:
        edges = f"{MOST_LINKS} {edges} with the largest effect in each panel"
    lines = f"Lines are the {edges}{when}: red where the {view.units.mean} rises, blue where it falls."
    charts = {
        f"slopes-{term.slug}": Chart(
            f"The effect of {term.title}",
            f"The change in {view.units.effect} on each edge{when}.{blank} {ordering_note(layout)}",
            heat_map,
        ),
        f"circle-{term.slug}": Chart(f"The network of {term.title}, by {layout.group_kind}", lines, circles),
    }
    if layout.positions and layout.positions.space == "brain":
        note = " Each side view has the edges within its hemisphere. The outline is schematic."
        charts[f"brain-{term.slug}"] = Chart(
            f"The network of {term.title}, on the brain", lines + note, places
        )
    elif layout.positions:
        charts[f"map-{term.slug}"] = Chart(f"The network of {term.title}, in space", lines, places)
    return charts


def _test_chart(view: ModelView, index: int, alpha: float) -> Chart:
    arrays, square = view.model.arrays, view.model.predictor.edges.to_matrix
    names = f"False discovery rate {percent(alpha)}", f"Family-wise p ≤ {alpha:g}"

    def draw(figure: Figure) -> None:
        evidence = square(-np.log10(arrays["p"][index]))
        passing = [square(arrays[name][index] <= alpha) for name in ("q", "p_fwer")]
        marks = Marks("Edges that pass", passing[0], passing[1], names)
        scale = magnitude_scale("−log10 p, not corrected", evidence)
        draw_heat_map_row(figure, view.layout, scale, [Panel("Evidence", evidence)], marks)

    return Chart(
        f"The edge test of {view.summary.covariates[index].name}",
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
        searches.append(Search("penalty", "Penalty λ", f"Penalty, {title}", path, summary.penalty))
    searches.append(Search("n_selected", "Selected slopes", f"Model size, {title}", path, summary.n_selected))
    return [search for search in searches if len(search.candidates) > 1]
