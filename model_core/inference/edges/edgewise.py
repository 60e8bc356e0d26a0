"""The edge test: on which edges does a covariate act, with the subject as the unit of inference?"""

import threading
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Floats, Integers, Networks, Progress, progress_between
from model_core.data.cohort import Cohort, read_cohort
from model_core.data.edges import Edges
from model_core.data.layout import Layout, as_networks
from model_core.design.scaling import Scaling, as_covariates
from model_core.errors import FitWarning, InputError
from model_core.inference.edges.residuals import NEGLIGIBLE, Nuisance, completed_projections, orthonormal
from model_core.inference.edges.statistic import Scale, WhitenedEdges
from model_core.inference.multiplicity import benjamini_hochberg, max_statistic_p, permutation_p
from model_core.inference.permutations import Blocks, Permutations
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import run_chunks, serial_blas

Terms: TypeAlias = Sequence[Sequence[int]]

_COHORT_BYTES = 700 * 2**20
_BATCH_VALUES = 2**23
_MAX_BATCH = 2000
_CHUNK_VALUES = 2**21
_USUAL_LEVEL = 0.05
_STAGE = "testing the edges"


@dataclass(frozen=True, eq=False)
class EdgeTest:
    """Arrays are (p, n, n), with p-values of 1 on the diagonal. Columns tested jointly share their values.

    `p` is each edge's own p-value, `q` controls the false discovery rate over one covariate's edges, and
    `p_fwer` their family-wise error. `statistic` grows with the evidence, and ranks edges whose p-values tie.
    """

    statistic: Floats
    p: Floats
    q: Floats
    p_fwer: Floats
    n_permutations: int
    warnings: list[str]


def edge_test(
    X: ArrayLike,
    Y: Any,
    n_basis: int = 10,
    n_permutations: int = 1000,
    blocks: Blocks | ArrayLike | None = None,
    seed: int = 0,
    *,
    times: ArrayLike | None = None,
    directed: bool = False,
    knots: Sequence[float] | None = None,
    basis_intercept: bool = True,
    terms: Terms | None = None,
    progress: Progress | None = None,
) -> EdgeTest:
    """Test every covariate on every edge, adjusted for the other covariates, by permuting subjects.

    The test assumes no edge family, and no independence between a subject's networks or edges.

    Parameters
    ----------
    X : (N, p) covariates.
    Y : (N, T, n, n) networks, NaN where missing. It is read in blocks, and may be larger than memory.
    blocks : one label a subject, to permute within blocks, or a `Blocks`.
    terms : lists of columns of `X` to test jointly, such as the indicators of one categorical covariate.
    """
    networks = as_networks(Y)
    spline: dict[str, Any] = {"n_basis": n_basis, "knots": knots, "basis_intercept": basis_intercept}
    # The Gaussian family accepts every finite value, and projections do not depend on the family.
    layout = Layout.of(networks, times, family="gaussian", directed=directed, **spline)
    result = edge_test_layout(
        X,
        networks,
        layout,
        n_permutations=n_permutations,
        blocks=blocks,
        terms=terms,
        seed=seed,
        progress=progress,
    )
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def edge_test_layout(
    X: ArrayLike, Y: Networks, layout: Layout, *, progress: Progress | None = None, **options: Any
) -> EdgeTest:
    """`edge_test_cohort`, with its options, reading as many ranges of edges as memory calls for."""
    study = _Study(X, Y.shape[0], layout.edges, **options)
    bytes_an_edge = Y.shape[0] * (4 * layout.basis.size + len(layout.times) / 8)
    n_ranges = min(int(np.ceil(layout.edges.count * bytes_an_edge / _COHORT_BYTES)), layout.edges.count)
    bounds = np.linspace(0, layout.edges.count, n_ranges + 1).astype(int)
    for part in range(n_ranges):
        start, middle, stop = ((part + share) / n_ranges for share in (0, 0.5, 1))
        edges = slice(bounds[part], bounds[part + 1])
        cohort = read_cohort(Y, layout, progress_between(progress, start, middle), edges)
        study.add(cohort, edges, progress_between(progress, middle, stop))
        del cohort  # Or two ranges would be in memory while the next is read.
    return study.result()


def edge_test_cohort(
    X: ArrayLike, cohort: Cohort, *, progress: Progress | None = None, **options: Any
) -> EdgeTest:
    """`edge_test` on projections already read, with its `n_permutations`, `blocks`, `terms` and `seed`.

    Warnings are left in the result, not raised.
    """
    study = _Study(X, len(cohort.projections), cohort.layout.edges, **options)
    study.add(cohort, slice(None), progress_between(progress, 0, 1))
    return study.result()


class _Term:
    """The columns under test, and the tally of their permutations."""

    def __init__(self, X: Floats, columns: list[int], strata: Integers, n_edges: int, count: int) -> None:
        self.columns = columns
        self.nuisance = Nuisance(np.delete(X, columns, axis=1), strata)
        self.residuals = orthonormal(self.nuisance.remove(X[:, columns]))
        self.df = self.residuals.shape[1]
        self.statistic = np.zeros(n_edges)
        self.n_at_least = np.zeros(n_edges, dtype=np.int64)
        self.maxima = np.zeros(count)

    def designs(self, orderings: Integers) -> Array:
        """(d, 1 + B, N) orthonormal bases of the observed and of the permuted residuals.

        Permuting brings back some correlation with the nuisance; leaving it in would make p too small.
        """
        stacked = np.concatenate([self.residuals[None], self.residuals[orderings]])
        columns = self.nuisance.remove(np.ascontiguousarray(stacked.swapaxes(0, 1))).transpose(1, 2, 0)
        variances, directions = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
        scales = (variances > NEGLIGIBLE) / np.sqrt(np.maximum(variances, NEGLIGIBLE))
        bases = (directions * scales[:, None, :]).swapaxes(1, 2) @ columns
        return np.ascontiguousarray(bases.swapaxes(0, 1), dtype=np.float32)

    def tally(
        self, cohort: Cohort, edges: slice, orderings: Integers, batch: slice, progress: Progress
    ) -> None:
        designs, phi = self.designs(orderings), cohort.layout.phi
        mean_weights = np.linalg.pinv(phi).sum(axis=1, dtype=np.float64)
        n_subjects, size, n_edges = cohort.projections.shape
        n_incomplete, n_nuisance = len(cohort.missing.subjects), self.nuisance.span.shape[1] + 1
        completing = (
            n_incomplete * len(phi) + min(n_incomplete, len(self.nuisance.sizes)) * n_nuisance * size**2
        )
        widest = max(size * designs.shape[1], 4 * size * n_subjects, completing)
        chunk = max(8, _CHUNK_VALUES // widest)
        statistic, n_at_least = self.statistic[edges], self.n_at_least[edges]
        scale, peaks = Scale(self.nuisance.df, self.df), np.zeros((size, len(orderings)), dtype=np.float32)
        lock, advance = threading.Lock(), chunk_progress(progress, n_edges, _STAGE)

        def compare(start: int, stop: int) -> None:
            projections = completed_projections(cohort, slice(start, stop), self.nuisance)
            whitened = WhitenedEdges(projections, self.nuisance.remove(projections), mean_weights, scale)
            own_peaks = np.zeros_like(peaks)
            statistic[start:stop], reached = whitened.compare(designs, own_peaks)
            n_at_least[start:stop] += reached
            with lock:
                np.maximum(peaks, own_peaks, out=peaks)
            advance(stop)

        run_chunks(compare, n_edges, chunk)
        self.maxima[batch] = np.maximum(self.maxima[batch], scale.maxima(peaks))


class _Study:
    def __init__(
        self,
        X: ArrayLike,
        n_subjects: int,
        edges: Edges,
        n_permutations: int = 1000,
        blocks: Blocks | ArrayLike | None = None,
        terms: Terms | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(n_permutations, int | np.integer) or n_permutations < 1:
            raise InputError(f"n_permutations must be a whole number of at least 1, got {n_permutations!r}.")
        raw = as_covariates(X, n_subjects)
        scaled = Scaling.of(raw).apply(raw)
        self.edges, self.count, self.n_columns = edges, int(n_permutations), raw.shape[1]
        self.permutations = Permutations(n_subjects, blocks, seed)
        self.terms: list[_Term] = []
        self.warnings = list(self._resolution_warnings())
        for columns in _partition(terms, self.n_columns):
            term = _Term(scaled, columns, self.permutations.strata, edges.count, self.count)
            if obstacle := self._obstacle(term, raw[:, columns]):
                self.warnings.append(f"Covariate column(s) {columns} were not tested, so p is 1: {obstacle}")
            else:
                self.terms.append(term)

    def add(self, cohort: Cohort, edges: slice, progress: Progress) -> None:
        """Tally all permutations on a cohort that holds this range of the edges."""
        widest = max((term.df for term in self.terms), default=1) * self.permutations.n_subjects
        size = min(_MAX_BATCH, max(100, _BATCH_VALUES // widest))
        starts = range(0, self.count, size)
        with serial_blas:
            for number, start in enumerate(starts):
                batch = slice(start, min(start + size, self.count))
                orderings = self.permutations.batch(batch.start, batch.stop)
                for step, term in enumerate(self.terms, number * len(self.terms)):
                    shares = np.array([step, step + 1]) / (len(starts) * len(self.terms))
                    term.tally(cohort, edges, orderings, batch, progress_between(progress, *shares.tolist()))
        progress(1.0, _STAGE)

    def result(self) -> EdgeTest:
        statistic = np.zeros((self.n_columns, self.edges.count))
        p, p_fwer = np.ones((2, *statistic.shape))
        for term in self.terms:
            statistic[term.columns] = term.statistic
            p[term.columns] = permutation_p(term.n_at_least, self.count)
            p_fwer[term.columns] = max_statistic_p(term.statistic, term.maxima)
        p, q, p_fwer = (self.edges.to_matrix(part, diagonal=1) for part in (p, benjamini_hochberg(p), p_fwer))
        return EdgeTest(self.edges.to_matrix(statistic), p, q, p_fwer, self.count, self.warnings)

    def _obstacle(self, term: _Term, values: Floats) -> str | None:
        if term.nuisance.df <= term.df and self.permutations.moves(values):
            return "there are too few subjects for these covariates and blocks."
        if term.df == 0 or not self.permutations.moves(values):
            return (
                "the blocks allow no permutation that changes them. A covariate that is constant within "
                "blocks needs whole blocks exchanged, and one that varies within them needs 'within'."
            )
        return None

    def _resolution_warnings(self) -> Iterable[str]:
        if 1 / (self.count + 1) > _USUAL_LEVEL:
            yield f"With {self.count} permutations no p-value can reach {_USUAL_LEVEL}. Ask for 1000 or more."
        elif 1 / self.permutations.n_distinct > _USUAL_LEVEL:
            yield (
                f"These subjects and blocks allow only {self.permutations.n_distinct:.0f} orderings, "
                f"too few for the edge test to reach p = {_USUAL_LEVEL}."
            )


def _partition(terms: Terms | None, n_columns: int) -> list[list[int]]:
    """The given terms, and one more for each column that they leave out."""
    groups = [list(term) for term in terms or ()]
    named = [column for group in groups for column in group]
    whole = all(isinstance(column, int | np.integer) and 0 <= column < n_columns for column in named)
    if not whole or not all(groups) or len(set(named)) < len(named):
        raise InputError(f"terms must be disjoint lists of the columns 0 to {n_columns - 1}, got {terms!r}.")
    return groups + [[column] for column in range(n_columns) if column not in named]
