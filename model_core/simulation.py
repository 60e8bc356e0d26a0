"""Cohorts drawn from the model, with the truth that made them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Floats
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis, observation_times
from model_core.design.scaling import Scaling
from model_core.errors import InputError
from model_core.families import get_family
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.runtime.threads import run_chunks, serial_blas

PAPER_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)

_CHUNK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Simulation:
    """`X` (N, p) is standardised. `Y` (N, T, n, n) has a zero diagonal."""

    X: Floats
    Y: Array
    _truth: Predictor

    @property
    def times(self) -> Floats:
        return self._truth.times

    @property
    def basis(self) -> Floats:
        """(T, K)."""
        return self._truth.basis.evaluate(self.times)

    @property
    def baseline(self) -> Floats:
        """(n, n, K), with a zero diagonal."""
        return self._truth.edges.to_matrix(self._truth.baseline_tubes, axis=0)

    @property
    def slopes(self) -> Floats:
        """(p, n, n, K)."""
        return self._truth.edges.to_matrix(self._truth.slope_tubes(), axis=1)

    @property
    def support(self) -> Booleans:
        """(p, n, n): the edges on which each covariate acts."""
        return self._truth.edges.to_matrix(self._truth.selected)

    @property
    def model_options(self) -> dict[str, Any]:
        """The estimator arguments of the true family, direction and basis: `DNetReg(**model_options)`."""
        truth, basis = self._truth, self._truth.basis
        spline = {"n_basis": basis.size}
        paper_spline = {"knots": list(basis.interior_knots), "basis_intercept": False}
        return {"family": truth.family.name, "directed": truth.edges.directed} | (
            spline if basis.intercept else paper_spline
        )

    def mean(self, X: ArrayLike | None = None, times: ArrayLike | None = None) -> Floats:
        """The true edge means (M, T, n, n), by default of the simulated subjects."""
        return self._truth.predict(self.X if X is None else X, times)


def simulate(
    n_subjects: int = 50,
    n_nodes: int = 50,
    n_times: int = 100,
    *,
    rank: int = 2,
    sparsity: float = 0.05,
    n_covariates: int = 1,
    family: str = "bernoulli",
    directed: bool = False,
    n_basis: int | None = None,
    times: ArrayLike | None = None,
    tubes: Literal["constant", "random"] = "constant",
    effect: float = 1.0,
    dependence: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Draw a cohort. The defaults are the first setting of the paper's simulation.

    Parameters
    ----------
    n_subjects, n_nodes, n_times : int, default 50, 50 and 100
        The sizes N, n and T.
    rank : int, default 2
        The rank of the baseline, whose factors are standard normal. A Poisson baseline is scaled to lie
        between -3 and 3.
    sparsity : float, default 0.05
        The share of the n² cells on which each covariate acts.
    n_covariates : int, default 1
        The number p of independent normal covariates.
    family : {"bernoulli", "gaussian", "poisson"}, default "bernoulli"
        The edges are then uint8, float32 with unit variance, or int32.
    directed : bool, default False
        Whether (j, k) and (k, j) are two edges.
    n_basis : int, optional
        The number K of the estimators' usual splines. By default the paper's 8, which vanish at time 0.
    times : array of shape (T,), optional
        The times of the networks, from 0 to 1. By default they are equally spaced.
    tubes : {"constant", "random"}, default "constant"
        Whether each slope coefficient equals `effect`, or is normal with that standard deviation.
    effect : float, default 1.0
        The size of the slopes on the link scale, for one standard deviation of a covariate.
    dependence : float, default 0.0
        The correlation, from 0 to below 1, between successive times of one subject's edge. It is that of a
        Gaussian AR(1) copula, so each cell keeps the distribution that the model gives it.
    seed : int, default 0
        Fixes the result, whatever the number of threads.

    Returns
    -------
    Simulation
        It has the data `X` (N, p), `Y` (N, T, n, n) and `times` (T,). The truth is in `baseline` (n, n, K),
        `slopes` (p, n, n, K), `support` (p, n, n), `basis` (T, K) and `mean()`. `model_options` has the
        arguments that give an estimator the true family, direction and basis.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import simulate
    >>> cohort = simulate(n_subjects=20, n_nodes=10, n_times=8, sparsity=0.1)
    >>> cohort.Y.shape, int(cohort.support.sum())
    ((20, 8, 10, 10), 10)
    """
    _check_counts(n_subjects=(n_subjects, 2), n_nodes=(n_nodes, 2), n_times=(n_times, 1))
    _check_counts(rank=(rank, 1), n_covariates=(n_covariates, 0), seed=(seed, 0))
    _check_effects(sparsity, tubes, effect, dependence)
    edges, distribution = Edges(n_nodes, directed), get_family(family)
    basis = SplineBasis(PAPER_KNOTS, intercept=False) if n_basis is None else SplineBasis.create(n_basis)
    design_seed, *subject_seeds = np.random.SeedSequence(seed).spawn(n_subjects + 1)
    rng = np.random.default_rng(design_seed)
    with serial_blas:
        baseline = _draw_baseline(rng, edges, basis.size, rank)
        baseline *= min(1.0, distribution.simulated_baseline_limit / np.abs(baseline).max())
        slopes = effect * _draw_slopes(rng, edges, basis.size, n_covariates, sparsity, tubes)
        X = rng.standard_normal((n_subjects, n_covariates))
        X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
        unscaled = Scaling(np.zeros(n_covariates), np.ones(n_covariates))
        at = observation_times(times, n_times)
        truth = Predictor(
            distribution, edges, basis, at, unscaled, baseline, *Predictor.sparse_slopes(slopes)
        )
        return Simulation(X, _Sampler(truth, dependence).cohort(X, subject_seeds), truth)


def _check_counts(**counts: tuple[int, int]) -> None:
    for name, (value, least) in counts.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def _check_effects(sparsity: float, tubes: str, effect: float, dependence: float) -> None:
    if not 0 <= sparsity <= 1:
        raise InputError(f"sparsity must lie in [0, 1], got {sparsity!r}.")
    if tubes not in ("constant", "random"):
        raise InputError(f"tubes must be 'constant' or 'random', got {tubes!r}.")
    if not math.isfinite(effect):
        raise InputError(f"effect must be finite, got {effect!r}.")
    if not 0 <= dependence < 1:
        raise InputError(f"dependence must lie in [0, 1), got {dependence!r}.")


def _draw_baseline(rng: np.random.Generator, edges: Edges, n_basis: int, rank: int) -> Floats:
    sources = rng.standard_normal((edges.n_nodes, rank))
    targets = rng.standard_normal((edges.n_nodes, rank)) if edges.directed else sources
    return Factors(np.ones(rank), sources, targets, rng.standard_normal((n_basis, rank))).tubes(edges)


def _draw_slopes(
    rng: np.random.Generator, edges: Edges, n_basis: int, n_covariates: int, sparsity: float, tubes: str
) -> Floats:
    # Rounding first keeps 125.00000000000001 from becoming 126.
    count = min(math.ceil(round(edges.n_nodes**2 * sparsity / edges.copies, 9)), edges.count)
    slopes = np.zeros((n_covariates, edges.count, n_basis))
    for tensor in slopes:
        chosen = rng.choice(edges.count, count, replace=False)
        tensor[chosen] = rng.standard_normal((count, n_basis)) if tubes == "random" else 1.0
    return slopes


class _Sampler:
    """Draws one subject at a time, and computes the means of edges without a slope only once."""

    def __init__(self, truth: Predictor, dependence: float) -> None:
        self.family, self.edges, self.dependence = truth.family, truth.edges, dependence
        phi = truth.basis.evaluate(truth.times)
        baseline = phi @ truth.baseline_tubes.T
        self.varying = np.flatnonzero(truth.selected.any(axis=0))
        self.varying_baseline = baseline[:, self.varying]
        self.effects = phi @ truth.slope_tubes()[:, self.varying].transpose(0, 2, 1)
        self.shared_levels = self._levels(baseline)

    def cohort(self, X: Floats, seeds: list[np.random.SeedSequence]) -> Array:
        n_times, n_nodes = len(self.shared_levels), self.edges.n_nodes
        Y = np.empty((len(X), n_times, n_nodes, n_nodes), dtype=self.family.dtype)

        def fill(start: int, stop: int) -> None:
            for subject in range(start, stop):
                cells = self._subject(X[subject], np.random.default_rng(seeds[subject]))
                Y[subject] = self.edges.to_matrix(cells.astype(Y.dtype, copy=False))

        run_chunks(fill, len(X), max(1, _CHUNK_CELLS // Y[0].size))
        return Y

    def _subject(self, x: Floats, rng: np.random.Generator) -> Array:
        levels = self.shared_levels.copy()
        levels[:, self.varying] = self._levels(self.varying_baseline + np.tensordot(x, self.effects, 1))
        if self.dependence:
            return self.family.from_normal(levels, self._noise(rng))
        return self.family.draw(levels, rng)

    def _levels(self, eta: Floats) -> Array:
        return self.family.levels(self.family.mean(eta), self.dependence > 0)

    def _noise(self, rng: np.random.Generator) -> Array:
        """(T, E) standard normals, AR(1) in time."""
        noise = rng.standard_normal(self.shared_levels.shape, dtype=np.float32)
        noise[1:] *= math.sqrt(1 - self.dependence**2)
        for time in range(1, len(noise)):
            noise[time] += self.dependence * noise[time - 1]
        return noise
