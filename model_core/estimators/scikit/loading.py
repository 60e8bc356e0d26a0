"""From a saved file back to an estimator."""

from os import PathLike
from typing import Any

import numpy as np

from model_core.estimators.methods import configured
from model_core.estimators.recording import OF_SOME_METHODS, WALD_ATTRIBUTES
from model_core.estimators.scikit import classes
from model_core.estimators.scikit.estimator import NetworkEstimator
from model_core.options import METHODS
from model_core.results.factors import Factors
from model_core.results.record import ModelRecord
from model_core.results.saved import read_model


def load_model(path: str | PathLike[str]) -> NetworkEstimator:
    """Read a model that `save` wrote, or that a server of any release exported.

    The file holds only numbers and text, so reading it runs no code.

    Parameters
    ----------
    path : str or path
        The `.npz` file.

    Returns
    -------
    estimator
        A fitted estimator of the saved method. The results of its tests are in `edges()` and `tests()`.

    Examples
    --------
    >>> from model_core import DEdgeReg, load_model, simulate
    >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
    >>> path = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y).save("model.npz")
    >>> load_model(path).predict([[0.5]]).shape
    (1, 12, 6, 6)
    """
    with open(path, "rb") as file:
        return estimator_of(read_model(file, ModelRecord.load))


def estimator_of(record: ModelRecord) -> NetworkEstimator:
    summary, predictor = record.summary, record.predictor
    options = summary.options.model_dump() | {"family": summary.family, "directed": summary.directed}
    model: Any = configured(getattr(classes, METHODS[summary.method].estimator), options)
    model._restore(record)
    for name in OF_SOME_METHODS:
        if (value := getattr(summary, name)) is not None:
            setattr(model, f"{name}_", value)
    model.n_selected_, model.converged_ = summary.n_selected, summary.converged
    model.tuning_path_ = record.tuning_path
    if isinstance(predictor.baseline, Factors):
        model.factors_ = predictor.baseline
    for name, attribute in WALD_ATTRIBUTES.items() if summary.method == "edgereg" else ():
        setattr(
            model, attribute, np.moveaxis(predictor.edges.to_matrix(record.arrays[name], diagonal=1), 1, -1)
        )
    return model  # type: ignore[no-any-return]
