"""A model's curves on a few edges: means over time, effects over time, and means along a covariate."""

import math
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from model_core.arrays import Floats
from model_core.design.coding import Design
from model_core.design.terms import variables_of
from model_core.design.variables import NumericCovariate, Variable
from service.analysis.results.observed import ObservedMeans, group_names
from service.report.charts import Chart, Charts
from service.report.plots.curves import Curves, draw_curves
from service.report.plots.style import SERIES, shorten
from service.report.terms import Term, covariate_value
from service.report.timeline import Timeline
from service.report.view import ModelView
from service.report.wording import METHOD_NAMES, p_value, sentence_case

_PANELS = 6
_TITLE_LETTERS = 38
_LARGEST_GROUPS = 4
_PICKED = "These edges were picked for their strength, so they overstate the typical effect."


def baseline_curves(view: ModelView) -> Charts:
    curves = _groups(view, None)
    dots = "; dots are the observed means" * bool(curves.sizes.any())
    caption = f"Lines are the fitted {view.units.mean} at the mean covariates{dots}."
    draw = partial(_draw_means, view=view, covariate=None, groups=curves)
    return {"baseline-curves": Chart("The strongest edges of the baseline", caption + _notes(view), draw)}


def mean_curves(view: ModelView, index: int) -> Charts:
    groups, name = _groups(view, index), view.summary.covariates[index].name
    if not len(groups.groups):
        return {}
    if groups.sizes.any():
        caption = (
            f"Dots are each group’s raw means, adjusted for nothing. Lines are the fitted {view.units.mean}, "
            "μ(t), at each group’s own mean covariates, so other terms can part them too. Where all groups "
            "share one line, it is black."
        )
    else:
        caption = f"The fitted {view.units.mean}, μ(t), with all else at its average."
    if len(groups.groups) > len(SERIES):
        caption += f" Of {len(groups.groups)} groups, {_LARGEST_GROUPS} are drawn"
        caption += ", the largest." if groups.sizes.any() else "."
        kept = np.sort(np.argsort(-groups.sizes, kind="stable")[:_LARGEST_GROUPS])
        _, *by_group = vars(groups).values()
        groups = ObservedMeans(groups.edges, *(own[kept] for own in by_group))
    draw = partial(_draw_means, view=view, covariate=index, groups=groups)
    chart = Chart(f"The strongest edges for {name}", f"{caption} {_PICKED}{_notes(view)}", draw)
    return {f"curves-{view.slugs[index]}": chart}


def effect_curves(view: ModelView, term: Term) -> Charts:
    predictor = view.model.predictor
    if not (predictor.has_intervals and view.dynamic):
        return {}

    def draw(figure: Figure) -> None:
        edges, scale = view.ranked_edges(term.covariate)[:_PANELS], view.model.effect_scale(term.column)
        timeline, bands = view.timeline, np.array(predictor.effect_bands(term.column, edges)) * scale
        fitted = (
            predictor.effect_tubes(term.column)[edges] @ predictor.basis.evaluate(timeline.grid).T * scale
        )
        panels = [
            Curves(
                _title(view, term.covariate, edge, "p_varying"), fitted[None, at], None, bands[:, None, at]
            )
            for at, edge in enumerate(edges)
        ]
        unit = f"Change in {view.units.effect}"
        draw_curves(figure, timeline, unit, [shorten(term.title, 90)], panels, zero=True)

    caption = (
        "The fitted effect, with a joint 95% band: one that holds the edge’s whole curve at once, and "
        "is often wider than the interval of its mean. A rise or fall is a finding only where the test of "
        f"change over time passes. {_PICKED}{_time_note(view)}"
    )
    chart = Chart(f"The effect of {term.title} over time", caption, draw, term.minor)
    return {f"effect-curves-{term.slug}": chart}


def response_curves(view: ModelView, index: int) -> Charts:
    """For a power, a spline or an interaction, whose shape no single number shows."""
    design, covariate = view.model.design, view.summary.covariates[index]
    variables = [design.by_name[name] for name in dict.fromkeys(variables_of(covariate))]
    along = next((own for own in variables if isinstance(own, NumericCovariate)), None)
    if covariate.kind != "derived" or along is None:
        return {}
    others = [own for own in variables if own is not along]
    edges, size = view.ranked_edges(index), view.fitted_size(index)
    edges = edges[size[edges] > 0][:_PANELS]
    if not len(edges) or math.prod(len(_settings(own)) for own in others) > len(SERIES):
        return {}

    def draw(figure: Figure) -> None:
        axis = Timeline(np.array([0.0, 1.0]), np.array([along.min, along.max]), axis_name=shorten(along.name))
        values = np.interp(axis.grid, axis.times, axis.axis)
        rows = _rows(design, [*others, along], [*map(_settings, others), values.tolist()])
        means = view.model.predictor.predict(rows, None, edges).mean(axis=1)
        means = means.reshape(-1, len(values), len(edges))
        panels = [Curves(_title(view, index, edge), means[:, :, at]) for at, edge in enumerate(edges)]
        names = [shorten(", ".join(own), 44) or "Fitted" for own in product(*map(_setting_names, others))]
        draw_curves(figure, axis, sentence_case(view.units.mean), names, panels)

    caption = (
        f"The fitted {view.units.mean}{', averaged over time,' * view.dynamic} across the range of "
        f"{along.name}, with all else at its average. It is least certain near the ends. {_PICKED}"
    )
    return {f"response-{view.slugs[index]}": Chart(f"The shape of {covariate.name}", caption, draw)}


def _groups(view: ModelView, index: int | None) -> ObservedMeans:
    """The groups that were observed. A model that came without its dataset gets typical, empty ones."""
    model, observed = view.model, view.model.observed(index)
    if len(observed.edges) or not group_names(model.design, index):
        return observed
    if index is None:
        baseline = model.predictor.edges.from_matrix(model.mean_baseline)
        edges, rows = np.argsort(-baseline, kind="stable"), _rows(model.design, [], [])
    else:
        variables = [model.design.by_name[name] for name in variables_of(model.design.covariates[index])]
        edges, rows = (
            view.ranked_edges(index),
            _rows(model.design, variables, list(map(_settings, variables))),
        )
    edges, count = edges[:_PANELS], len(rows)
    means = np.full((count, len(edges), view.summary.n_times), np.nan)
    return ObservedMeans(edges, np.arange(count), np.zeros(count, dtype=np.int64), rows, means)


def _settings(variable: Variable) -> list[float]:
    return [variable.low, variable.high] if variable.kind == "numeric" else list(range(len(variable.levels)))


def _setting_names(variable: Variable) -> list[str]:
    if variable.kind == "numeric":
        return [f"{variable.name} = {covariate_value(variable, value):g}" for value in _settings(variable)]
    return [f"{variable.name} = {level}" for level in variable.levels]


def _rows(design: Design, variables: list[Variable], settings: list[list[float]]) -> Floats:
    """X for every combination of the settings. Other numbers are at their means, and factors averaged."""
    chosen = np.array(list(product(*settings)), dtype=float)
    values = {
        own.name: np.full(len(chosen), own.mean if own.kind == "numeric" and variables else np.nan)
        for own in design.variables
    }
    values |= {own.name: column for own, column in zip(variables, chosen.T, strict=True)}
    return design.filled(values, len(chosen))


def _draw_means(figure: Figure, view: ModelView, covariate: int | None, groups: ObservedMeans) -> None:
    predictor, edges = view.model.predictor, groups.edges
    fitted = predictor.predict(groups.design, view.timeline.grid, edges)
    bands = (
        np.array(predictor.predict_interval(groups.design, None, edges)) if predictor.has_intervals else None
    )
    panels = [
        Curves(
            _title(view, covariate, edge),
            fitted[:, :, at],
            groups.means[:, at],
            None if bands is None else bands[..., at],
        )
        for at, edge in enumerate(edges)
    ]
    sized = zip(view.group_names(covariate, groups), groups.sizes.tolist(), strict=True)
    names = [shorten(name, 44) + f" (n = {size:,})" * bool(size) for name, size in sized]
    draw_curves(figure, view.timeline, sentence_case(view.units.mean), names, panels)


def _title(view: ModelView, covariate: int | None, edge: int, test: str = "p_fwer") -> str:
    source, joint, target = view.edge_name(edge)
    space = " " if len(source) + len(target) <= _TITLE_LETTERS else "\n"
    name = f"{shorten(source, _TITLE_LETTERS)} {joint}{space}{shorten(target, _TITLE_LETTERS)}"
    if covariate is None:
        return name
    notes = []
    if view.tested(covariate) and test in view.model.arrays:
        kind = "change over time: " * (test == "p_varying")
        notes.append(f"{kind}family-wise p = {p_value(view.model.arrays[test][covariate, edge])}")
    if view.selects:
        columns = [term.column for term in view.terms_of(covariate)]
        notes.append("selected" if view.model.predictor.selected[columns, edge].any() else "not selected")
    return f"{name}\n{', '.join(notes)}".strip()


def _notes(view: ModelView) -> str:
    if view.model.predictor.has_intervals:
        return f" The band about a line is its pointwise 95% confidence interval.{_time_note(view)}"
    return f" {METHOD_NAMES[view.summary.method]} has no confidence bands.{_time_note(view)}"


def _time_note(view: ModelView) -> str:
    shaded = " Upright shading marks the task’s events." if view.timeline.visible_events else ""
    built, tr = view.summary.construction, view.summary.tr
    if built and tr and view.summary.n_times > 1:
        return f"{shaded} Each time is the centre of a {built.window * tr:g} s window."
    return shaded
