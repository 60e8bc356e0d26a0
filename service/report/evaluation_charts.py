"""New subjects against a model: who is unusual and where, as findings and as figures."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.special import bdtr

from model_core.arrays import Booleans, Floats, Integers
from model_core.inference.networks.communities import find_communities
from service.analysis.results.evaluation import EXTREME_Z, StoredEvaluation
from service.report.charts import Chart, Charts
from service.report.layout import NodeLayout
from service.report.network_charts import network_charts
from service.report.plots.frames import Panel
from service.report.plots.links import MOST_LINKS
from service.report.plots.matrices import Scale, draw_heat_map, draw_heat_map_row
from service.report.plots.style import DIVERGING, shorten
from service.report.plots.subjects import UNUSUAL_CENTILE, Subjects, draw_subjects
from service.report.wording import centile, ordering_note

_DESCRIBED, _DRAWN, _NAMED_NODES = 5, 3, 3
_MEAN_Z_REACH = 4  # standard errors, so that what chance gives stays pale


class Tally(NamedTuple):
    """Subjects beyond the 95th centile. Chance gives from `fewest` to `most` in 95% of samples or more."""

    n_scored: int
    n_above: int
    expected: float
    fewest: int
    most: int


class UnusualSubject(NamedTuple):
    """`nodes` and `edge` are where the subject deviates most."""

    name: str
    deviation: float
    centile: float
    n_extreme: int
    nodes: list[str]
    edge: str
    z: float


def evaluation_figures(evaluation: StoredEvaluation) -> Charts:
    """Every figure of the evaluation's report, by name. No name holds a subject's id."""
    return EvaluationView(evaluation).charts


@dataclass(frozen=True)
class EvaluationView:
    evaluation: StoredEvaluation

    @cached_property
    def layout(self) -> NodeLayout:
        nodes = self.evaluation.summary.nodes
        baseline = self.evaluation.edges.to_matrix(self.evaluation.arrays["baseline"])
        communities = nodes.attributes.get("community") or find_communities(baseline).labels.tolist()
        return NodeLayout.of(nodes, communities, baseline)

    @cached_property
    def ranked(self) -> Integers:
        """The subjects who have a score, the most unusual first."""
        deviation = self.evaluation.arrays["deviation"]
        return np.argsort(-deviation, kind="stable")[: np.isfinite(deviation).sum()]

    @cached_property
    def _ids(self) -> list[str]:
        return self.evaluation.subject_ids

    @property
    def _above(self) -> Booleans:
        return np.asarray(self.evaluation.arrays["centile"] > UNUSUAL_CENTILE)

    @property
    def names_above(self) -> list[str]:
        return [self._ids[subject] for subject in self.ranked if self._above[subject]]

    @property
    def median_deviation(self) -> float:
        return float(np.median(self.evaluation.arrays["deviation"][self.ranked]))

    def tally(self, controls: bool | None = None) -> Tally:
        """Of everyone, or of the controls or the others alone."""
        subjects = self.ranked
        if controls is not None:
            subjects = subjects[self.evaluation.arrays["control"][subjects] == controls]
        count, share = len(subjects), 1 - UNUSUAL_CENTILE / 100
        fewest, most = np.searchsorted(bdtr(np.arange(count + 1), count, share), [0.025, 0.975]).tolist()
        return Tally(count, int(self._above[subjects].sum()), round(count * share, 1), fewest, most)

    @property
    def unusual(self) -> list[UnusualSubject]:
        return [self._describe(subject) for subject in self.ranked[:_DESCRIBED]]

    def _describe(self, subject: int) -> UnusualSubject:
        arrays, edges, labels = self.evaluation.arrays, self.evaluation.edges, self.layout.labels
        z, ends = arrays["z"][subject], np.r_[edges.rows, edges.cols]
        squares, seen = (
            np.bincount(ends, np.tile(own, 2)) for own in (np.nan_to_num(z) ** 2, np.isfinite(z))
        )
        nodes = np.argsort(-squares / np.maximum(seen, 1), kind="stable")[:_NAMED_NODES]
        edge = int(np.nanargmax(np.abs(z)))
        return UnusualSubject(
            name=self._ids[subject],
            deviation=arrays["deviation"][subject],
            centile=arrays["centile"][subject],
            n_extreme=int(arrays["n_extreme_edges"][subject]),
            nodes=[labels[node] for node in nodes],
            edge=f"{labels[edges.rows[edge]]} {'→' if edges.directed else '–'} {labels[edges.cols[edge]]}",
            z=float(z[edge]),
        )

    @cached_property
    def charts(self) -> Charts:
        if not len(self.ranked):
            return {}
        charts = {"centiles": self._centiles(), "unusual-subjects": self._maps()} | self._most_unusual()
        return charts | ({"mean-z": self._mean()} if len(self.ranked) > 1 else {})

    def _square(self, z: Floats) -> Floats:
        return self.evaluation.edges.to_matrix(z.astype(float), diagonal=np.nan)

    def _centiles(self) -> Chart:
        scores = (self.evaluation.arrays[name][self.ranked] for name in Subjects._fields)
        return Chart(
            "Each subject’s scores",
            "Left: the subjects’ centiles, which are spread evenly if they are like the fitted subjects. "
            "Right: each subject’s deviation and loss; the numbers are ranks in the table.",
            partial(draw_subjects, subjects=Subjects(*scores)),
        )

    def _maps(self) -> Chart:
        arrays, reach = self.evaluation.arrays, EXTREME_Z + 1
        scale = Scale("z of the edge’s mean over time", DIVERGING, Normalize(-reach, reach))

        def draw(figure: Figure) -> None:
            panels = [
                Panel(
                    f"{shorten(self._ids[subject], 24)}, centile {centile(arrays['centile'][subject])}",
                    self._square(arrays["z"][subject]),
                )
                for subject in self.ranked[:_DRAWN]
            ]
            if len(panels) > 1:
                draw_heat_map_row(figure, self.layout, scale, panels)
            else:
                draw_heat_map(figure, self.layout, self.evaluation.summary.directed, scale, panels[0])

        return Chart(
            "Where the most unusual subjects deviate",
            "Red edges are above the model’s prediction for the subject, and blue ones below it. White ones "
            f"were never observed. {ordering_note(self.layout)}",
            draw,
        )

    def _most_unusual(self) -> Charts:
        name, z = self._ids[self.ranked[0]], self.evaluation.arrays["z"][self.ranked[0]]
        extreme = np.abs(z) > EXTREME_Z
        if not extreme.any():
            return {}
        shown = f"the {MOST_LINKS} largest of " * bool(extreme.sum() > MOST_LINKS)
        return network_charts(
            "most-unusual",
            f"The extreme edges of {name}",
            f"Lines are {shown}the edges beyond |z| = {EXTREME_Z}: red above the prediction, blue below it. "
            "Some edges are this far out by chance.",
            self.layout,
            self.evaluation.summary.directed,
            "z",
            lambda: [Panel(shorten(name, 60), self._square(np.where(extreme, z, np.nan)))],
        )

    def _mean(self) -> Chart:
        def draw(figure: Figure) -> None:
            z = self.evaluation.arrays["z"]
            counts = np.isfinite(z).sum(axis=0)
            mean = np.nansum(z, axis=0, dtype=float) / np.where(counts, counts, np.nan)
            reach = _MEAN_Z_REACH / np.sqrt(len(self.ranked))
            scale = Scale("Mean z", DIVERGING, Normalize(-reach, reach))
            panel = Panel("All new subjects", self._square(mean))
            draw_heat_map(figure, self.layout, self.evaluation.summary.directed, scale, panel)

        return Chart(
            "What the new subjects share",
            "Each edge’s z, averaged over the subjects. Chance gives about "
            f"±{2 / np.sqrt(len(self.ranked)):.2g}. A pattern beyond that is common to these subjects, as a "
            f"scanner’s effect or a patient group’s would be. {ordering_note(self.layout)}",
            draw,
        )
