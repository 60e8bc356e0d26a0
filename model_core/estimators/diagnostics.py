"""What a user must know about a fit, in sentences that say what to do."""

from collections.abc import Iterator, Sequence

import numpy as np

from model_core.data.statistics import Statistics
from model_core.solver.solution import Solution
from model_core.solver.tuning.search import MAX_RANK
from model_core.wording import counted

_FEW_SUBJECTS = 10


def data_warnings(statistics: Statistics, requested_basis: int) -> Iterator[str]:
    layout = statistics.layout
    if layout.basis.size < requested_basis:
        yield (
            f"The networks are observed at only {counted(layout.basis.size, 'distinct time')}, so the basis "
            f"has {counted(layout.basis.size, 'function')}, not {requested_basis}."
        )
    if np.linalg.matrix_rank(layout.phi) < layout.basis.size:
        yield (
            "Some basis functions span no observed time, so the curves there are not estimated. "
            "Lower n_basis, or place knots where there are observations."
        )
    if statistics.n_subjects < max(_FEW_SUBJECTS, 2 * (statistics.n_covariates + 1)):
        yield (
            f"There are only {statistics.n_subjects} subjects, which is few for these covariates: "
            "an effect cannot be told from the ways in which single subjects differ."
        )
    cells = layout.phi.sum(axis=1) @ statistics.counts
    if unobserved := int(np.sum(cells <= 0)):
        yield f"There is no observation of {counted(unobserved, 'edge')}. The others fill in the baseline."
    low, high = layout.family.mean_range
    if np.isfinite(low):
        total = statistics.sums[0].sum(axis=0)
        means = total[cells > 0] / cells[cells > 0]
        if constant := int(np.sum((means <= low) | (means >= high * (1 - 1e-7)))):
            yield (
                f"{constant} of {len(total)} edges never vary (always absent or always present). "
                "Their means come from the low-rank baseline, and no effect can be seen on them."
            )


def fit_warnings(
    solution: Solution, ranks: Sequence[int] | None, penalties: Sequence[float] | None, slopes: str
) -> Iterator[str]:
    rank = solution.factors.rank
    if not solution.converged:
        yield (
            f"The fit had not converged after {solution.iterations} iterations. "
            "Its predictions are usable, but its factors are not settled; try a lower rank."
        )
    if rank == MAX_RANK if ranks is None else len(ranks) > 1 and rank == max(ranks):
        yield (
            f"The eBIC was still falling at rank {rank}, the edge of the grid. "
            "Give a list of higher ranks to search further."
        )
    if ranks is not None and len(ranks) > 1 and rank == min(ranks) > 1:
        yield f"The chosen rank, {rank}, is at the lower edge of the grid. Add lower ranks."
    if penalties is not None and len(penalties) > 1:
        too_small = solution.penalty == max(penalties) and len(solution.slope_index) > 0
        if too_small or solution.penalty == min(penalties) > 0:
            yield (
                f"The chosen penalty, {solution.penalty:g}, is at the edge of the grid. "
                "Extend the grid, or leave the penalty to the default search."
            )
    if solution.n_separated:
        kept = "The pooled prior keeps it finite." if slopes == "pooled" else 'Use slopes="pooled".'
        yield (
            f"There is separation in {counted(solution.n_separated, 'selected effect')}: at some times the "
            f"covariate predicts the edge perfectly, so the size of the effect is not known. {kept}"
        )
    if slopes == "penalized" and solution.ridge:
        yield (
            "The baseline diverges under the paper's objective alone, so a ridge of "
            f"{solution.ridge:g} on its factors was kept."
        )


def no_edge_warning(*, adjusted: bool) -> str:
    result = "the model predicts the same network for every subject"
    if adjusted:
        result = "only the adjusted terms change the predictions"
    return (
        f'No edge was selected, so {result}. AdaptiveDNetReg (method="adaptive") can use effects that are '
        "too small to select."
    )
