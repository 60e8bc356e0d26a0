"""The figures of one covariate's tests and estimates, from wide to narrow."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from model_core.results.edge_table import ESTIMATE_ARRAYS
from service.report.charts import Chart, Charts
from service.report.layout import community_name
from service.report.plots.circles import draw_circles
from service.report.plots.forests import Forest, draw_forests
from service.report.plots.frames import Panel
from service.report.plots.links import MOST_LINKS
from service.report.plots.matrices import Marks, draw_heat_map_row, magnitude_scale
from service.report.plots.pairs import Scores, draw_pairs_and_nodes
from service.report.plots.style import shorten
from service.report.terms import is_spline
from service.report.view import ModelView
from service.report.wording import ordering_note, percent

_FOREST_EDGES = 12
_EDGES_OF_MANY_LEVELS = 3
_MOST_LEVELS = 30


def evidence_charts(view: ModelView, index: int) -> Charts:
    charts: Charts = {}
    if view.network_tests(index):
        charts |= {"pairs": _pairs(view, index)} | _clusters(view, index)
    if view.tested(index):
        charts["test"] = _edge_test(view, index)
    # A design that allows no test allows no interval either.
    sound = view.tested(index) or view.summary.edge_test is None
    if view.has_estimates and sound and not is_spline(view.summary.covariates[index]):
        charts["estimates"] = _estimates(view, index)
    return {f"{kind}-{view.slugs[index]}": chart for kind, chart in charts.items()}


def _pairs(view: ModelView, index: int) -> Chart:
    summary, arrays, terms = view.summary, view.model.arrays, view.terms_of(index)
    assert summary.network_tests is not None

    def scores(level: str, names: list[str]) -> Scores:
        direction = arrays[f"{level}_direction"][index] if len(terms) == 1 else None
        return Scores(names, arrays[f"{level}_statistic"][index], direction, arrays[f"p_{level}"][index])

    pairs = scores("pair", list(map(community_name, summary.network_tests.communities)))
    nodes = scores("node", summary.nodes.labels)
    colours = (
        "Colour is the edges’ mean z: red for a positive effect, blue for a negative one. "
        "A pale cell can pass, if its edges move in both directions."
        if len(terms) == 1
        else "Colour is the edges’ mean z². All columns are tested together, so there is no direction."
    )
    return Chart(
        f"Communities and nodes: {terms[0].title if len(terms) == 1 else terms[0].name}",
        "Left: the edges within each community and between each pair. A cell is large and outlined where "
        f"its family-wise p is at most {view.alpha:g}. {colours} Right: the nodes with the most evidence, "
        "filled where they pass.",
        partial(draw_pairs_and_nodes, pairs=pairs, nodes=nodes, alpha=view.alpha, directed=summary.directed),
    )


def _clusters(view: ModelView, index: int) -> Charts:
    arrays, (term, *others) = view.model.arrays, view.terms_of(index)
    inside = np.isin(arrays["edge_cluster"][index], np.flatnonzero(arrays["cluster_p"] <= view.alpha))
    if others or not inside.any():
        return {}

    def draw(figure: Figure) -> None:
        estimates = np.where(inside, arrays["estimate"][term.column], np.nan)
        panel = Panel("Edges in clusters", view.model.predictor.edges.to_matrix(estimates, diagonal=np.nan))
        draw_circles(figure, view.layout, view.summary.directed, term.unit(view.units.effect), [panel])

    shown = f"the {MOST_LINKS} largest estimates among " * bool(inside.sum() > MOST_LINKS)
    caption = (
        f"Lines are {shown}the {inside.sum():,} edges of the clusters that pass: red for a positive "
        "effect, blue for a negative one. The evidence is for each cluster as a whole."
    )
    return {"clusters": Chart(f"Clusters of edges: {term.title}", caption, draw)}


def _edge_test(view: ModelView, index: int) -> Chart:
    name, square = view.summary.covariates[index].name, view.model.predictor.edges.to_matrix
    names = f"False discovery rate {percent(view.alpha)}", f"Family-wise p ≤ {view.alpha:g}"

    def draw(figure: Figure) -> None:
        evidence = square(-np.log10(view.model.arrays["p"][index]))
        passing = [square(view.passing(test, index)) for test in ("q", "p_fwer")]
        marks = Marks("Edges that pass", passing[0], passing[1], names)
        panels = [Panel(f"Evidence for {shorten(name)}", evidence)]
        draw_heat_map_row(
            figure, view.layout, magnitude_scale("−log10 p, not corrected", evidence), panels, marks
        )

    return Chart(
        f"The edge test of {name}",
        "Left: each edge’s own p-value, with the subject as the unit. Right: the edges that "
        f"remain after correcting for all {view.summary.n_edges:,}. {ordering_note(view.layout)}",
        draw,
    )


def _estimates(view: ModelView, index: int) -> Chart:
    """A panel for each column with the edges as rows, or with many columns the other way round."""
    arrays, terms, tested = view.model.arrays, view.terms_of(index), view.tested(index)
    by_edge, test = terms[0].minor, "p_level_fwer" if len(terms) > 1 else "p_fwer"

    def draw(figure: Figure) -> None:
        edges = view.ranked_edges(index)[: _EDGES_OF_MANY_LEVELS if by_edge else _FOREST_EDGES]
        columns = [term.column for term in terms[:_MOST_LEVELS]]
        values = np.array([arrays[name][columns][:, edges] for name in ESTIMATE_ARRAYS])
        passes = np.zeros(values.shape[1:], dtype=bool)
        if tested:
            passes = arrays[test][columns if len(terms) > 1 else [index]][:, edges] <= view.alpha
        titles = [shorten(term.step, 50) for term in terms[:_MOST_LEVELS]]
        rows = [f"{shorten(a)} {sign} {shorten(b)}" for a, sign, b in map(view.edge_name, edges)]
        if by_edge:
            titles, rows, values, passes = rows, titles, values.swapaxes(1, 2), passes.T
        forests = [Forest(title, values[:, at], passes[at]) for at, title in enumerate(titles)]
        draw_forests(figure, rows, forests, f"Change in {view.units.effect}")

    filled = f" A filled dot has a family-wise p of at most {view.alpha:g}" * tested
    filled += (" for that contrast alone." if len(terms) > 1 else ".") * tested
    filled += " An edge can also pass by its change over time." * view.tests_change(index)
    return Chart(
        f"Estimates on the strongest edges for {terms[0].name}",
        f"The effect on the edge’s mean over time, unshrunk{view.adjusted_note}, with its 95% confidence "
        f"interval.{filled} The intervals do not allow for picking the strongest of "
        f"{view.summary.n_edges:,} edges, so these estimates tend to be too large."
        + f" The first {_MOST_LEVELS} contrasts are drawn."
        * (len(terms) > _MOST_LEVELS),
        draw,
    )
