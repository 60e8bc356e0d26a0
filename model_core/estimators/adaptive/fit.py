"""The fit: learn the priors from unshrunk estimates, then find each edge's posterior mode.

The exact likelihood costs a cell for every subject, time and edge. Most edges do not need it: the average
subject's curve and the subjects' means over time can be fitted apart, and joined. Only edges with strong
effects that change over time, or on a baseline that does, are then fitted exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers, Progress
from model_core.data.layout import Layout
from model_core.estimators.adaptive.cells import Cells
from model_core.estimators.adaptive.newton import Likelihood, Prior
from model_core.estimators.adaptive.noise import Noise, dispersions, pooled_dispersion
from model_core.estimators.adaptive.priors import Estimates
from model_core.estimators.adaptive.structure import Structure, fit_structure, looks_low_rank
from model_core.results.factors import Factors
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments

_BASELINE_ROUNDS = 2
_CAUTION = 2.0
# On the link scale: no prior is wider, which keeps separated edges finite.
_WIDEST_PRIOR = 4.0
# Edges are fitted exactly where joining would be off by this much on the link scale, the worst first.
_ROUGH_JOIN = 0.02
_MOST_EXACT_CELLS = 2**23
_CHUNK_EDGES = 1024


class Average(NamedTuple):
    """The average subject: `coefficients` (1, J, E), `means` and `variances` (T, E), `information` (E,)."""

    coefficients: Floats
    means: Floats
    variances: Floats
    information: Floats


class Fit:
    """`coefficients` (P, J, E) are the result, and `flagged` (P, E) marks its sparse part.

    `coarse` has the splines of the low-rank part. `low_rank` says whether to fit that part, or gives its
    start; None leaves it to the data. `pilot` is the average subject as fitted before that part. It hardly
    depends on the covariates and is fitted again afterwards, so a fit of the same subjects can lend it.
    """

    def __init__(
        self,
        cells: Cells,
        noise: Noise,
        coarse: Layout,
        low_rank: Factors | bool | None,
        pilot: Floats | None,
        progress: Progress,
    ) -> None:
        self.cells, self.noise, self._progress = cells, noise, progress
        self.inflation = noise.inflation_of(cells.columns)
        self.flagged = np.zeros(cells.sums.shape[::2], dtype=bool)
        self.structure: Structure | None = None
        self._everywhere, self._fraction = np.arange(cells.n_edges), 0.0
        average = self._average() if pilot is None else self._average_at(pilot)
        self.pilot: Floats | None = None
        scores, estimates = self._slope_estimates(average)
        for own in cells.columns.terms:
            # One subject's burst on a rare edge looks like a strong effect of whatever is unusual about them.
            caution = 1 + _CAUTION * cells.columns.reach(own) * noise.dominance
            self.flagged[own] = estimates(own).outstanding(caution)
        if low_rank is None:
            levels = self._estimator(average.coefficients, noise.variance, average.information)[0](
                slice(0, 1)
            )
            low_rank = looks_low_rank(
                coarse.edges, levels.values[0, 0], levels.leverage[0, 0] * levels.smooth[0]
            )
        if low_rank:
            self.pilot = average.coefficients
            self._add_structure(coarse, low_rank if isinstance(low_rank, Factors) else None, average)
            average = self._average()
            scores, estimates = self._slope_estimates(average)
        self._fraction = 0.8
        self.information, prior = average.information, self._prior(average, estimates)
        self.coefficients = self._linear(average, scores, prior)
        if cells.columns.terms:
            self._refine(average, scores[:, :1], prior)

    def _report(self) -> None:
        self._progress(self._fraction, "weighing the edges")

    def _estimator(
        self, values: Floats, variance: Floats, information: Floats
    ) -> tuple[Callable[[slice], Estimates], Floats]:
        """What makes the `Estimates` of some columns of `values`, and the dispersions (J, E)."""
        noise, freedom = self.noise, float(self.noise.freedom[0])
        pooled, dispersion = dispersions(self.cells, variance, information, freedom)
        leverage = self.cells.columns.inverse.diagonal()[:, None] * self.inflation
        kind = np.minimum(np.arange(len(pooled)), 1)
        shared = variance / information**2, dispersion / information, pooled, information
        between = noise.redundancy[kind], noise.common[kind], freedom, self._everywhere
        return lambda own: Estimates(values[own], leverage[own], *shared, *between), dispersion

    def _bounded(self, variance: Floats) -> Floats:
        if self.cells.family.free_dispersion:
            return variance
        return np.minimum(variance, _WIDEST_PRIOR**2 * len(self.cells.curves))

    def _average(self) -> Average:
        """Fit the average subject's curves, about the low-rank baseline or else about a common curve."""
        cells, family, counts = self.cells, self.cells.family, self.cells.statistics.counts
        ordinary = np.ones(cells.n_edges, dtype=bool)
        if self.structure is None:
            centre = np.zeros_like(cells.sums[:1])
            coefficients = self._first_guess()
        else:
            # Where there are sparse slopes, the baseline is not the average over the subjects.
            centre, ordinary = self.structure.coefficients[:1], np.asarray(~self.flagged.any(axis=0))
            coefficients = centre.copy()
        likelihood = Likelihood(
            family,
            np.ones((1, 1)),
            cells.curves,
            cells.sums[:1],
            lambda edges: np.take(counts, edges, axis=1)[None],
        )
        for _ in range(_BASELINE_ROUNDS):
            average = self._average_at(coefficients)
            step = cells.baseline_score(average.means) / (cells.n_subjects * average.information)
            values = coefficients - centre + step
            estimates, dispersion = self._estimator(values, self.noise.variance, average.information)
            learnt = estimates(slice(0, 1)).on(ordinary).prior(centred=self.structure is not None)
            variance = (self._bounded(learnt.variance) / self.inflation[0])[:, None] / dispersion
            prior = Prior(centre + learnt.mean[..., None], variance[None])
            likelihood.maximize(
                coefficients, np.flatnonzero(ordinary), prior, dispersion.mean(axis=0), self._report
            )
        self._average_prior = prior
        return self._average_at(coefficients)

    def _average_at(self, coefficients: Floats) -> Average:
        cells = self.cells
        means, variances = (np.empty(cells.statistics.counts.shape) for _ in range(2))

        def fill(start: int, stop: int) -> None:
            eta = cells.curves @ coefficients[0, :, start:stop]
            _, means[:, start:stop], variances[:, start:stop] = moments(cells.family, eta, np.ones(eta.shape))

        run_chunks(fill, cells.n_edges, _CHUNK_EDGES)
        return Average(coefficients, means, variances, cells.information(variances))

    def _first_guess(self) -> Floats:
        """Each edge's own level, with the shape in time of all edges together."""
        cells, family = self.cells, self.cells.family
        count = cells.n_subjects * cells.n_edges
        shape = np.clip(cells.mean_curves.mean(axis=1), *family.mean_range)
        shape = family.link(family.smoothed_mean(shape * count, count))
        shape -= family.link(np.asarray(cells.edge_means.mean()))
        levels = np.outer(cells.curves.sum(axis=0), family.link(cells.edge_means))
        return np.asarray(levels + (shape @ cells.curves)[:, None])[None]

    def _slope_estimates(self, average: Average) -> tuple[Floats, Callable[[slice], Estimates]]:
        """The scores at the average subject's curves, and one unshrunk step from there."""
        cells, noise = self.cells, self.noise
        scores = cells.scores(average.means)
        # A steady effect moves the means most when their variance is highest. That is not a change over time.
        leak = (cells.curves * cells.curves[:, :1]).T @ cells.as_observed(average.variances)
        leak /= average.information
        leak[0] = 0.0
        for own in scores:
            own -= leak * own[0]
        variance = np.maximum(noise.variance - 2 * leak * noise.cross + leak**2 * noise.variance[0], 0.0)
        values = np.tensordot(cells.columns.inverse, scores, 1)
        values /= average.information
        if self.structure is not None and len(edges := np.flatnonzero(self.flagged.any(axis=0))):
            rest = self._exact().scores(self.structure.coefficients, edges)
            rest -= leak[:, edges] * rest[:, :1]
            scores[..., edges] = rest
            values[..., edges] = np.tensordot(cells.columns.inverse, rest, 1) / average.information[edges]
        estimates, self.dispersion = self._estimator(values, variance, average.information)
        return scores, estimates

    def _add_structure(self, coarse: Layout, start: Factors | None, average: Average) -> None:
        cells, smooth = self.cells, slice(coarse.basis.size)
        pooled = pooled_dispersion(cells, self.noise.variance[smooth], average.information)
        inflation = max(float(np.mean(pooled * self.inflation[0, smooth])) / cells.cell_variance, 1.0)

        def progress(fraction: float, stage: str) -> None:
            self._fraction = 0.8 * fraction
            self._progress(self._fraction, stage)

        self.structure = fit_structure(cells, coarse, self.flagged, inflation, start, progress)

    def _prior(self, average: Average, estimates: Callable[[slice], Estimates]) -> Prior:
        """Of the remainder: what the low-rank and the sparse part leave of the slopes."""
        mean, variance = np.zeros(self.cells.sums.shape), np.zeros(self.cells.sums.shape)
        for own in self.cells.columns.terms:
            flagged, term = self.flagged[own.start], estimates(own)
            bulk, wide = term.on(~flagged).prior(), term.on(flagged).prior(centred=True)
            widths = self._bounded(
                np.stack([bulk.variance, np.maximum(bulk.variance, wide.variance)], axis=1)
            )
            used, widths = bulk.mean.any(axis=0), widths / self.inflation[own.start, :, None]
            mean[own, used] = bulk.mean[:, used, None] * ~flagged
            for profile in np.flatnonzero(widths.any(axis=1)):
                narrow, broad = widths[profile]
                variance[own, profile] = np.where(flagged, broad, narrow) / self.dispersion[profile]
        return Prior(mean, variance)

    def _linear(self, average: Average, scores: Floats, prior: Prior) -> Floats:
        """The posterior mean of the slopes, were the means linear in them."""
        gram, slopes = self.cells.columns.gram, prior.mean.copy()
        sparse = self.flagged.any(axis=0)
        for profile in np.flatnonzero(prior.variance.any(axis=(0, 2))):
            scale = np.sqrt(prior.variance[:, profile] * average.information)
            pull = scale * (scores[:, profile] / average.information - gram @ slopes[:, profile])
            # Edges outside the sparse part share their prior up to one factor, and so one decomposition.
            if len(shared := np.flatnonzero(~sparse)) and (first := scale[:, shared[0]]).any():
                values, vectors = np.linalg.eigh(first[:, None] * gram * first)
                factor = np.sum(scale[:, shared] ** 2, axis=0) / np.sum(first**2)
                step = vectors @ (
                    vectors.T @ pull[:, shared] / (1 + np.maximum(values, 0.0)[:, None] * factor)
                )
                slopes[:, profile, shared] += scale[:, shared] * step
            own = scale[:, sparse].T
            systems = own[:, :, None] * gram * own[:, None, :] + np.eye(len(gram))
            slopes[:, profile, sparse] += (
                own * np.linalg.solve(systems, pull[:, sparse].T[..., None])[..., 0]
            ).T
        slopes[0] = average.coefficients[0]
        return slopes

    def _refine(self, average: Average, steady_scores: Floats, prior: Prior) -> None:
        """Replace the linear answer by one that respects the link."""
        cells, coefficients = self.cells, self.coefficients
        sparse = self.flagged.any(axis=0)
        solved = sparse if self.structure is not None else np.zeros_like(sparse)
        error = np.zeros(cells.n_edges)
        if coefficients[1:].any() and not (cells.family.free_dispersion and cells.statistics.complete):
            error = self._join(average, steady_scores, prior, np.flatnonzero(~solved))
        prior.mean[0] = self._average_prior.mean[0] + coefficients[0] - average.coefficients[0]
        prior.variance[0] = self._average_prior.variance[0]
        if self.structure is not None:
            coefficients[1:] += self.structure.coefficients[1:]
            prior.mean[1:] += self.structure.coefficients[1:]
            error[solved & prior.variance.any(axis=(0, 1))] = np.inf
        affordable = _MOST_EXACT_CELLS // (len(cells.columns.distinct[0]) * len(cells.curves)) + 1
        worst = np.argsort(-error, kind="stable")[:affordable]
        edges = np.sort(worst[error[worst] > _ROUGH_JOIN])
        self.n_exact = len(edges)
        self._exact().maximize(coefficients, edges, prior, self.dispersion.mean(axis=0), self._report)

    def _join(self, average: Average, scores: Floats, prior: Prior, edges: Integers) -> Floats:
        """Fit the steady slopes to the subjects' means over time, and move the baseline to suit them.

        Returns about how far each edge may still be from its exact fit, on the link scale.
        """
        cells, family, coefficients = self.cells, self.cells.family, self.coefficients
        (rows, _), unit = cells.columns.distinct, float(np.abs(cells.curves[:, 0]).max())
        counts, gram = cells.statistics.counts, cells.columns.gram[1:, 1:] / cells.n_subjects
        seen = np.maximum(counts.sum(axis=0), 1e-6 * len(counts)) / cells.n_subjects
        level = family.smoothed_mean(cells.as_observed(average.means).sum(axis=0) / seen * 1e9, 1e9)
        # A slope moves the mean over time less than it moves each time, when the baseline swings.
        damping = cells.as_observed(average.variances).sum(axis=0) / seen / family.variance(level)
        damping = np.clip(damping, 0.05, 1.0)
        exposure = cells.mean_exposure
        likelihood = Likelihood(
            family,
            rows,
            np.ones((1, 1)),
            unit * scores + exposure * level,
            partial(cells.row_counts, steady=True),
        )
        anchor, factor = family.link(level), unit * damping
        steady = factor * coefficients[:, :1]
        own = Prior(factor * prior.mean[:, :1], damping**2 * prior.variance[:, :1])
        steady[0] = own.mean[0] = anchor
        # The level was shrunk with the average subject, so here it only makes up for the slopes.
        own.variance[0] = 1e3 / (cells.n_subjects * average.information)
        likelihood.sums[0] = exposure[0] * level
        if steady[1:].any():
            likelihood.maximize(steady, edges, own, unit**2 * self.dispersion[0], self._report)
        coefficients[1:, 0, edges] = (steady[1:, 0] / factor)[:, edges]
        # The mean over subjects departs from the average subject's by half of V' times the spread.
        steady_spread = np.sum(steady[1:, 0] * (gram @ steady[1:, 0]), axis=0)
        level_spread, varying = steady_spread / damping**2, np.zeros(cells.n_edges)
        spread = level_spread[None]
        if (present := np.asarray(coefficients[1:, 1:].any(axis=0))).any():
            live = np.flatnonzero(np.r_[True, present.any(axis=1)])
            moving = np.flatnonzero(present.any(axis=0))
            root = np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))).T
            slopes = np.tensordot(root, np.take(coefficients[1:], moving, axis=2)[:, live], 1)
            spread = np.tile(spread, (len(cells.curves), 1))
            spread[:, moving] = sum(np.square(cells.curves[:, live] @ column) for column in slopes)
            varying[moving] = unit**2 * np.sum(slopes[:, 1:] ** 2, axis=(0, 1))

        def tilt(means: Floats) -> Floats:
            return family.variance(means + 0.5) - family.variance(means - 0.5)

        # A time at a time, which stays in the cache.
        bend = np.array([tilt(means) for means in average.means]) * np.minimum(spread, 2.0)
        bend -= tilt(level) * np.minimum(steady_spread, 2.0)
        shift = cells.curves.T @ (steady[0, 0] - anchor - bend / 2)
        coefficients[0][:, edges] += shift[:, edges]
        incomplete = 1 - counts.mean(axis=0) / cells.n_subjects
        size = np.sqrt(level_spread + varying)
        if family.free_dispersion:
            return np.asarray(incomplete * size / np.sqrt(cells.cell_variance))
        return np.asarray(size * (np.sqrt(varying) + incomplete + (1 - damping) * size))

    def _exact(self) -> Likelihood:
        cells = self.cells
        return Likelihood(cells.family, cells.columns.distinct[0], cells.curves, cells.sums, cells.row_counts)
