"""`dnetreg.report`: the page that a server would draw, of a model in memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dnetreg._errors import InvalidInputError
from dnetreg._files import StrPath, write_whole
from dnetreg._local.cohorts import Cohort
from dnetreg._packing import existing, is_path
from model_core.arrays import Array, progress_between
from model_core.data.layout import as_networks
from model_core.data.nodes import as_nodes
from model_core.design.frames import as_frame
from model_core.design.study import Study
from model_core.errors import InputError
from model_core.estimators.scikit.estimator import NetworkEstimator
from model_core.results.record import ModelRecord
from model_core.results.saved import read_model
from service.analysis.results.building import observed_arrays
from service.analysis.results.model import StoredModel
from service.report import model_report


def report(
    model: Any,
    path: StrPath = "report.html",
    cohort: Cohort | None = None,
    *,
    times: Sequence[float] | None = None,
) -> Path:
    """Write a model's report, one HTML file that opens offline.

    Parameters
    ----------
    model : fitted estimator or path
        Any of `model_core`'s estimators, or a saved model. Fit with ``edge_test=True`` to get findings.
    path : str or path, default "report.html"
        The file to write.
    cohort : Cohort, optional
        The one that the model was fitted on. It gives the report the nodes' names and places, the events and
        how the networks were built. If all its subjects with complete covariates were fitted, their mean
        curves are drawn beside the model's.
    times : list of float, optional
        Up to three times from 0 to 1 at which the effects are drawn.

    Returns
    -------
    Path

    Examples
    --------
    >>> import dnetreg
    >>> from model_core import DEdgeReg, simulate
    >>> truth = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
    >>> cohort = dnetreg.read(truth.Y, {"age": truth.X[:, 0]})
    >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y, edge_test=True)
    >>> dnetreg.report(model, "report.html", cohort=cohort).name
    'report.html'
    """
    if times is not None and (len(times) > 3 or not all(0 <= time <= 1 for time in times)):
        raise InvalidInputError("The times must be up to three numbers from 0 to 1.", field="times")
    record = _record_of(model)
    summary, arrays = record.summary.model_dump(mode="json"), record.arrays
    if cohort is not None:
        _require_same_networks(record, cohort)
        summary, arrays = summary | cohort._facts, _observed(record, cohort) | arrays
    stored = StoredModel.load(summary, record.tuning_path, arrays)
    page = model_report(stored, times and list(times), unreadable=cohort._unreadable if cohort else ())
    return write_whole(Path(path), page)


def _record_of(model: Any) -> ModelRecord:
    if isinstance(model, NetworkEstimator):
        return model._as_record()
    if not is_path(model):
        raise InvalidInputError(
            f"model must be a fitted estimator or a saved model's path, not a {type(model).__name__}.",
            field="model",
            remedy="A model on a server has its own `report` method.",
        )
    with existing(model, "model").open("rb") as file:
        return read_model(file, ModelRecord.load)


def _require_same_networks(record: ModelRecord, cohort: Cohort) -> None:
    summary = record.summary
    named_alike = summary.nodes.labels in (list(cohort.nodes.index), as_nodes(None, summary.n_nodes).labels)
    if cohort.Y.shape[1:3] != (summary.n_times, summary.n_nodes) or not named_alike:
        raise InvalidInputError(
            "The cohort has other nodes or times than the model.",
            field="cohort",
            remedy="Give the cohort that the model was fitted on, or none.",
        )


def _observed(record: ModelRecord, cohort: Cohort) -> dict[str, Array]:
    """Nothing, unless the cohort's complete rows are the very subjects that were fitted."""
    design = record.design
    if not set(design.by_name) <= set(cohort.X.columns):
        return {}
    complete = cohort.X[list(design.by_name)].notna().all(axis=1).to_numpy()
    try:
        values, count = design.read(cohort.X[complete])
    except InputError:
        return {}
    X = design.filled(values, count)
    if count != record.summary.n_subjects or not np.allclose(X.mean(axis=0), design.means):
        return {}
    study = Study(design, X, design.groups, None, as_frame(cohort.X[complete]), values)
    networks = as_networks(cohort.Y if complete.all() else cohort.Y[complete])
    return observed_arrays(record, study, networks, progress_between(None, 0, 1))
