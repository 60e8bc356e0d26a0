"""A stored model in the terms of a report: what its figures and its sentences both draw on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Floats
from service.analysis.results.communities import model_communities
from service.analysis.results.model import StoredModel
from service.analysis.results.observed import group_names
from service.analysis.results.summaries import ModelSummary
from service.errors import InvalidInputError
from service.report.layout import NodeLayout
from service.report.plots.frames import Panel
from service.report.terms import Term, covariate_value, terms_of
from service.report.timeline import MOST_MOMENTS, Moment, Timeline
from service.report.wording import UNITS, Units


@dataclass(frozen=True)
class ModelView:
    """`times`, in [0, 1], are the moments at which effects are drawn."""

    model: StoredModel
    times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        times = self.times or ()
        if len(times) > MOST_MOMENTS or not all(0 <= time <= 1 for time in times):
            raise InvalidInputError(
                "The figures cannot be drawn at these times.",
                field="times",
                remedy=f"Give up to {MOST_MOMENTS} times from 0 to 1.",
            )

    @property
    def summary(self) -> ModelSummary:
        return self.model.summary

    @property
    def units(self) -> Units:
        return UNITS[self.summary.family]

    @property
    def dynamic(self) -> bool:
        """Whether anything that was fitted can change over time."""
        return self.summary.n_times > 1 and self.summary.n_basis > 1

    @property
    def selects(self) -> bool:
        """Whether the method keeps some slopes and sets the rest to zero."""
        return self.summary.method in ("dnetreg", "glsnet")

    @property
    def baseline_subject(self) -> str:
        if not self.summary.covariates:
            return "the average subject"
        return f"a subject with every covariate at {'its mean' if self.summary.options.standardize else 0}"

    @property
    def communities_given(self) -> bool:
        if tests := self.summary.network_tests:
            return not tests.communities_found
        return "community" in self.summary.nodes.attributes

    @cached_property
    def layout(self) -> NodeLayout:
        nodes, tests = self.summary.nodes, self.summary.network_tests
        tested = [tests.communities[at] for at in self.model.arrays["community"]] if tests else None
        communities = tested or nodes.attributes.get("community") or model_communities(self.model).labels
        return NodeLayout.of(nodes, communities, np.nan_to_num(self.baseline))

    @cached_property
    def timeline(self) -> Timeline:
        seconds = self.summary.seconds
        return Timeline(
            np.array(self.summary.times), np.array(seconds) if seconds else None, self.summary.events
        )

    @cached_property
    def moments(self) -> list[Moment]:
        return self.timeline.moments(self.times or None) if self.dynamic else []

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.summary.design)

    @cached_property
    def baseline(self) -> Floats:
        """(n, n) means, NaN on the diagonal. The average over time is taken before the inverse link."""
        means = np.array(self.model.predictor.family.mean(self.model.mean_baseline))
        np.fill_diagonal(means, np.nan)
        return means

    @cached_property
    def baseline_means(self) -> Floats:
        """(n, n) likewise, but averaged after the inverse link: what compares with observed means."""
        predictor = self.model.predictor
        means = predictor.family.mean(predictor.baseline_tubes @ predictor.basis.evaluate(predictor.times).T)
        return predictor.edges.to_matrix(means.mean(axis=1), diagonal=np.nan)

    def n_selected(self, term: Term) -> int:
        return int((self.model.predictor.slope_index[:, 0] == term.column).sum())

    def has_effect(self, term: Term) -> bool:
        return bool(self.n_selected(term)) or term.column in self.model.predictor.dense_columns

    def effect_panels(self, term: Term) -> list[Panel]:
        """The effect's mean over time, then its value at each moment; NaN where no slope was kept."""
        predictor = self.model.predictor
        at_moments = [predictor.basis.evaluate(moment.time)[0] for moment in self.moments]
        weights = np.array([predictor.basis.evaluate(predictor.times).mean(axis=0), *at_moments])
        tubes = predictor.effect_tubes(term.column) * self.model.effect_scale(term.column)
        values = np.where(tubes.any(axis=1), weights @ tubes.T, np.nan)
        titles = ["Mean over time" if self.dynamic else "Effect", *(moment.title for moment in self.moments)]
        return list(map(Panel, titles, predictor.edges.to_matrix(values, diagonal=np.nan)))

    def edge_name(self, edge: int) -> tuple[str, str, str]:
        """The source, the sign that joins, and the target."""
        edges, labels = self.model.predictor.edges, self.summary.nodes.labels
        return labels[edges.rows[edge]], "→" if edges.directed else "–", labels[edges.cols[edge]]

    def group_names(self, index: int | None) -> list[str]:
        """Of the groups of subjects whose observed means were kept for a covariate."""
        if index is None:
            return ["all subjects"]
        covariate, observed = self.summary.covariates[index], self.model.observed(index)
        if covariate.kind == "categorical":
            return [f"{covariate.name} = {covariate.levels[group]}" for group in observed.groups]
        if covariate.kind == "derived":
            prefix = f"{covariate.parts[0].variable}: " if len(covariate.parts) == 1 else ""
            names = group_names(self.model.design, index)
            return [prefix + names[group] for group in observed.groups]
        column = next(term.column for term in self.terms if term.covariate == index)
        return [
            f"{covariate.name} = {mean:g}"
            if mean in (covariate.min, covariate.max)
            else f"{('low', 'high')[group]} {covariate.name}, mean {covariate_value(covariate, mean):g}"
            for group, mean in zip(observed.groups, observed.design[:, column].tolist(), strict=True)
        ]
