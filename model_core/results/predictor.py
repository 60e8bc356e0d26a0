"""A fitted model of any method, reduced to what prediction needs. Plain NumPy, and plain data to store."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis, check_times
from model_core.design.scaling import Scaling, as_covariates
from model_core.errors import InputError
from model_core.families import Family, get_family
from model_core.results.factors import Factors


class _Varying(NamedTuple):
    """The S edges that have a slope."""

    positions: Integers
    baseline: Floats  # (K, S)
    slopes: Floats  # (p, K, S)
    places: list[Integers]  # their cells in the flattened matrix, and the mirror cells


@dataclass(frozen=True, eq=False)
class Predictor:
    """link(mean of edge e at t) = phi(t) . (baseline[e] + sum over l of scaled x[l] * slopes[l, e]).

    `baseline` is CP factors or (E, K) tubes. Only non-zero slope tubes are kept: row s of
    `slope_index` (S, 2) gives the covariate and the edge of row s of `slope_values` (S, K).
    """

    family: Family
    edges: Edges
    basis: SplineBasis
    times: Floats
    scaling: Scaling
    baseline: Factors | Floats
    slope_index: Integers
    slope_values: Floats
    dispersion: float = 1.0

    @staticmethod
    def sparse_slopes(slopes: Floats) -> tuple[Integers, Floats]:
        """`slope_index` and `slope_values` of dense (p, E, K) slopes."""
        selected = np.any(slopes != 0, axis=2)
        return np.argwhere(selected), slopes[selected]

    @property
    def n_covariates(self) -> int:
        return len(self.scaling.center)

    @cached_property
    def baseline_tubes(self) -> Floats:
        """(E, K)."""
        return self.baseline.tubes(self.edges) if isinstance(self.baseline, Factors) else self.baseline

    @property
    def selected(self) -> Booleans:
        """(p, E)."""
        selected = np.zeros((self.n_covariates, self.edges.count), dtype=bool)
        selected[tuple(self.slope_index.T)] = True
        return selected

    def slope_tubes(self) -> Floats:
        """(p, E, K), dense."""
        slopes = np.zeros((self.n_covariates, self.edges.count, self.basis.size))
        slopes[tuple(self.slope_index.T)] = self.slope_values
        return slopes

    def linear_predictor(
        self, X: ArrayLike, times: ArrayLike | None = None, edges: Integers | None = None
    ) -> Floats:
        """(M, T, edge) on the link scale, from raw covariates; `edges` are positions in `self.edges`."""
        chosen = np.arange(self.edges.count) if edges is None else np.asarray(edges, dtype=np.int64)
        x, positions = self._scaled(X), self._varying.positions
        tubes = np.tile(self.baseline_tubes[chosen].T, (len(x), 1, 1))
        varies = np.isin(chosen, positions)
        slopes = self._varying.slopes[:, :, np.searchsorted(positions, chosen[varies])]
        tubes[:, :, varies] += np.tensordot(x, slopes, 1)
        return self._phi(times) @ tubes

    def predict(self, X: ArrayLike, times: ArrayLike | None = None, edges: Integers | None = None) -> Floats:
        """Means as (M, T, n, n) with a zero diagonal, or as (M, T, edge) where `edges` are given."""
        if edges is not None:
            return self.family.mean(self.linear_predictor(X, times, edges))
        x, phi = self._scaled(X), self._phi(times)
        # Only edges with a slope differ between subjects, and they are few.
        _, baseline, slopes, places = self._varying
        shifts = (x @ slopes.reshape(len(slopes), baseline.size)).reshape(len(x), *baseline.shape)
        varying = self.family.mean(phi @ (baseline + shifts))
        shared = self._fitted_baseline_means if times is None else self._baseline_means(phi)
        means = np.empty((len(x), *shared.shape))
        means[:] = shared
        for cells in places:
            means.reshape(len(x), len(phi), shared[0].size)[:, :, cells] = varying
        return means

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON-ready settings and named arrays, from which `unpack` rebuilds an identical predictor."""
        settings = {
            "family": self.family.name,
            "n_nodes": self.edges.n_nodes,
            "directed": self.edges.directed,
            "basis": asdict(self.basis),
            "dispersion": self.dispersion,
        }
        arrays: dict[str, Array] = {
            "times": self.times,
            "covariate_center": self.scaling.center,
            "covariate_scale": self.scaling.scale,
            "slope_index": self.slope_index,
            "slope_values": self.slope_values,
        }
        if isinstance(self.baseline, Factors):
            return settings, arrays | {f"factor_{name}": part for name, part in vars(self.baseline).items()}
        return settings, arrays | {"baseline_tubes": self.baseline}

    @classmethod
    def unpack(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Predictor":
        """The inverse of `pack`. It checks the parts against each other, since they may come from a file."""

        def floats(name: str) -> Floats:
            values = np.ascontiguousarray(arrays[name], dtype=float)
            if not np.isfinite(values).all():
                raise ValueError(f"{name} is not finite")
            return values

        try:
            predictor = cls(
                get_family(settings["family"]),
                Edges(int(settings["n_nodes"]), bool(settings["directed"])),
                SplineBasis.unpack(settings["basis"]),
                check_times(floats("times")),
                Scaling(floats("covariate_center"), floats("covariate_scale")),
                floats("baseline_tubes")
                if "baseline_tubes" in arrays
                else Factors(*(floats(f"factor_{part.name}") for part in fields(Factors))),
                np.asarray(arrays["slope_index"], dtype=np.int64),
                floats("slope_values"),
                float(settings["dispersion"]),
            )
            predictor._check_parts()
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"The stored model is damaged: {error!r}.") from None
        return predictor

    def _check_parts(self) -> None:
        n, p, size, count = self.edges.n_nodes, self.n_covariates, self.basis.size, len(self.slope_values)
        shapes: list[tuple[Array, tuple[int, ...]]] = [
            (self.scaling.center, (p,)),
            (self.scaling.scale, (p,)),
            (self.slope_index, (count, 2)),
            (self.slope_values, (count, size)),
        ]
        if isinstance(self.baseline, Factors):
            rank = self.baseline.rank
            expected = [(rank,), (n, rank), (n, rank), (size, rank)]
            shapes += zip(vars(self.baseline).values(), expected, strict=True)
        else:
            shapes.append((self.baseline, (self.edges.count, size)))
        if n < 2 or size < 1 or any(part.shape != shape for part, shape in shapes):
            raise ValueError("its arrays do not agree in shape")
        if np.any(self.slope_index < 0) or np.any(self.slope_index >= (p, self.edges.count)):
            raise ValueError("a slope belongs to no covariate or edge")
        if np.any(self.scaling.scale <= 0) or not 0 < self.dispersion < np.inf:
            raise ValueError("a scale is not positive")
        knots = np.r_[0.0, self.basis.interior_knots, 1.0]
        if not 0 <= self.basis.degree <= 3 or not np.all(np.diff(knots) >= 0):
            raise ValueError("its basis is not a spline on [0, 1]")

    def _scaled(self, X: ArrayLike) -> Floats:
        return self.scaling.apply(as_covariates(X, n_columns=self.n_covariates))

    def _phi(self, times: ArrayLike | None) -> Floats:
        return self._fitted_phi if times is None else self.basis.evaluate(times)

    def _baseline_means(self, phi: Floats) -> Floats:
        return self.edges.to_matrix(self.family.mean(phi @ self.baseline_tubes.T))

    @cached_property
    def _fitted_phi(self) -> Floats:
        return self.basis.evaluate(self.times)

    @cached_property
    def _fitted_baseline_means(self) -> Floats:
        return self._baseline_means(self._fitted_phi)

    @cached_property
    def _varying(self) -> _Varying:
        positions, columns = np.unique(self.slope_index[:, 1], return_inverse=True)
        slopes = np.zeros((self.n_covariates, self.basis.size, len(positions)))
        slopes[self.slope_index[:, 0], :, columns] = self.slope_values
        places = [cells[positions] for cells in (self.edges.cells, self.edges.mirrors) if len(cells)]
        return _Varying(positions, np.ascontiguousarray(self.baseline_tubes[positions].T), slopes, places)
