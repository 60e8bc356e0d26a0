"""A fitted model as the service keeps and serves it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.inference.groups.rules import P_VALUES
from model_core.results.predictor import Predictor
from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.values import require_node
from service.analysis.results.covariates import column_indices, design_matrix, range_warnings
from service.analysis.results.observed import ObservedMeans
from service.analysis.results.summaries import Candidate, ModelSummary
from service.analysis.results.tables import Table, edge_labels, order_within_terms
from service.errors import InvalidInputError

# Beside the predictor's arrays: (covariates, E) from the edge test, and (p, T, E) from EdgeReg.
TEST_ARRAYS = ("statistic", *P_VALUES)
WALD_ARRAYS = ("wald_p", "wald_q", "wald_p_bonferroni")


class Prediction(NamedTuple):
    """`mu` is (subject, time, node, node), or (subject, time, edge) where edges were chosen."""

    times: list[float]
    nodes: list[str]
    mu: Floats
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class StoredModel:
    """Never changes, so one decoded instance can serve many threads."""

    summary: ModelSummary
    tuning_path: list[dict[str, Any]]
    arrays: dict[str, Array]

    @classmethod
    def load(
        cls, summary: Mapping[str, Any], tuning_path: Iterable[Mapping[str, Any]], arrays: Mapping[str, Array]
    ) -> "StoredModel":
        """From the summary as JSON, and the other two parts as they are."""
        path = [Candidate.model_validate(row).model_dump() for row in tuning_path]
        return cls(ModelSummary.model_validate(summary), path, dict(arrays))

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor.unpack(self.summary.predictor, self.arrays)

    def prediction_shape(self, request: PredictRequest) -> tuple[int, ...]:
        n_times = len(request.times or request.seconds or self.summary.times)
        cells = (len(request.edges),) if request.edges else (self.summary.n_nodes,) * 2
        return len(request.subjects), n_times, *cells

    def predict(self, request: PredictRequest) -> Prediction:
        summary = self.summary
        X = design_matrix(summary.covariates, request.subjects)
        times = self._times_at(request.seconds) if request.seconds else request.times
        edges = self.edge_positions(request.edges) if request.edges else None
        mu = self.predictor.predict(X, times, edges)
        return Prediction(
            times or summary.times, summary.nodes.labels, mu, range_warnings(summary.covariates, X)
        )

    def edge_positions(self, pairs: Iterable[tuple[str, str]]) -> Integers:
        """Where the edges between these node labels are in `predictor.edges`."""
        nodes, index = self.summary.nodes, self.predictor.edges.index
        positions = []
        for place, (source, target) in enumerate(pairs):
            field = f"edges.{place}"
            positions.append(index[require_node(nodes, source, field), require_node(nodes, target, field)])
            if positions[-1] < 0:
                raise InvalidInputError(
                    f"The edge from {source!r} to itself is not modelled.",
                    field=field,
                    remedy="Name two different nodes.",
                )
        return np.array(positions, dtype=np.int64)

    @cached_property
    def mean_baseline(self) -> Floats:
        """(n, n): the baseline on the link scale, averaged over the fitted times."""
        return mean_baseline(self.predictor)

    def effects(self, column: int) -> Floats:
        """(E, T) on the link scale: of one standard deviation, or of a level against the reference."""
        model = self.predictor
        covariate = self.summary.covariates[self._owners[column]]
        step = covariate.sd if covariate.kind == "numeric" else 1.0
        own = model.slope_index[:, 0] == column
        effects = np.zeros((model.edges.count, len(model.times)))
        effects[model.slope_index[own, 1]] = model.slope_values[own] @ model.basis.evaluate(model.times).T
        return np.asarray(effects * step / model.scaling.scale[column])

    def observed(self, covariate: int | None = None) -> ObservedMeans:
        """By the groups of one covariate on its strongest edges; or of everyone, on the baseline's."""
        return ObservedMeans.unpack(observed_prefix(covariate), self.arrays)

    def tensor_cells(self) -> int:
        """About how many numbers `tensors` returns."""
        summary = self.summary
        per_column = summary.n_basis + 1 + len(WALD_ARRAYS) * summary.n_times * ("wald_p" in self.arrays)
        per_cell = summary.n_basis + len(summary.columns) * per_column
        return summary.n_nodes**2 * (per_cell + len(TEST_ARRAYS) * len(summary.covariates))

    def tensors(self) -> dict[str, Array]:
        """Named as in the library. The slopes multiply (x - covariate_center) / covariate_scale."""
        model, square = self.predictor, self.predictor.edges.to_matrix
        tensors = {
            "baseline": square(model.baseline_tubes, axis=0),
            "slopes": square(model.slope_tubes(), axis=1),
            "selected": square(model.selected),
            "times": model.times,
            "basis": model.basis.evaluate(model.times),
            "covariate_center": model.scaling.center,
            "covariate_scale": model.scaling.scale,
        }
        for name, values in self.arrays.items():
            if name.startswith("factor_"):
                tensors[name] = values
            elif name in TEST_ARRAYS + WALD_ARRAYS:
                tensors[name] = square(values, diagonal=name != "statistic")
        return tensors

    def edge_table(self) -> Table:
        """An `EdgeRow` for each column of X and edge: column by column, the strongest evidence first."""
        summary, edges = self.summary, self.predictor.edges
        cells = {"selected": self.predictor.selected, **self._effect_columns()}
        for name in TEST_ARRAYS:
            tested = self.arrays.get(name, np.full((len(summary.covariates), edges.count), np.nan))
            cells[name] = tested[self._owners]
        cells |= {name: self.arrays[name].min(axis=1) for name in WALD_ARRAYS if name in self.arrays}
        terms = [(covariate.name, column) for covariate in summary.covariates for column in covariate.columns]
        labels = np.array(summary.nodes.labels, dtype=object)
        columns = edge_labels(terms, labels[edges.rows], labels[edges.cols])
        table = Table(columns | {name: values.ravel() for name, values in cells.items()})
        return table.take(order_within_terms(-cells["statistic"], -cells["effect"]))

    def _effect_columns(self) -> dict[str, Array]:
        shape = len(self._owners), self.predictor.edges.count
        size, peak, when = np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=int)
        for column in range(shape[0]):
            effects = self.effects(column)
            size[column] = np.sqrt(np.mean(effects**2, axis=1))
            when[column] = np.abs(effects).argmax(axis=1)
            peak[column] = effects[np.arange(shape[1]), when[column]]
        seconds = np.array(self.summary.seconds or [np.nan] * self.summary.n_times)
        return {
            "effect": size,
            "sign": np.sign(peak).astype(int),
            "peak_effect": peak,
            "peak_time": np.where(peak != 0, self.predictor.times[when], np.nan),
            "peak_seconds": np.where(peak != 0, seconds[when], np.nan),
        }

    @cached_property
    def _owners(self) -> list[int]:
        """The covariate that each column of X belongs to."""
        owned = column_indices(self.summary.covariates)
        return [covariate for covariate, columns in enumerate(owned) for _ in columns]

    def _times_at(self, seconds: list[float]) -> list[float]:
        clock = self.summary.seconds
        if clock is None:
            raise InvalidInputError(
                "This model's dataset has no TR, so seconds cannot be placed.",
                field="seconds",
                remedy="Give `times` in [0, 1], or upload the dataset with the option `tr`.",
            )
        first, last = min(clock), max(clock)
        slack = 1e-9 * max(abs(last), 1.0)
        if min(seconds) < first - slack or max(seconds) > last + slack:
            raise InvalidInputError(
                f"The fitted networks are centred on {first:g} to {last:g} s; some seconds lie outside.",
                field="seconds",
                remedy=f"Give seconds from {first:g} to {last:g}.",
            )
        return list(np.interp(seconds, sorted(clock), sorted(self.summary.times)).tolist())


def mean_baseline(model: Predictor) -> Floats:
    return model.edges.to_matrix(model.baseline_tubes @ model.basis.evaluate(model.times).mean(axis=0))


def observed_prefix(covariate: int | None) -> str:
    return "observed_" if covariate is None else f"observed_{covariate}_"
