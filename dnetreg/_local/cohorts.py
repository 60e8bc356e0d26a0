"""`dnetreg.read`: from files to the arrays and tables that the estimators take."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dnetreg._errors import error_from, warn
from dnetreg._local.ingesting import ingested
from dnetreg._syntax import phrase
from dnetreg._values import Json, to_json
from model_core.arrays import Array, Floats
from service.analysis.results.building import dataset_facts
from service.dataset.limits import Limits
from service.dataset.stored import StoredCohort, StoredNetworks
from service.errors import ServiceError

_BLOCK_CELLS = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """A study in memory, as `read` returns it.

    Attributes
    ----------
    X : DataFrame
        The covariates, with the subjects' ids as its index. With repeated scans there is a row for each scan,
        and tests and folds keep a subject's rows together.
    Y : array of shape (N, T, n, n)
        The networks, NaN where a cell is missing.
    times : array of shape (T,)
        Their times, from 0 to 1.
    nodes : DataFrame
        What is known of the nodes, with their names as its index.
    family : {"bernoulli", "gaussian", "poisson"}
        The estimators' `family` for these networks.
    directed : bool
        The estimators' `directed` for these networks.
    notices : list of str
        What was inferred about the files. Warnings come first.

    Examples
    --------
    >>> import numpy as np
    >>> import dnetreg
    >>> series = np.random.default_rng(0).normal(size=(12, 60, 5))
    >>> cohort = dnetreg.read(series, window=30, step=10)
    >>> cohort
    Cohort(12 subjects, 4 times, 5 nodes, undirected bernoulli edges)
    """

    X: pd.DataFrame
    Y: Array
    times: Floats
    nodes: pd.DataFrame
    family: str
    directed: bool
    notices: list[str]
    _facts: Json = field(default_factory=dict)
    _unreadable: tuple[str, ...] = ()

    def __repr__(self) -> str:
        n_subjects, n_times, n_nodes = self.Y.shape[:3]
        edges = f"{'directed' if self.directed else 'undirected'} {self.family} edges"
        return f"Cohort({n_subjects} subjects, {n_times} times, {n_nodes} nodes, {edges})"


def read(data: Any, covariates: Any = None, **options: Any) -> Cohort:
    """Read time series or networks and their covariates, as a server would, but without one.

    Parameters
    ----------
    data : path, list of paths, array, dict or DataFrame
        Whatever `Client.upload` takes, such as a folder with a file for each subject.
    covariates : path or DataFrame, optional
        The participants table. Its rows are matched to the subjects by id.
    **options
        ``window``, ``step``, ``threshold``, ``tr`` and the other options of docs/inputs.md; the tables
        ``nodes``, ``events`` and ``censor``; and, for an array, ``subject_ids`` and ``node_labels``.

    Returns
    -------
    Cohort

    Raises
    ------
    InvalidInputError
        If the data cannot be read. Its ``problems`` lists all that were found.

    Examples
    --------
    >>> import numpy as np
    >>> import dnetreg
    >>> random = np.random.default_rng(0)
    >>> series = {name: random.normal(size=(60, 5)) for name in ("ann", "bob", "cy")}
    >>> cohort = dnetreg.read(series, {"id": ["cy", "ann", "bob"], "age": [9, 11, 14]})
    >>> cohort.X["age"].to_dict(), cohort.Y.shape
    ({'ann': 11.0, 'bob': 14.0, 'cy': 9.0}, (3, 7, 5, 5))
    """
    tables = {part: options.pop(part, None) for part in ("nodes", "events", "censor")}
    # Through JSON, as the client sends them, so that both take the same values.
    given = json.loads(to_json(options)) | tables | {"covariates": covariates}
    try:
        with ingested(data, given, Limits(), visible=False) as stored:
            summary, nodes = stored.summary, stored.nodes
            cohort = Cohort(
                _covariates(stored),
                _in_memory(stored.networks(), complete=summary.n_missing == 0),
                stored.times,
                pd.DataFrame(nodes.attributes, index=pd.Index(nodes.labels, name="node")),
                summary.family,
                summary.directed,
                list(map(phrase, summary.notices)),
                dataset_facts(stored),
                tuple(summary.left_out),
            )
    except ServiceError as error:
        raise error_from({**vars(error), "status": error.status}) from None
    warn(summary.warnings)
    return cohort


def _covariates(stored: StoredCohort) -> pd.DataFrame:
    columns = {
        column.name: np.array(column.values, dtype=float)
        if column.kind == "numeric"
        else pd.Categorical(column.values, column.levels)
        for column in stored.covariates.columns
    }
    table = pd.DataFrame(columns, index=pd.Index(stored.subject_ids, name="id"))
    if stored.summary.subject_column:
        table.attrs["subject_column"] = stored.summary.subject_column
    return table


def _in_memory(networks: StoredNetworks, complete: bool) -> Array:
    """Binary networks keep their one byte a cell, unless NaN is needed."""
    values = np.empty(networks.shape, networks.dtype if complete else np.float32)
    step = max(1, _BLOCK_CELLS // values[0].size)
    for start in range(0, len(values), step):
        block = networks[start : start + step].astype(values.dtype)
        values[start : start + step] = np.ma.filled(block, 0 if complete else np.nan)
    return values
