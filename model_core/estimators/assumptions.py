"""Whether the data are as DNetReg assumes: independent windows, a baseline of low rank, and few effects."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, fdtri

from model_core.arrays import Floats
from model_core.estimators.inputs import FitInputs
from model_core.results.predictor import Predictor

# Evenly spaced edges are enough for a median or a share, and fewer still for their mean correlation.
_MOST_EDGES, _CORRELATED_EDGES = 600, 150
_LEAST_FREEDOM = 10
# Subjects' means that vary this many times as much as independent windows would let them.
_DEPENDENT = 3.0
# Effects are dense where this many more of the unselected edges pass p < 0.05 than chance would have,
_EXTRA_SHARE, _EXTRA_EDGES = 0.03, 25
# and the edges' mean F is this unlikely without any effect.
_DENSE_LEVEL = 1e-3


def assumption_warnings(given: FitInputs, predictor: Predictor, rank_at_limit: bool) -> Iterator[str]:
    faults = ["the baseline needs a higher rank than the search tries"] * rank_at_limit
    if faults := faults + list(_subject_faults(given, predictor)):
        yield (
            f"DNetReg's assumptions do not hold here: {'; '.join(faults)}. "
            'AdaptiveDNetReg (method="adaptive") does without them, and is likely to predict better.'
        )


def _subject_faults(given: FitInputs, predictor: Predictor) -> Iterator[str]:
    """From a linear regression of each subject's mean over time, edge by edge."""
    if given.subject_means is None:
        return
    design, family = given.statistics.design, predictor.family
    every = slice(None, None, -(-predictor.edges.count // _MOST_EDGES))
    means, counts = given.subject_means.means[:, every].astype(float), given.subject_means.counts[:, every]
    seen = counts > 0
    centers = means.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    departures, basis = np.where(seen, means - centers, 0.0), orth(design)
    residuals = departures - basis @ (basis.T @ departures)
    squares, freedom = np.sum(residuals**2, axis=0), seen.sum(axis=0) - basis.shape[1]
    independent = predictor.dispersion * family.variance(centers) * np.mean(1 / np.maximum(counts, 1), axis=0)
    usable = (freedom >= _LEAST_FREEDOM) & (squares > 1e-12 * np.sum(means**2, axis=0)) & (independent > 0)
    if not usable.any():
        return
    variances = squares[usable] / freedom[usable]
    ratio = float(np.median(variances / independent[usable]))
    if ratio >= _DEPENDENT and len(predictor.times) > 1:
        yield f"windows are dependent (subjects' means have {ratio:.0f} times the expected variance)"
    selected = predictor.selected[:, every]
    for group in given.groups.tested:
        others = orth(np.delete(design, np.add(group, 1), axis=1))
        own = design[:, np.add(group, 1)]
        own = orth(own - others @ (others.T @ own))
        statistics = np.mean((own.T @ departures[:, usable]) ** 2, axis=0) / variances
        left_out = ~selected[group[0], usable]
        degrees = own.shape[1], len(design) - basis.shape[1]
        if _are_dense(statistics[left_out], residuals[:, usable][:, left_out], *degrees, every.step):
            yield "a covariate has small effects on many edges that were not selected"
            return


def _are_dense(statistics: Floats, residuals: Floats, size: int, freedom: int, step: int) -> bool:
    """`statistics` are the F of a term with `size` columns, on every `step`-th edge."""
    extra = np.sum(statistics > fdtri(size, freedom, 0.95)) - 0.05 * len(statistics)
    if extra * step < _EXTRA_EDGES or extra < _EXTRA_SHARE * len(statistics):
        return False
    # Edges err together, so their mean F has the spread of far fewer independent ones.
    some = residuals[:, :: -(-len(statistics) // _CORRELATED_EDGES)]
    some = some / np.linalg.norm(some, axis=0)
    shared = (np.sum((some.T @ some) ** 2) - some.shape[1]) / max(some.shape[1] * (some.shape[1] - 1), 1)
    independent = size / (max(shared, 0.0) + 1 / len(statistics))
    return bool(chdtrc(independent, independent * statistics.mean() * (freedom - 2) / freedom) < _DENSE_LEVEL)
