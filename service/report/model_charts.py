"""The figures of one model, with their captions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from model_core.wording import counted
from service.analysis.results.model import StoredModel
from service.report.charts import Chart, Charts
from service.report.curve_charts import baseline_curves, effect_curves, mean_curves, response_curves
from service.report.evidence_charts import evidence_charts
from service.report.network_charts import network_charts
from service.report.plots.frames import Panel
from service.report.plots.links import MOST_LINKS
from service.report.plots.matrices import diverging_scale, draw_heat_map, mean_scale
from service.report.terms import Term
from service.report.tuning_charts import tuning_charts
from service.report.view import ModelView
from service.report.wording import ordering_note, sentence_case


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
    chart = Chart(
        "The baseline network",
        f"The {units.mean} for {view.baseline_subject}{averaged}. {ordering_note(view.layout)}",
        partial(draw_heat_map, layout=view.layout, directed=summary.directed, scale=scale, main=panel),
    )
    return {"baseline": chart} | baseline_curves(view)


def covariate_charts(view: ModelView, index: int) -> Charts:
    """The evidence first, and then what the model made of it."""
    charts = evidence_charts(view, index) | mean_curves(view, index) | response_curves(view, index)
    for term in view.terms_of(index):
        if view.has_effect(term):
            charts |= effect_curves(view, term) | _effect_charts(view, term)
    return charts


def _effect_charts(view: ModelView, term: Term) -> Charts:
    layout, directed, unit = view.layout, view.summary.directed, term.unit(view.units.effect)
    moments = view.moments(term.covariate)
    panels = partial(view.effect_panels, term, moments)

    def heat_map(figure: Figure) -> None:
        main, *others = shown = panels()
        scale = diverging_scale(unit, *(panel.matrix for panel in shown))
        draw_heat_map(figure, layout, directed, scale, main, others)

    when = ", averaged over time" * view.dynamic + f" and at {counted(len(moments), 'time')}" * bool(moments)
    count = view.model.predictor.effect_tubes(term.column).any(axis=1).sum()
    blank = " White edges have no slope in the fit." * bool(count < view.summary.n_edges)
    edges = "selected edges" if view.selects else "edges with a slope"
    if count > MOST_LINKS:
        edges = f"{MOST_LINKS} {edges} with the largest effect{' in each panel' * bool(moments)}"
    untested = " This is what predictions use, and is not a test."
    cells = f"The change in {view.units.effect} on each edge{when}.{untested}{blank} {ordering_note(layout)}"
    lines = f"Lines are the {edges}{when}: red where the {view.units.mean} rises, blue where it falls."
    title = f"The fitted effect of {term.title}"
    charts = {
        f"slopes-{term.slug}": Chart(f"{title}, edge by edge", cells, heat_map),
        **network_charts(term.slug, title, lines + untested, layout, directed, unit, panels),
    }
    return {name: replace(chart, on_request=term.minor) for name, chart in charts.items()}
