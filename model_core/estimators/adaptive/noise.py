"""How much subjects differ. Every weight in the model, and every band, is measured against this."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.cohort import Cohort
from model_core.estimators.adaptive.cells import Cells
from model_core.estimators.adaptive.coordinates import Columns
from model_core.runtime.jit import kernel
from model_core.runtime.threads import run_chunks

# Dependence between subjects and between edges is judged on this many edges.
_SAMPLED_EDGES = 512
# An edge's own dispersion is drawn to that of all edges by this many imaginary subjects.
_POOLED_SUBJECTS = 5.0
# With fewer degrees of freedom than this left over, the noise is taken about the plain mean.
_LEAST_FREEDOM = 2
_SUBJECTS_A_CHUNK = 64
# No edge adds more than this many times the usual dispersion to the pooled one.
_WILDEST = 5.0


class Noise(NamedTuple):
    """The residuals of one subject, on the profiles. Pairs are for the steady profile and for the others.

    `variance` and `cross` (J, E) are each profile's variance, and its covariance with the steady one.
    `inflation` (2, 1 + p) is how much related or unequally noisy subjects add to the variance of the baseline
    and of each column of X. `redundancy` and `common` (2,) are the mean square and the mean of the
    correlations between edges. `dominance` (E,) is near 1 where one subject makes all of an edge's variance,
    and 0 where all have their share. `freedom` (1,) counts the degrees of freedom.
    """

    variance: Floats
    cross: Floats
    inflation: Floats
    redundancy: Floats
    common: Floats
    dominance: Floats
    freedom: Floats

    def inflation_of(self, columns: Columns) -> Floats:
        """(P, J), for the working columns."""
        owners = np.zeros(len(columns.gram), dtype=np.int64)
        for own, group in zip(columns.terms, columns.groups, strict=True):
            owners[own] = 1 + group[0]
        return np.asarray(self.inflation[np.minimum(np.arange(len(self.variance)), 1)][:, owners].T)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The subjects' sums of squares and products about their mean, which serve any choice of covariates.

    `sample` (2, N, S) keeps their first two profiles on some edges. `clusters` (N,) joins related subjects.
    """

    squares: Floats
    products: Floats
    dominance: Floats
    sample: Floats
    clusters: Integers

    @classmethod
    def of(cls, cells: Cells, cohort: Cohort, subjects: Integers, clusters: Integers) -> "Scatter":
        phi, means, missing = cells.layout.phi, cells.mean_curves, cells.statistics.missing
        expected, profiles = (phi.T @ means).astype(np.float32), cells.profiles.astype(np.float32)
        lost = dict(zip(missing.subjects.tolist(), missing.bits, strict=True))
        sampled = sampled_edges(cells.n_edges)
        sample = np.zeros((2, len(subjects), len(sampled)))

        def add(start: int, stop: int) -> Floats:
            sums, residuals = np.zeros((2 * len(profiles) + 2, cells.n_edges)), np.empty_like(expected)
            for place in range(start, stop):
                projection = cohort.projections[subjects[place]]
                np.subtract(projection, expected, out=residuals)
                if place in lost:
                    holes = np.unpackbits(lost[place], axis=1, count=len(phi), bitorder="little")
                    residuals += phi.T @ (holes.T * means)
                on_profiles = profiles @ residuals
                _add_scatter(on_profiles, projection, sums)
                sample[: len(on_profiles), place] = on_profiles[:2, sampled]
            return sums

        sums = np.sum(run_chunks(add, len(subjects), _SUBJECTS_A_CHUNK), axis=0)
        (squares, products), (fourth_powers, n_without) = np.split(sums[:-2], 2), sums[-2:]
        # Among normal residuals, the squares of the subjects' shares add up to at most 3 / N.
        dominance = np.maximum(
            fourth_powers / np.maximum(squares.sum(axis=0) ** 2, 1e-300) - 3 / len(subjects), 0.0
        )
        if not cells.family.free_dispersion:
            # On an edge that most subjects have, it is rather a strong effect that makes a few stand out.
            dominance *= np.clip(2 * n_without / len(subjects) - 0.5, 0.0, 1.0)
        return cls(squares, products, dominance, sample, clusters)

    def noise(self, cells: Cells) -> Noise:
        """What is left when the covariates of `cells` are regressed out."""
        columns, squares, products = cells.columns, self.squares, self.products
        inflation, redundancy, common = np.ones((2, len(columns.recode))), np.zeros(2), np.zeros(2)
        if (freedom := cells.n_subjects - columns.rank) < _LEAST_FREEDOM:
            freedom = max(cells.n_subjects - 1, 1)
            return Noise(
                squares / freedom,
                products / freedom,
                inflation,
                redundancy,
                common,
                self.dominance,
                np.ones(1),
            )
        scores = cells.scores(cells.mean_curves)
        fitted = np.tensordot(columns.inverse, scores, 1)
        variance = np.maximum(squares - np.einsum("lje,lje->je", scores, fitted), 0.0) / freedom
        cross = (products - np.einsum("lje,le->je", scores, fitted[:, 0])) / freedom
        for kind, sample in enumerate(self.sample):
            residuals = standard_residuals(columns, sample)
            robust, plain = sandwich(columns, residuals, self.clusters).diagonal(), columns.inverse.diagonal()
            inflation[kind, 0] = robust[0] / plain[0]
            for own, group in zip(columns.terms, columns.groups, strict=True):
                inflation[kind, np.add(group, 1)] = np.mean(robust[own] / plain[own])
            redundancy[kind], common[kind] = _correlations(residuals, freedom)
        return Noise(
            variance, cross, inflation, redundancy, common, self.dominance, np.array([float(freedom)])
        )


@kernel
def _add_scatter(residuals: Array, projection: Array, sums: Floats) -> None:
    """`sums` has the squares, the products with the first profile, the squared total, and the absences."""
    size, n_edges = residuals.shape
    total, presence, first = np.zeros(n_edges), np.zeros(n_edges, np.float32), residuals[0]
    for j in range(size):
        own, squares, products = residuals[j], sums[j], sums[size + j]
        for e in range(n_edges):
            value = np.float64(own[e])
            squares[e] += value * value
            products[e] += value * first[e]
            total[e] += value * value
    for k in range(len(projection)):
        for e in range(n_edges):
            presence[e] += abs(projection[k, e])
    for e in range(n_edges):
        sums[-2, e] += total[e] ** 2
        sums[-1, e] += presence[e] == 0


@lru_cache(maxsize=4)
def sampled_edges(count: int) -> Integers:
    return np.sort(np.random.default_rng(0).permutation(count)[:_SAMPLED_EDGES])


def standard_residuals(columns: Columns, sample: Floats) -> Floats:
    """(N, edge) at unit variance, without the edges that have none."""
    residuals = sample - columns.design @ (columns.inverse @ (columns.design.T @ sample))
    squares = np.einsum("ie,ie->e", residuals, residuals)
    varies = squares > 1e-10 * np.einsum("ie,ie->e", sample, sample)
    scales = np.sqrt(max(len(sample) - columns.rank, 0) / squares[varies])
    return np.asarray(np.compress(varies, residuals, axis=1) * scales)


def sandwich(columns: Columns, residuals: Floats, clusters: Integers) -> Floats:
    """(P, P): the cluster-robust covariance of least squares, averaged over the edges of `residuals`.

    Residuals are too small where the fit follows single subjects, as at a rare level. What independent
    subjects would lose in that way is added back.
    """
    if not residuals.any():
        return columns.inverse
    weights, sizes = columns.design @ columns.inverse, np.bincount(clusters)
    alone = sizes[clusters] == 1
    single, leverage = weights[alone], np.einsum("il,il->i", weights, columns.design)[alone]
    observed = single.T * np.mean(residuals[alone] ** 2, axis=1) @ single
    hidden = single.T * leverage @ single
    for cluster in np.flatnonzero(sizes > 1):
        members = clusters == cluster
        own, scores = weights[members], weights[members].T @ residuals[members]
        observed += scores @ scores.T / residuals.shape[1]
        hidden += own.T @ own @ columns.gram @ own.T @ own
    visible = columns.inverse[0, 0] - hidden[0, 0]
    related = observed[0, 0] / visible if visible > 1e-6 * hidden[0, 0] else 1.0
    return np.asarray(observed + max(related, 1.0) * hidden)


def pooled_dispersion(cells: Cells, variance: Floats, information: Floats) -> Floats:
    """(J,). A strong effect on counts leaves a residual from a straight line that must not set everyone's."""
    some = sampled_edges(len(information))
    usual = np.quantile(np.take(variance, some, axis=1) / information[some], 0.75, axis=1)
    most = _WILDEST * np.maximum(usual, cells.cell_variance)[:, None] * information
    return np.asarray(np.minimum(variance, most).sum(axis=1) / information.sum())


def dispersions(cells: Cells, variance: Floats, information: Floats, freedom: float) -> tuple[Floats, Floats]:
    """Steadier `variance / information`: pooled over the edges (J,), and at each edge's level (J, E)."""
    least = cells.cell_variance * (1e-6 if cells.family.free_dispersion else 1e-2)
    pooled = pooled_dispersion(cells, variance, information)
    pooled = np.maximum(pooled, least) if pooled.any() else np.full_like(pooled, cells.cell_variance)
    ratios = variance / information / pooled[:, None]
    # An edge that is seldom present has as few degrees of freedom as it has events.
    weight = 1 / (1 / freedom + 1 / (cells.n_subjects * len(cells.curves) * information))
    if len(ratios) > 1:
        ratios[1:] = ratios[1:].mean(axis=0)
    return pooled, pooled[:, None] * (weight * ratios + _POOLED_SUBJECTS) / (weight + _POOLED_SUBJECTS)


def _correlations(residuals: Floats, freedom: int) -> tuple[float, float]:
    count = residuals.shape[1]
    if count < 2:
        return 0.0, 0.0
    unit = (residuals / np.sqrt(freedom)).astype(np.float32)
    gram = unit @ unit.T if len(unit) < count else unit.T @ unit
    pairs = count * (count - 1)
    mean_square = (float(np.sum(gram**2, dtype=float)) - count) / pairs - 1 / freedom
    return max(mean_square, 0.0), max((float(np.sum(unit.sum(axis=1) ** 2)) - count) / pairs, 0.0)
