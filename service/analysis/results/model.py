"""A fitted model as the service keeps and serves it."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.results.record import OBSERVED, ModelRecord, require
from model_core.results.saved import ModelTooLargeError, read_model, write_model
from model_core.results.sparse_means import SparseMeans
from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.values import refusing, require_node
from service.analysis.results.observed import ObservedMeans, group_names, observed_prefix
from service.analysis.results.summaries import ModelSummary
from service.errors import InvalidInputError, TooLargeError

MAX_MODEL_BYTES = 2**30


class Prediction(NamedTuple):
    """`mu` is (subject, time, node, node), or (subject, time, edge) where edges were chosen."""

    times: list[float]
    nodes: list[str]
    mu: Floats | SparseMeans
    warnings: list[str]
    lower: Floats | None = None
    upper: Floats | None = None


@dataclass(frozen=True, eq=False)
class StoredModel(ModelRecord):
    summary_type = ModelSummary

    summary: ModelSummary

    def prediction_shape(self, request: PredictRequest) -> tuple[int, ...]:
        n_times = len(request.times or request.seconds or self.summary.times)
        cells = (len(request.edges),) if request.edges else (self.summary.n_nodes,) * 2
        return len(request.subjects), n_times, *cells

    @refusing()
    def predict(self, request: PredictRequest, *, short: bool = False) -> Prediction:
        """Only with `short` can `mu` be `SparseMeans`."""
        summary, design, model = self.summary, self.design, self.predictor
        values = design.read_records(request.subjects)
        X, warnings = design.filled(values, len(request.subjects)), design.range_warnings(values)
        times = self._times_at(request.seconds) if request.seconds else request.times
        edges = self.edge_positions(request.edges) if request.edges else None
        bounds = model.predict_interval(X, times, edges, request.interval) if request.interval else ()
        usual = not (times or request.edges or bounds)
        mu = model.predict_short(X) if short and usual else model.predict(X, times, edges)
        return Prediction(times or summary.times, summary.nodes.labels, mu, warnings, *bounds)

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

    def observed(self, covariate: int | None = None) -> ObservedMeans:
        """By the groups of one covariate on its strongest edges; or of everyone, on the baseline's.

        They are empty where the model came without its dataset.
        """
        prefix = observed_prefix(covariate)
        if f"{prefix}edges" not in self.arrays:
            return ObservedMeans.empty(self.predictor.n_covariates, self.summary.n_times)
        return ObservedMeans.unpack(prefix, self.arrays)

    def check(self) -> None:
        super().check()
        summary, known = self.summary, set[str]()
        for index in None, *range(len(summary.covariates)):
            observed = self.observed(index)
            names = group_names(self.design, index)
            observed.check(summary.n_edges, len(names), self.predictor.n_covariates, summary.n_times)
            known.update(observed.pack(observed_prefix(index)))
        unknown = sorted(name for name in self.arrays if name.startswith(OBSERVED) and name not in known)
        require(not unknown, f"it holds {', '.join(unknown)}")

    def _times_at(self, seconds: list[float]) -> list[float]:
        clock = self.summary.seconds
        if clock is None:
            raise InvalidInputError(
                "This model's dataset has no TR, so seconds cannot be placed.",
                field="seconds",
                remedy="Give `times` in [0, 1], or upload the dataset with the option tr.",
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


def export_model(model: StoredModel) -> bytes:
    file = io.BytesIO()
    write_model(model, file)
    return file.getvalue()


@refusing()
def import_model(content: bytes | IO[bytes], max_bytes: int | None = MAX_MODEL_BYTES) -> StoredModel:
    try:
        return read_model(
            io.BytesIO(content) if isinstance(content, bytes) else content, StoredModel.load, max_bytes
        )
    except ModelTooLargeError as error:
        raise TooLargeError(error.detail, remedy=error.remedy) from None
