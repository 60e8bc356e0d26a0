"""The figures of a comparison of two groups, with their captions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from matplotlib.figure import Figure

from model_core.arrays import Array
from service.analysis.results.comparison import StoredComparison
from service.analysis.results.model import StoredModel
from service.report.charts import Chart, Charts
from service.report.layout import NodeLayout
from service.report.network_charts import network_charts
from service.report.plots.frames import Panel
from service.report.plots.links import MOST_LINKS
from service.report.plots.matrices import (
    Marks,
    diverging_scale,
    draw_heat_map_row,
    magnitude_scale,
    mean_scale,
)
from service.report.plots.style import shorten
from service.report.plots.subgraphs import Distances, draw_subgraphs
from service.report.terms import Term, terms_of
from service.report.view import ModelView
from service.report.wording import UNITS, ordering_note, percent, sentence_case, slugs


def comparison_figures(comparison: StoredComparison, models: Sequence[StoredModel]) -> Charts:
    """Every figure of the comparison's report, by name. Those of the group fits need both `models`."""
    return {name: chart for part in compared_terms(comparison, models) for name, chart in part.charts.items()}


def compared_terms(comparison: StoredComparison, models: Sequence[StoredModel]) -> list["ComparedTerm"]:
    summary = comparison.summary
    views = [ModelView(model) for model in models] if len(models) == len(summary.groups) else []
    baseline = np.nan_to_num(views[0].baseline + views[1].baseline) if views else None
    layout = NodeLayout.of(summary.nodes, summary.nodes.attributes["community"], baseline)
    names = slugs(["baseline", *summary.columns])
    terms = [None, *terms_of(summary.design)]
    return [
        ComparedTerm(comparison, views, layout, index, slug, term)
        for index, (slug, term) in enumerate(zip(names, terms, strict=True))
    ]


@dataclass(frozen=True)
class ComparedTerm:
    """The baseline (`term` is None) or one column's slopes, in the two groups."""

    comparison: StoredComparison
    views: Sequence[ModelView]
    layout: NodeLayout
    index: int
    slug: str
    term: Term | None

    @property
    def name(self) -> str:
        return "the baseline" if self.term is None else f"the effect of {self.term.title}"

    @property
    def minor(self) -> bool:
        return self.term is not None and self.term.minor

    @property
    def n_fwer(self) -> int:
        return self.comparison.summary.terms[self.index].n_fwer

    @property
    def alpha(self) -> float:
        return round(1 - self.comparison.summary.level, 12)

    @property
    def differs(self) -> bool:
        return bool(self.comparison.arrays["observed"][self.index].any())

    @property
    def n_by_chance(self) -> int | None:
        """How many edges S marks on average when the groups are alike; unknown where distances tie at 0."""
        distances = self.comparison.arrays["observed"][self.index]
        count = self.comparison.summary.n_permutations
        # The observed distance is equally likely to take any of the count + 1 places.
        marked_places = math.floor(round(self.alpha * count, 6)) + 1
        return round(len(distances) * marked_places / (count + 1)) if distances.all() else None

    @cached_property
    def subgraphs(self) -> list[Distances]:
        rows = self.comparison.subgraphs()[self.index :: len(self.comparison.summary.terms)]
        return [Distances(row.name, row.observed, np.array(row.permuted), row.p) for row in rows]

    @cached_property
    def charts(self) -> Charts:
        charts = {f"distances-{self.slug}": self._distances()}
        if self.subgraphs:
            charts[f"subgraphs-{self.slug}"] = self._subgraphs()
        if self.views and (self.term is None or any(view.has_effect(self.term) for view in self.views)):
            charts[f"groups-{self.slug}"] = self._groups()
        if self.views and self._passing.any():
            charts |= self._networks()
        return {name: replace(chart, on_request=self.minor) for name, chart in charts.items()}

    def _matrix(self, name: str) -> Array:
        return self.comparison.edges.to_matrix(self.comparison.arrays[name][self.index])

    @property
    def _passing(self) -> Array:
        return self.comparison.edges.to_matrix(self.comparison.arrays["p_fwer"][self.index] <= self.alpha)

    @property
    def _passing_name(self) -> str:
        return f"Family-wise p ≤ {self.alpha:g}"

    @property
    def _distance_unit(self) -> str:
        return f"distance between the groups ({UNITS[self.comparison.summary.family].effect})"

    def _distances(self) -> Chart:
        summary = self.comparison.summary
        studentised = ", and where the groups’ noise may differ, in its standard errors too"
        studentised *= bool(summary.n_unequal_noise)

        def draw(figure: Figure) -> None:
            observed, permuted = self._matrix("observed"), self._matrix("permuted_mean")
            panels = [
                Panel(title, np.where(matrix > 0, matrix, np.nan))
                for title, matrix in (("Observed, D_obs", observed), ("Permuted mean, D_per", permuted))
            ]
            names = "S = 1, not corrected", self._passing_name
            marks = Marks("Marked edges, S", self._matrix("significant"), self._passing, names)
            scale = magnitude_scale(sentence_case(self._distance_unit), observed, permuted)
            draw_heat_map_row(figure, self.layout, scale, panels, marks)

        return Chart(
            f"How far the groups differ in {self.name}",
            "D_obs is the Euclidean distance between the groups’ coefficients on each edge (white where "
            f"it is zero), and D_per its mean over {summary.n_permutations:,} permutations of the labels. "
            f"S marks the edges where D_obs exceeds at least {percent(summary.level)} of the permuted "
            f"distances{studentised}. {ordering_note(self.layout)}",
            draw,
        )

    def _subgraphs(self) -> Chart:
        return Chart(
            f"Subgraphs: observed against permuted distance in {self.name}",
            "The mean of the distances that are not zero, over each subgraph’s edges. A triangle to the "
            "right of the cloud is a difference larger than relabelling gives. The p-values are not "
            "corrected for the number of subgraphs.",
            partial(draw_subgraphs, unit=f"Mean {self._distance_unit}", rows=self.subgraphs),
        )

    def _group_titles(self) -> list[str]:
        summary = self.comparison.summary
        column = shorten(summary.group, 18)
        return [
            f"{column} = {shorten(group.level, 18)} (n = {group.n_subjects:,})" for group in summary.groups
        ]

    def _group_matrices(self) -> list[Array]:
        if self.term is None:
            return [view.baseline for view in self.views]
        return [view.effect_panels(self.term)[0].matrix for view in self.views]

    def _groups(self) -> Chart:
        view = self.views[0]

        def draw(figure: Figure) -> None:
            matrices = self._group_matrices()
            if self.term is None:
                scale = mean_scale(sentence_case(view.units.mean), view.summary.family, *matrices)
            else:
                scale = diverging_scale(self.term.unit(view.units.effect), *matrices)
            draw_heat_map_row(figure, self.layout, scale, list(map(Panel, self._group_titles(), matrices)))

        blank = " White edges were not selected." * (self.term is not None and view.selects)
        return Chart(
            f"{sentence_case(self.name)} in each group",
            f"Each group’s own fit{', averaged over time' * view.dynamic}, on one scale.{blank}",
            draw,
        )

    def _networks(self) -> Charts:
        """Only edges that pass family-wise: a network of those that S marks by chance would mislead."""
        summary, units, layout = self.comparison.summary, self.views[0].units, self.layout
        first, second = (shorten(group.level, 18) for group in summary.groups)
        unit = f"Difference in {units.mean if self.term is None else units.effect}, {second} minus {first}"
        in_first, in_second = np.nan_to_num(self._group_matrices())
        panels = [Panel(self._passing_name, np.where(self._passing, in_second - in_first, np.nan))]
        edges = f"{MOST_LINKS} largest differences among the edges" if self.n_fwer > MOST_LINKS else "edges"
        averaged = ", averaged over time" * self.views[0].dynamic
        caption = (
            f"Lines are the {edges} that pass the family-wise test{averaged}: "
            f"red where it is higher in {second}, blue where it is higher in {first}."
        )
        title = f"Where the groups differ in {self.name}"
        return network_charts(self.slug, title, caption, layout, summary.directed, unit, lambda: panels)
