"""The method: its options, its basis, and the way from a fit to a predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Floats, Integers, Networks, progress_between
from model_core.data.cohort import Cohort
from model_core.data.layout import Layout
from model_core.design.basis import CUBIC, SplineBasis
from model_core.design.scaling import Scaling
from model_core.errors import InputError
from model_core.estimators.adaptive.bands import measure_bands
from model_core.estimators.adaptive.cells import Cells
from model_core.estimators.adaptive.fit import Fit
from model_core.estimators.adaptive.noise import Noise, Scatter
from model_core.estimators.base import NetworkMethod
from model_core.estimators.diagnostics import data_warnings
from model_core.estimators.inputs import FitInputs
from model_core.inference.permutations import as_blocks
from model_core.options import DEFAULT_N_BASIS
from model_core.results.factors import Factors
from model_core.results.layers import Layers
from model_core.results.predictor import Predictor
from model_core.runtime.threads import serial_blas

# The default splines cut each interval of DNetReg's into as many as this, while the subjects' projections
# on them take no more than these bytes.
_MOST_CUTS = 5
_MOST_BYTES = 600e6


@dataclass
class Subjects:
    """Some of a cohort. Fits of these subjects on other covariates reuse what the first one found."""

    cohort: Cohort
    rows: Integers
    clusters: Integers
    scatter: Scatter | None = None
    low_rank: Factors | bool | None = None
    pilot: Floats | None = None


class AdaptiveMethod(NetworkMethod):
    _method = "adaptive"
    keeps_subjects = True
    # The tests have more power on their own, coarser splines.
    has_spline_basis = False

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        n_basis: int | None = None,
        knots: Sequence[float] | None = None,
        basis_intercept: bool = True,
        standardize: bool = True,
        seed: int | None = 0,
        n_permutations: int = 1000,
        validate: bool = True,
        *,
        covariates: Sequence[str] | None = None,
        adjust: Sequence[str] | None = None,
        reference: Mapping[str, Any] | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        shared = standardize, seed, n_permutations, covariates, adjust, reference, times, validate
        super().__init__(family, directed, *shared)
        self.n_basis = n_basis
        self.knots = knots
        self.basis_intercept = basis_intercept

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        layout = Layout.of(
            Y,
            times,
            family=self.family,
            directed=self.directed,
            n_basis=DEFAULT_N_BASIS if self.n_basis is None else self.n_basis,
            knots=self.knots,
            basis_intercept=self.basis_intercept,
        )
        return replace(layout, basis=_fine_basis(layout, Y.shape[0])) if self._chooses_basis() else layout

    @property
    def selected_(self) -> Booleans:
        return self._fitted().edges.to_matrix(self._fitted().selected[: self._n_tested])

    def _lend(self) -> dict[str, Array]:
        """What lets a subgroup be refitted from its statistics alone: the noise, and the low-rank start."""
        return self._lent

    def _start_among(self, cohort: Cohort, rows: Integers, clusters: Integers) -> Subjects:
        return Subjects(cohort, rows, np.unique(clusters[rows], return_inverse=True)[1])

    def _chooses_basis(self) -> bool:
        return self.n_basis is None and self.knots is None

    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        statistics, layout, start = given.statistics, given.statistics.layout, given.start
        if start is None and given.cohort is not None:
            count = statistics.n_subjects
            start = self._start_among(given.cohort, np.arange(count), as_blocks(given.blocks).clusters(count))
        with serial_blas:
            cells = Cells(statistics, given.groups)
            noise, low_rank = _noise_and_start(cells, start)
            pilot = start.pilot if isinstance(start, Subjects) else None
            progress = progress_between(given.progress, 0, 0.6)
            fit = Fit(cells, noise, self._coarse(layout), low_rank, pilot, progress)
            predictor = _predictor(fit, given.scaling)
            factors = None if fit.structure is None else fit.structure.factors
            if isinstance(start, Subjects):
                start.low_rank, start.pilot = factors or False, fit.pilot
                if given.networks is not None:
                    progress = progress_between(given.progress, 0.6, 1)
                    bands = measure_bands(fit, predictor, given.networks, start.clusters, progress)
                    predictor = replace(predictor, bands=bands)
        self._lent = noise._asdict() | (vars(factors) if factors else {})
        self.rank_ = factors.rank if factors else None
        self.converged_ = fit.structure is None or fit.structure.converged
        self.n_selected_ = int(predictor.selected[given.groups.tested_columns].sum())
        requested = layout.basis
        if not self._chooses_basis():
            requested = SplineBasis.create(self.n_basis or DEFAULT_N_BASIS, self.knots, self.basis_intercept)
        return predictor, list(data_warnings(statistics, requested.size))

    def _coarse(self, layout: Layout) -> Layout:
        """The splines of the low-rank and the sparse part: DNetReg's, which lie within the fine ones."""
        if not self._chooses_basis() or layout.basis.size <= DEFAULT_N_BASIS:
            return layout
        return replace(layout, basis=SplineBasis.create(DEFAULT_N_BASIS, None, self.basis_intercept))


def _fine_basis(coarse: Layout, n_subjects: int) -> SplineBasis:
    basis, times = coarse.basis, np.unique(coarse.times)
    intervals = len(basis.interior_knots) + 1
    affordable = min(_MOST_BYTES / (4 * n_subjects * coarse.edges.count), _MOST_CUTS * intervals + CUBIC)
    if basis.intercept and CUBIC < len(times) <= max(affordable, DEFAULT_N_BASIS):
        # Knots at the times themselves let the curves take any values there, and stay calm between them.
        return SplineBasis.create(knots=times[2:-2].tolist())
    cuts = int(min(affordable, len(times)) - CUBIC) // intervals
    return (
        basis if cuts < 2 else SplineBasis.create(basis.size + (cuts - 1) * intervals, None, basis.intercept)
    )


def _noise_and_start(cells: Cells, start: Any) -> tuple[Noise, Factors | bool | None]:
    if isinstance(start, Subjects):
        start.scatter = start.scatter or Scatter.of(cells, start.cohort, start.rows, start.clusters)
        return start.scatter.noise(cells), start.low_rank
    if start is None:
        raise InputError(
            "AdaptiveDNetReg needs to know how the subjects vary, which their statistics do not say.",
            remedy="Use `fit`, or give a fitted model as `start`.",
        )
    lent = start._lend() if isinstance(start, AdaptiveMethod) else start
    factors = "weights" in lent and Factors(*(lent[part.name] for part in fields(Factors)))
    return Noise(*(lent[name] for name in Noise._fields)), factors


def _predictor(fit: Fit, scaling: Scaling) -> Predictor:
    """Back from the working coordinates to the columns of X and the splines."""
    cells, layout, recode = fit.cells, fit.cells.layout, fit.cells.columns.recode
    baseline = np.tensordot(recode[0], fit.coefficients, 1).T @ cells.profiles
    edges = np.flatnonzero(fit.flagged.any(axis=0))
    own = np.tensordot(recode[1:], fit.coefficients[..., edges] * fit.flagged[:, None, edges], 1)
    index, values = Predictor.sparse_slopes(own.swapaxes(1, 2) @ cells.profiles)
    index[:, 1] = edges[index[:, 1]]
    live = np.flatnonzero(fit.coefficients[1:].any(axis=(0, 2)))
    maps = np.tensordot(recode[1:], fit.coefficients[:, live] * ~fit.flagged[:, None], 1)
    layers = np.argwhere(maps.any(axis=2))
    dense = (
        Layers(cells.profiles[live], layers, maps[tuple(layers.T)].astype(np.float32))
        if len(layers)
        else None
    )
    model = Predictor(
        layout.family, layout.edges, layout.basis, layout.times, scaling, baseline, index, values, 1.0, dense
    )
    return (
        replace(model, dispersion=_residual_variance(fit, model)) if layout.family.free_dispersion else model
    )


def _residual_variance(fit: Fit, model: Predictor) -> float:
    statistics, coefficients = fit.cells.statistics, fit.coefficients
    pulls: Floats = np.tensordot(fit.cells.columns.gram, coefficients, 1) - 2 * fit.cells.sums
    squares = 2 * statistics.constant + float(np.sum(coefficients * pulls))
    for subject, bits in zip(statistics.missing.subjects, statistics.missing.bits, strict=True):
        edges = np.flatnonzero(bits.any(axis=1))
        holes = np.unpackbits(bits[edges], axis=1, count=len(model.times), bitorder="little").T
        eta = model.scaled_predictor(statistics.design[subject, None, 1:], statistics.layout.phi, edges)
        squares -= float(np.sum(holes * eta**2))
    return max(squares, 1e-10 * (2 * statistics.constant or 1.0)) / statistics.n_cells
