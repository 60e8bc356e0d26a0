"""The low-rank baseline and the sparse slopes, which DNetReg's solver fits where they can help."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats, Progress
from model_core.data.edges import Edges
from model_core.data.layout import Layout
from model_core.design.columns import ColumnGroups
from model_core.estimators.adaptive.cells import Cells
from model_core.results.factors import Factors
from model_core.solver.solution import solve

_TRIAL_RANK = 10
_FILLING_ROUNDS = 6
# The misfit may be this many times the noise, plus this share of the levels' variance. The levels are only
# estimates, which saturation bends, so even a baseline of low rank leaves a little.
_NOISE_ALLOWED = 1.25
_SHARE_ALLOWED = 0.006
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455


class Structure(NamedTuple):
    """`coefficients` (P, J, E) are in working coordinates."""

    coefficients: Floats
    factors: Factors
    converged: bool


def looks_low_rank(edges: Edges, levels: Floats, noise: Floats) -> bool:
    """Whether the edges' steady `levels` (E,) are near a matrix of low rank, given their `noise` variance."""
    n_nodes = edges.n_nodes
    rank = min(_TRIAL_RANK, n_nodes // 3)
    if rank < 2:
        return n_nodes > 3
    matrix, fitted = edges.to_matrix(levels), np.full((n_nodes, n_nodes), levels.mean())
    # Noisy edges, like the diagonal, are partly filled in from the last round.
    weights = edges.to_matrix(np.minimum(np.median(noise) / noise, 1.0))
    for _ in range(_FILLING_ROUNDS):
        filled = fitted + weights * (matrix - fitted)
        directions = np.linalg.eigh(filled.T @ filled)[1][:, -rank:]
        fitted = filled @ directions @ directions.T
    misfit = np.median((levels - edges.from_matrix(fitted)) ** 2 / noise) / _MEDIAN_SQUARE
    allowed = _NOISE_ALLOWED + _SHARE_ALLOWED * levels.var() / np.median(noise)
    return bool(misfit < allowed * (1 - rank / n_nodes) ** 2)


def fit_structure(
    cells: Cells,
    layout: Layout,
    flagged: Booleans,
    inflation: float,
    start: Factors | None,
    progress: Progress,
) -> Structure:
    """On the splines of `layout`, with slopes where `flagged` (P, E). `inflation` is the real noise's."""
    terms = [own for own in cells.columns.terms if flagged[own].any()]
    used = np.r_[0, *terms] if terms else np.zeros(1, dtype=np.int64)
    ends = np.cumsum([0, *(own.stop - own.start for own in terms)]).tolist()
    groups = ColumnGroups(tuple(tuple(range(*bounds)) for bounds in pairwise(ends)))
    on_profiles = cells.curves.T @ layout.phi
    design, sums = np.ascontiguousarray(cells.columns.design[:, used]), on_profiles.T @ cells.sums[used]
    statistics = replace(cells.statistics, layout=layout, design=design, sums=sums)
    solution = solve(
        statistics,
        None,
        None,
        "pooled",
        groups=groups,
        support=flagged[used[1:]] if terms else None,
        start=start,
        inflation=inflation,
        progress=progress,
    )
    coefficients, baseline = np.zeros_like(cells.sums), solution.baseline
    coefficients[0] = (
        on_profiles @ (baseline.tubes(layout.edges) if isinstance(baseline, Factors) else baseline).T
    )
    columns, edges = solution.slope_index.T
    coefficients[used[1 + columns], :, edges] = solution.slope_values @ on_profiles.T
    return Structure(coefficients, solution.factors, solution.converged)
