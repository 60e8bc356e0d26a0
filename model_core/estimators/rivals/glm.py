"""Many small generalised linear models at once, by Newton's method: one for each edge, or edge and time."""

from dataclasses import dataclass

import numpy as np

from model_core.arrays import Booleans, Floats, Integers, Progress
from model_core.estimators.rivals.base import RIDGE, dispersion_of
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import run_chunks
from model_core.solver.terms.profiles import Profiles
from model_core.solver.terms.working import WorkingDesign

_CHUNK_VALUES = 2**17
_RIDGE_STEPS, _RIDGE_TOLERANCE = 200, 1e-2
# Next to a maximum Newton needs a few steps. Without one, it gains about 1 on the link scale for ever.
_FREE_STEPS, _FREE_TOLERANCE, _LONGEST_STEP = 15, 1e-5, 5.0
# A maximum this far out on the link scale rests on a cell or two, and is as good as separation.
_LARGEST = 30.0


@dataclass(frozen=True, eq=False)
class EdgeFits:
    """`coefficients` is (p + 1, E, K). `wald` (term, E, K) is at unit dispersion, for pointwise models only.

    `separated` marks the models with no finite maximum, which hold their estimate under the ridge.
    """

    coefficients: Floats
    wald: Floats
    separated: Booleans
    n_iter: int
    dispersion: float


def fit_edges(design: WorkingDesign, progress: Progress, *, pointwise: bool) -> EdgeFits:
    """One model an edge; or, if `pointwise`, one an edge and basis function, which must not overlap."""
    statistics, offsets = design.statistics, design.offsets
    phi, n_edges = statistics.layout.phi, statistics.layout.edges.count
    to_standard = _standardizing(statistics.design)
    profiles = Profiles(
        statistics,
        np.einsum("il,lm->im", statistics.design, to_standard),
        None if offsets is None else offsets.classes,
    )
    sums = np.tensordot(to_standard.T, statistics.sums.swapaxes(1, 2), 1)
    terms = [1 + np.flatnonzero(design.term_of == term) for term in np.unique(design.term_of) if pointwise]
    coefficients, wald = np.empty_like(sums), np.empty((len(terms), *sums.shape[1:]))
    separated = np.empty((n_edges, phi.shape[1] if pointwise else 1), dtype=bool)
    advance = chunk_progress(progress, n_edges, "fitting each edge")

    def fit_chunk(start: int, stop: int) -> int:
        counts, own = profiles.counts(np.arange(start, stop)), sums[:, start:stop]
        shifts = None if offsets is None else offsets.of(profiles.subjects, slice(start, stop))
        if pointwise:
            counts = (counts.reshape(-1, len(phi)) @ phi).reshape(len(counts), -1, 1)
            shifts = None if shifts is None else np.repeat(shifts, phi.shape[1], axis=1)
            models = _Models(profiles, np.ones((1, 1)), counts, own.reshape(len(own), -1, 1), shifts)
        else:
            models = _Models(profiles, phi, counts, own, shifts)
        estimates, hessians, failed, n_iter = models.solve()
        coefficients[:, start:stop] = np.tensordot(to_standard, estimates, 1).reshape(own.shape)
        if terms:
            wald[:, start:stop] = _wald(estimates[:, :, 0].T, hessians, terms).reshape(-1, *own.shape[1:])
        separated[start:stop] = failed.reshape(stop - start, -1)
        advance(stop)
        return n_iter

    widest = len(phi) * max(len(profiles.rows), len(sums) ** 2)
    n_iter = max(run_chunks(fit_chunk, n_edges, max(1, _CHUNK_VALUES // widest)))
    # At the least-squares solution the fitted sum of squares is this inner product.
    half_rss = statistics.constant - float(np.vdot(statistics.sums.swapaxes(1, 2), coefficients)) / 2
    n_parameters = len(sums) * n_edges * int(np.linalg.matrix_rank(phi))
    n_parameters += 0 if design.adjustment is None else design.adjustment.effects.size
    return EdgeFits(coefficients, wald, separated, n_iter, dispersion_of(statistics, half_rss, n_parameters))


def _standardizing(design: Floats) -> Floats:
    """(q, q). Solving on centred unit columns makes the ridge and tolerances blind to the user's units."""
    scales = design[:, 1:].std(axis=0)
    scales[scales <= 1e-13 * np.abs(design[:, 1:]).max(axis=0)] = 1.0
    matrix = np.diag(np.r_[1.0, 1 / scales])
    matrix[0, 1:] = -design[:, 1:].mean(axis=0) / scales
    return matrix


def _wald(estimates: Floats, hessians: Floats, terms: list[Integers]) -> Floats:
    """(term, model), from `estimates` (model, q)."""
    covariances = np.linalg.inv(hessians)
    statistics = np.empty((len(terms), len(estimates)))
    for row, columns in zip(statistics, terms, strict=True):
        own = estimates[:, columns]
        row[:] = np.sum(
            own * np.linalg.solve(covariances[:, columns[:, None], columns], own[:, :, None])[:, :, 0], axis=1
        )
    return np.maximum(statistics, 0.0)


class _Models:
    """`counts` is (U, model, T); `sums` and coefficients are (q, model, K); `offsets` is (U, model)."""

    def __init__(
        self, profiles: Profiles, phi: Floats, counts: Floats, sums: Floats, offsets: Floats | None
    ) -> None:
        self.offsets = None if offsets is None else offsets[:, :, None] * phi.sum(axis=1)
        self.profiles, self.phi, self.counts, self.sums = profiles, phi, counts, sums
        self.phi_products = (phi[:, :, None] * phi[:, None, :]).reshape(len(phi), -1)
        self.reach = np.abs(profiles.rows).max(axis=0)
        self.n_iter = 0

    def solve(self) -> tuple[Floats, Floats, Booleans, int]:
        """Coefficients, Hessians, the models with no maximum, and the number of steps."""
        everyone = np.arange(self.sums.shape[1])
        if self.profiles.family.free_dispersion:
            step, hessians = self._step(np.zeros_like(self.sums), everyone, 0.0)
            return -step, hessians, np.zeros(len(everyone), dtype=bool), 1
        ridged = self._start()
        _, ridged_hessians = self._descend(ridged, RIDGE, _RIDGE_STEPS, _RIDGE_TOLERANCE)
        free = ridged.copy()
        failed, hessians = self._descend(free, 0.0, _FREE_STEPS, _FREE_TOLERANCE)
        failed = np.union1d(failed, np.flatnonzero(np.linalg.norm(free, axis=0).max(axis=1) > _LARGEST))
        free[:, failed], hessians[failed] = ridged[:, failed], ridged_hessians[failed]
        return free, hessians, np.isin(everyone, failed), self.n_iter

    def _start(self) -> Floats:
        """No slopes, and a baseline that follows the local mean."""
        start = np.zeros_like(self.sums)
        family = self.profiles.family
        start[0] = family.link(family.smoothed_mean(self.sums[0], self.counts.sum(axis=0) @ self.phi))
        return start

    def _descend(
        self, estimates: Floats, ridge: float, limit: int, tolerance: float
    ) -> tuple[Integers, Floats]:
        """Update `estimates` in place. Returns the models that have not converged, and every Hessian."""
        size, n_models = len(estimates) * estimates.shape[2], estimates.shape[1]
        moving, hessians = np.arange(n_models), np.empty((n_models, size, size))
        for _ in range(limit):
            step, hessians[moving] = self._step(estimates[:, moving], moving, ridge)
            length = np.tensordot(self.reach, np.abs(step @ self.phi.T), 1).max(axis=1) + 1e-300
            # These variances change by at most e a unit of link, so a step of log(1 + length) must descend.
            allowed = np.log1p(length) if ridge else np.minimum(length, _LONGEST_STEP)
            estimates[:, moving] -= step * (allowed / length)[:, None]
            moving = moving[length > tolerance]
            self.n_iter += 1
            if not moving.size:
                break
        return moving, hessians

    def _step(self, estimates: Floats, models: Integers, ridge: float) -> tuple[Floats, Floats]:
        q, n_models, size = estimates.shape
        counts = self.counts if n_models == self.counts.shape[1] else self.counts[:, models]
        offsets = None if self.offsets is None else self.offsets[:, models]
        first, second = self.profiles.moments(estimates @ self.phi.T, counts, offsets)
        gradient = first @ self.phi - self.sums[:, models] + ridge * estimates
        blocks = (second.reshape(-1, len(self.phi)) @ self.phi_products).reshape(q, q, n_models, size, size)
        hessians = blocks.transpose(2, 0, 3, 1, 4).reshape(n_models, q * size, q * size)
        # The jitter settles what the observed cells leave open, without moving the rest.
        jitter = ridge + 1e-10 + 1e-12 * np.trace(hessians, axis1=1, axis2=2)
        hessians = hessians + jitter[:, None, None] * np.eye(q * size)
        step = np.linalg.solve(hessians, gradient.swapaxes(0, 1).reshape(n_models, -1, 1))
        return step.reshape(n_models, q, size).swapaxes(0, 1), hessians


def separation_warnings(fits: EdgeFits, models: str) -> list[str]:
    if not fits.separated.any():
        return []
    return [
        f"{fits.separated.sum():,} of {fits.separated.size:,} {models} have no finite estimate (they are "
        "constant, or separated by time or a covariate), so a weak ridge holds their coefficients. "
        "Do not read the size of those coefficients."
    ]
