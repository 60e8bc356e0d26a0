"""The edge test: on which edges does a covariate act, with the subject as the unit of inference?"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Floats, Networks, Progress, progress_between
from model_core.data.cohort import Cohort, read_cohort
from model_core.data.layout import Layout
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.errors import InputError
from model_core.inference.edges.flips import SignFlips
from model_core.inference.edges.regression import Observed, Regression, dispersion
from model_core.inference.edges.sample import Sample
from model_core.inference.edges.statistic import Chunk, Draws, Term
from model_core.inference.edges.steady import Contrasts, fit_steady
from model_core.inference.edges.tally import EdgeTally
from model_core.inference.permutations import Blocks, settle_seed
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import run_chunks

# With a layout, the projections are still to be made: from networks, or from those on finer splines.
Source: TypeAlias = Cohort | tuple[Networks | Cohort, Layout]
# Told of a tested group's place, a range of edges, and their draws. It is called from several threads.
Listener: TypeAlias = Callable[[int, slice, Draws], None]

# Of the projections in memory at once. More if they are read, since each range then costs a pass.
_COHORT_BYTES = 2**29
_MORE_WHEN_READ = 1.4
_CHUNK_VALUES = 2**17
_SAMPLED_EDGES = 500
# The levels of a wider factor are compared with the reference by their means over time alone.
_MOST_LEVELS_OVER_TIME = 4
# A factor has many levels, and each needs a null model of its own.
_LEVEL_TOLERANCE = 1.5
_USUAL_LEVEL = 0.05
_STAGE = "testing the edges"


class EdgewiseTest:
    """`terms` has those of the tested groups that can be tested, by their place among them."""

    def __init__(
        self,
        X: Floats,
        groups: ColumnGroups,
        layout: Layout,
        means: SubjectMeans,
        blocks: Blocks | ArrayLike | None,
        n_permutations: int,
        seed: int | None,
        names: Sequence[str] | None,
    ) -> None:
        if isinstance(n_permutations, bool) or not isinstance(n_permutations, int | np.integer):
            raise InputError(f"n_permutations must be a whole number, got {n_permutations!r}.")
        if n_permutations < 1:
            raise InputError(f"n_permutations must be at least 1, got {n_permutations}.")
        sample, self.count = Sample(len(X), blocks), int(n_permutations)
        self._groups, self._means, self._n_edges = groups, means, layout.edges.count
        self._flips = SignFlips(sample, self.count, settle_seed(seed))
        self._regression = Regression(np.hstack([X, sample.block_columns(X)]), layout.family)
        self._contrasts = Contrasts(layout.phi, layout.times)
        self.warnings = list(_resolution_warnings(self.count, sample.n_units))
        self.terms: dict[int, Term] = {}
        self._levels: dict[int, Term] = {}
        n_curves = self._contrasts.curves.shape[1]
        for place, group in enumerate(groups.tested):
            term = Term(self._regression, sample, list(group), n_curves)
            if obstacle := _obstacle(term, blocks):
                name = repr(names[place]) if names else f"The term of columns {list(group)}"
                self.warnings.append(f"{name} was not tested, so its p-values are 1: {obstacle}")
                continue
            self.terms[place] = term
            for column in group if len(group) > 1 else ():
                level = Term(
                    self._regression, sample, [column], n_curves * (len(group) <= _MOST_LEVELS_OVER_TIME)
                )
                if level.width:
                    self._levels[column] = level
        edges = np.linspace(0, self._n_edges - 1, min(self._n_edges, _SAMPLED_EDGES)).astype(int)
        some = SubjectMeans(means.means[:, edges], means.counts[:, edges])
        sampled, noise = _filled(some), _noise_levels(self._regression, sample, some)
        self._tallies: dict[Term, EdgeTally] = {}
        for term in (*self.terms.values(), *self._levels.values()):
            term.prepare(self._flips, sampled, *noise)
            self._tallies[term] = EdgeTally(term, self._n_edges, self.count)

    def run(self, source: Source, listener: Listener | None, progress: Progress | None) -> dict[str, Array]:
        """The arrays of the edge table. Networks are read in as many ranges of edges as memory calls for."""
        if self.terms and isinstance(source, Cohort):
            self._add(source, 0, listener, progress)
        elif self.terms and not isinstance(source, Cohort):
            data, layout = source
            most = _COHORT_BYTES * (1 if isinstance(data, Cohort) else _MORE_WHEN_READ)
            n_ranges = min(int(np.ceil(cohort_bytes(len(self._means.means), layout) / most)), self._n_edges)
            bounds = np.linspace(0, self._n_edges, n_ranges + 1).astype(int).tolist()
            for part in range(n_ranges):
                start, middle, stop = ((part + share) / n_ranges for share in (0, 0.3, 1))
                edges = slice(bounds[part], bounds[part + 1])
                if isinstance(data, Cohort):
                    cohort = data.on_splines(layout, edges)
                else:
                    cohort = read_cohort(data, layout, progress_between(progress, start, middle), edges)
                self._add(cohort, edges.start, listener, progress_between(progress, middle, stop))
                del cohort  # Or two ranges would be in memory while the next is read.
        progress_between(progress, 0, 1)(1.0, _STAGE)
        return self._arrays()

    def _add(self, cohort: Cohort, first: int, listener: Listener | None, progress: Progress | None) -> None:
        n_rows, _, n_edges = cohort.projections.shape
        advance = chunk_progress(progress, n_edges, _STAGE)

        def add_chunk(start: int, stop: int) -> None:
            edges = slice(first + start, first + stop)
            chunk = self._chunk(cohort, slice(start, stop), edges)
            for place, term in self.terms.items():
                draws = term.draws(chunk, for_networks=listener is not None)
                self._tallies[term].add(edges, draws)
                if listener:
                    listener(place, edges, draws)
            for level in self._levels.values():
                self._tallies[level].add(edges, level.draws(chunk, False, _LEVEL_TOLERANCE))
            advance(stop)

        # Whole vectors of 16 edges, in arrays that stay in the cache.
        run_chunks(add_chunk, n_edges, 16 * max(1, _CHUNK_VALUES // max(n_rows, self._flips.size) // 16))

    def _chunk(self, cohort: Cohort, in_cohort: slice, edges: slice) -> Chunk:
        observed = Observed.of(self._means, edges, self._regression.family)
        full = self._regression.fit(observed, tolerance=1.0)
        if not self._contrasts.curves.size:
            return Chunk(observed, full, None)
        steady = fit_steady(self._regression, self._contrasts, cohort, in_cohort, observed, full)
        return Chunk(observed._replace(offsets=observed.offsets + steady.offsets), full, steady.fit)

    def _arrays(self) -> dict[str, Array]:
        tested, columns = self._groups.tested, self._groups.tested_columns
        arrays = {name: np.ones((len(tested), self._n_edges)) for name in ("p", "q", "p_fwer", "p_varying")}
        arrays["statistic"] = np.zeros((len(tested), self._n_edges))
        levels = np.ones((2, len(columns), self._n_edges))
        for place, term in self.terms.items():
            for name, values in self._tallies[term].result().items():
                arrays[name][place] = values
            if len(tested[place]) == 1:
                levels[:, columns.index(tested[place][0])] = arrays["p"][place], arrays["p_fwer"][place]
        for column, level in self._levels.items():
            result = self._tallies[level].result()
            levels[:, columns.index(column)] = result["p"], result["p_fwer"]
        return arrays | {"p_level": levels[0], "p_level_fwer": levels[1]}


def cohort_bytes(n_subjects: int, layout: Layout) -> float:
    return n_subjects * layout.edges.count * (4 * layout.basis.size + len(layout.times) / 8)


def fits_memory(networks: Networks, layout: Layout) -> bool:
    return cohort_bytes(networks.shape[0], layout) <= _COHORT_BYTES * _MORE_WHEN_READ


def _noise_levels(regression: Regression, sample: Sample, means: SubjectMeans) -> tuple[Floats, Floats]:
    """Each (N,): the squared residuals of a row's unit over their expectation, on these edges together.

    Then the logarithm of how much noisier the row is than the others of its unit.
    """
    fit = regression.fit(Observed.of(means, slice(None), regression.family), tolerance=1.0)
    varies = dispersion(fit.residuals, fit.weights) > 1e-10 * (means.means**2).mean(axis=0)
    free = np.maximum(1 - (regression.basis**2).sum(axis=1), 0.05)
    residuals, deviations = (
        own / np.linalg.norm(own, axis=1, keepdims=True)
        for own in (fit.residuals[varies], np.sqrt(fit.weights[varies] * free))
    )
    alike = sample.correlation(residuals[:, None], deviations).mean() if varies.any() else 0.0
    observed = sample.unit_sums(residuals) ** 2
    expected = alike * sample.unit_sums(deviations) ** 2 + (1 - alike) * sample.unit_sums(deviations**2)
    # As if five more edges showed all units to be alike.
    prior = 5 * np.bincount(sample.units) / sample.n_rows
    levels = (observed.sum(axis=0) + prior) / (expected.sum(axis=0) + prior)
    own = np.log(
        ((residuals**2).sum(axis=0) + 5 / sample.n_rows) / ((deviations**2).sum(axis=0) + 5 / sample.n_rows)
    )
    of_units = np.bincount(sample.units, own) / np.bincount(sample.units)
    return levels[sample.units], own - of_units[sample.units]


def _filled(means: SubjectMeans) -> Floats:
    """A subject who lacks an edge is given the others' mean."""
    values, seen = means.means.astype(float), means.counts > 0
    return np.where(seen, values, values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))


def _obstacle(term: Term, blocks: Blocks | ArrayLike | None) -> str | None:
    if term.width == 0 and blocks is not None:
        return (
            "it does not vary within the blocks, once the other covariates are allowed for. "
            "A covariate that is constant within blocks needs whole blocks as its units."
        )
    if term.width == 0 or term.df <= term.width:
        return "there are too few subjects for these covariates and blocks."
    return None


def _resolution_warnings(count: int, n_units: int) -> Iterator[str]:
    if 1 / (count + 1) > _USUAL_LEVEL:
        yield f"With {count} permutations no p-value can reach {_USUAL_LEVEL}. Ask for 1000 or more."
    elif 0.5 ** (n_units - 1) > _USUAL_LEVEL:
        yield (
            f"These subjects and blocks make only {n_units} independent units, "
            f"too few for the edge test to reach p = {_USUAL_LEVEL}."
        )
