"""A fitted model of any method as plain data: what is saved, stored, served and reported."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from model_core.arrays import Array, Floats
from model_core.design.coding import Design
from model_core.errors import InputError
from model_core.results.edge_table import (
    ESTIMATE_ARRAYS,
    LEVEL_ARRAYS,
    TEST_ARRAYS,
    VARYING_ARRAYS,
    WALD_ARRAYS,
    edge_table,
)
from model_core.results.factors import Factors
from model_core.results.network_tests import NETWORK_P_VALUES, NetworkTests, network_shapes, network_tests
from model_core.results.packing import pack_predictor, unpack_predictor
from model_core.results.predictor import Predictor
from model_core.results.spread import Spread
from model_core.results.summary import Candidate, FitSummary
from model_core.results.tables import Table

# The service adds arrays under this prefix, for its report.
OBSERVED = "observed_"

_P_VALUES = (*TEST_ARRAYS[1:], *VARYING_ARRAYS, *LEVEL_ARRAYS, *WALD_ARRAYS, *NETWORK_P_VALUES)
# A few factors can stand for more tubes than memory holds. Beyond this, a file must be large itself.
_FREE_CELLS = 2**28
_MOST_EXPANSION = 1000
_SMALLEST_SCALE = 1e-100


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """It never changes, so one decoded instance can serve many threads."""

    summary_type: ClassVar[type[FitSummary]] = FitSummary

    summary: FitSummary
    tuning_path: list[dict[str, Any]]
    arrays: dict[str, Array]

    @classmethod
    def load(
        cls, summary: Mapping[str, Any], tuning_path: Iterable[Mapping[str, Any]], arrays: Mapping[str, Array]
    ) -> Self:
        """From the summary as JSON, and the other two parts as they are."""
        path = [Candidate.model_validate(row).model_dump() for row in tuning_path]
        return cls(cls.summary_type.model_validate(summary), path, dict(arrays))

    @cached_property
    def predictor(self) -> Predictor:
        return unpack_predictor(self.summary.predictor, self.arrays)

    @cached_property
    def spread(self) -> Spread | None:
        """How the fitted subjects scatter around their predictions. A model of format 1 has none."""
        return Spread.unpack(self.arrays, self.summary.n_edges) if "spread_scale" in self.arrays else None

    @property
    def design(self) -> Design:
        return self.summary.design

    @cached_property
    def mean_baseline(self) -> Floats:
        """(n, n): the baseline on the link scale, averaged over the fitted times."""
        return mean_baseline(self.predictor)

    def effect_scale(self, column: int) -> float:
        """What turns a column's slopes into the effect of one standard deviation, or of one level."""
        return float(self.design.steps[column] / self.predictor.scaling.scale[column])

    def effects(self, column: int) -> Floats:
        """(E, T) on the link scale: of one standard deviation, or of a level against the reference."""
        model = self.predictor
        return model.effect_tubes(column) @ model.basis.evaluate(model.times).T * self.effect_scale(column)

    def edge_table(self) -> Table:
        return edge_table(self)

    def tests(self) -> NetworkTests:
        if self.summary.network_tests is None:
            raise InputError(
                "This model has no network tests.",
                remedy="Fit it again with at least one covariate, and with `edge_test` on.",
            )
        return network_tests(self)

    def tensor_cells(self) -> int:
        """About how many numbers `tensors` returns."""
        summary = self.summary
        tubes = (1 + self.predictor.n_covariates) * (summary.n_basis + 1)
        by_edge = sum(np.prod(shape[:-1]) for shape in self._edge_arrays().values())
        return int(summary.n_nodes**2 * (tubes + by_edge))

    def tensors(self) -> dict[str, Array]:
        """Named as in the library. The slopes multiply (x - covariate_center) / covariate_scale."""
        model, square, tested = self.predictor, self.predictor.edges.to_matrix, self.design.n_tested
        slopes = square(model.slope_tubes(), axis=1)
        tensors = {
            "baseline": square(model.baseline_tubes, axis=0),
            "slopes": slopes[:tested],
            "selected": square(model.selected[:tested]),
            "times": model.times,
            "basis": model.basis.evaluate(model.times),
            "covariate_center": model.scaling.center[:tested],
            "covariate_scale": model.scaling.scale[:tested],
        }
        if self.design.adjust:
            center, scale = model.scaling.center[tested:], model.scaling.scale[tested:]
            tensors |= {"adjust_slopes": slopes[tested:], "adjust_center": center, "adjust_scale": scale}
        tensors |= {name: values for name, values in self.arrays.items() if name.startswith("factor_")}
        tensors |= {name: self.arrays[name] for name in self._network_arrays() if name != "edge_cluster"}
        return tensors | {
            name: square(self.arrays[name], diagonal=name in _P_VALUES) for name in self._edge_arrays()
        }

    def check(self) -> None:
        """Raise a ValueError unless the parts agree."""
        self._check_summary()
        shapes = self._edge_arrays() | self._network_arrays()
        for name, shape in shapes.items():
            values = self.arrays[name]
            valid = (values >= 0) & (values <= 1) if name in _P_VALUES else np.isfinite(values)
            # An interval is missing where no subject is left to show the noise.
            valid |= np.isnan(values) & (name in ("lower", "upper"))
            require(valid.all(), f"{name} is out of range")
            require(values.shape == shape, f"{name} has the wrong shape")
        if tests := self.summary.network_tests:
            community = self.arrays["community"]
            named = community.dtype.kind == "i" and np.isin(community, range(len(tests.communities))).all()
            require(named and self.summary.edge_test, "its network tests are damaged")
        known = {*shapes, *pack_predictor(self.predictor)[1], *(self.spread.pack() if self.spread else ())}
        unknown = sorted(name for name in self.arrays if name not in known and not name.startswith(OBSERVED))
        require(not unknown, f"it holds {', '.join(unknown)}")

    def _edge_arrays(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the arrays that the model must have beside its predictor's."""
        summary = self.summary
        by_term, by_column = ((len(own), summary.n_edges) for own in (summary.covariates, summary.columns))
        shapes: dict[str, tuple[int, ...]] = {}
        if summary.edge_test:
            shapes |= dict.fromkeys(TEST_ARRAYS, by_term)
        optional = dict.fromkeys(VARYING_ARRAYS, by_term) | dict.fromkeys(
            LEVEL_ARRAYS + ESTIMATE_ARRAYS, by_column
        )
        shapes |= {name: shape for name, shape in optional.items() if name in self.arrays}
        if summary.method == "edgereg":
            shapes |= dict.fromkeys(WALD_ARRAYS, (len(summary.columns), summary.n_times, summary.n_edges))
        return shapes

    def _network_arrays(self) -> dict[str, tuple[int, ...]]:
        summary = self.summary
        if summary.network_tests is None:
            return {}
        counts = len(summary.network_tests.communities), self.arrays["cluster_p"].size
        return network_shapes(len(summary.covariates), summary.n_nodes, summary.n_edges, *counts)

    def _check_summary(self) -> None:
        summary, predictor = self.summary, self.predictor
        edges, nodes = predictor.edges, summary.nodes
        rank = predictor.baseline.rank if isinstance(predictor.baseline, Factors) else 0
        width = max((1 + predictor.n_covariates) * predictor.basis.size, len(predictor.times), rank)
        stored = sum(values.size for values in self.arrays.values())
        cells = max(edges.count, predictor.basis.size) * width
        require(cells <= max(_FREE_CELLS, _MOST_EXPANSION * stored), "it is too large")
        seconds = summary.times if summary.seconds is None else summary.seconds
        agreements: dict[str, list[object]] = {
            "family": [summary.family, predictor.family.name],
            "direction": [summary.directed, edges.directed],
            "edges": [summary.n_edges, edges.count],
            "nodes": [summary.n_nodes, edges.n_nodes, len(nodes.labels), len(set(nodes.labels))],
            "node attributes": [summary.n_nodes, *map(len, nodes.attributes.values())],
            "times": [summary.times, predictor.times.tolist()],
            "number of times": [summary.n_times, len(summary.times)],
            "seconds": [summary.n_times, len(seconds)],
            "basis": [summary.n_basis, predictor.basis.size],
            "columns": [len(self.design.steps), len(summary.column_means), predictor.n_covariates],
        }
        if summary.edge_test:
            names = {covariate.name for covariate in summary.covariates}
            agreements["edge test"] = [set(summary.edge_test.n_marked), names]
        for subject, (first, *others) in agreements.items():
            require(all(other == first for other in others), f"its parts disagree on the {subject}")
        require((predictor.scaling.scale > _SMALLEST_SCALE).all(), "a covariate's scale is zero")
        summary.check_design()


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def mean_baseline(model: Predictor) -> Floats:
    return model.edges.to_matrix(model.baseline_tubes @ model.basis.evaluate(model.times).mean(axis=0))
