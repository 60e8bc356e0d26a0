"""Each column's effect on each edge's mean over time, with an interval whose unit is the subject."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from model_core.arrays import Floats
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.errors import InputError
from model_core.families import Family, get_family
from model_core.inference.edges.regression import Observed, Regression, dispersion
from model_core.inference.edges.sample import Sample
from model_core.inference.permutations import Blocks
from model_core.runtime.threads import run_chunks, serial_blas

_TOLERANCE = 3e-3
_CHUNK_VALUES = 2**16
# Where the prior gives more than this share of an estimate's precision, the data alone do not bound it.
_SEPARATED = 0.01


class Estimates(NamedTuple):
    """Each is (tested columns, E), on the link scale and for one unit of the column."""

    estimate: Floats
    lower: Floats
    upper: Floats


def estimate_effects(
    X: Floats,
    groups: ColumnGroups,
    subject_means: SubjectMeans,
    family: Family | str,
    blocks: Blocks | ArrayLike | None = None,
    level: float = 0.95,
) -> Estimates:
    """Quasi-likelihood on the subjects' means, with sandwich errors over the independent units.

    X must hold whatever the blocks add to the model. Bounds are NaN if no subject is left to show the noise.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, got {level!r}.", "level")
    family = get_family(family) if isinstance(family, str) else family
    columns, (n_rows, n_edges) = groups.tested_columns, subject_means.means.shape
    estimate, error = np.zeros((2, len(columns), n_edges))
    if not columns:
        return Estimates(estimate, estimate, estimate)
    with serial_blas:
        sample, regression = Sample(n_rows, blocks), Regression(X, family)
        to_columns = (np.linalg.pinv(regression.coordinates)[1:] / regression.lengths[:, None])[columns]
        precision = regression.precision(n_rows)

        def estimate_chunk(start: int, stop: int) -> None:
            fit = regression.fit(Observed.of(subject_means, slice(start, stop), family), _TOLERANCE)
            estimate[:, start:stop] = to_columns @ fit.coefficients.T
            rows = to_columns @ regression.inverse(fit.gram)
            influence = (rows.reshape(-1, regression.size) @ regression.basis.T).reshape(*rows.shape[:2], -1)
            influence *= fit.residuals[:, None]
            by_unit = sample.unit_sums(influence)
            # A level without any event has no residuals, and would seem to be known exactly.
            by_model, by_prior = np.vecdot(rows, to_columns), precision * np.vecdot(rows, rows)
            spread = np.maximum(
                dispersion(fit.residuals, fit.weights), 0.0 if family.free_dispersion else 1.0
            )
            floor = np.where(by_prior > _SEPARATED * by_model, spread[:, None] * by_model, 0.0)
            error[:, start:stop] = np.sqrt(np.maximum(np.vecdot(by_unit, by_unit), floor)).T

        run_chunks(estimate_chunk, n_edges, max(8, _CHUNK_VALUES // n_rows))
        margins = [_margin(own, regression.basis, sample, level) for own in to_columns @ regression.basis.T]
    error *= np.array(margins)[:, None]
    return Estimates(estimate, estimate - error, estimate + error)


def _margin(influence: Floats, basis: Floats, sample: Sample, level: float) -> float:
    """How many sandwich errors make half an interval, for least squares with this (N,) influence.

    A sandwich variance is too small, and rests on few subjects where a level is rare. Its expectation and its
    degrees of freedom follow from the design (Bell and McCaffrey 2002).
    """
    squares, fitted = sample.unit_sums(influence**2), sample.unit_sums(basis.T * influence)
    lost = (fitted**2).sum(axis=0)
    expected = squares.sum() - lost.sum()
    if expected <= 1e-9 * squares.sum():
        return np.nan
    df = expected**2 / (squares @ (squares - 2 * lost) + ((fitted @ fitted.T) ** 2).sum())
    return float(stdtrit(max(df, 1.0), (1 + level) / 2) * np.sqrt(squares.sum() / expected))
