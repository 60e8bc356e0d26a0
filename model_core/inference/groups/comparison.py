"""Do two groups of subjects differ? Fit each, permute the labels, and fit again."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from model_core.arrays import Array, Booleans, Floats, Integers, Progress, progress_between
from model_core.data.cohort import read_cohort
from model_core.data.edges import Edges
from model_core.data.layout import as_networks
from model_core.design.scaling import as_covariates, check_design
from model_core.errors import FitWarning, InputError
from model_core.estimators.base import NetworkEstimator
from model_core.estimators.dnetreg import DNetReg
from model_core.inference.groups.evidence import EdgeEvidence, SubgraphEvidence, weigh_edges, weigh_subgraphs
from model_core.inference.groups.refits import GroupRefits, convergence_warnings, distances_between
from model_core.inference.groups.rules import (
    P_VALUES,
    empty_slope_warnings,
    fewest_subjects,
    fit_warnings,
    resolution_warnings,
    subgraph_edges,
)
from model_core.inference.permutations import Blocks, Permutations
from model_core.runtime.threads import thread_count

# Starting processes takes a few seconds.
_WORTH_PROCESSES_SECONDS = 15.0


@dataclass(frozen=True, eq=False)
class Difference:
    """Arrays are (p, n, n) for the slopes, and (n, n) for the baseline.

    `observed` and `permuted_mean` are the paper's D_obs and mean D_per, and `significant` is its S.
    `q` and `p_fwer` correct `p` for the edges of one covariate. Each of `subgraphs` has the mean distance
    `observed`, its value in each permutation along the last axis of `permuted`, and `p`.
    """

    observed: Array
    permuted_mean: Floats
    significant: Booleans
    p: Floats
    q: Floats
    p_fwer: Floats
    subgraphs: dict[str, SubgraphEvidence]


@dataclass(frozen=True, eq=False)
class GroupComparison(Difference):
    """The difference in slopes, and in `baseline`. `models` are the fits of the two `levels`."""

    baseline: Difference
    levels: list[Any]
    models: list[NetworkEstimator]
    n_permutations: int
    warnings: list[str]


def compare_groups(
    X: ArrayLike,
    Y: Any,
    groups: ArrayLike,
    model: NetworkEstimator | None = None,
    n_permutations: int = 100,
    blocks: Blocks | ArrayLike | None = None,
    seed: int = 0,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    retune: bool = False,
    subgraphs: Mapping[str, ArrayLike | tuple[ArrayLike, ArrayLike]] | None = None,
    progress: Progress | None = None,
) -> GroupComparison:
    """Test on every edge whether two groups differ in their baseline and in each covariate's slopes.

    Parameters
    ----------
    X : (N, p) covariates, which keep one scale across the groups.
    Y : (N, T, n, n) networks, NaN where missing. It is read once, in blocks.
    groups : (N,) labels with two distinct values.
    model : the estimator to fit, by default `DNetReg()`. It is left unchanged.
    blocks : one label a subject, to permute within blocks, or a `Blocks`.
    level : S marks the edges whose distance exceeds this share of the permuted ones.
    retune : tune the rank in every fit. By default it is chosen once, from all subjects together.
    subgraphs : by name, the positions of some nodes, or a pair of such sets for the edges between them.
    """
    template, networks = _template(model), as_networks(Y)
    _check_settings(n_permutations, level)
    covariates = as_covariates(X, networks.shape[0])
    levels, second = _split(groups, covariates)
    permutations = Permutations(len(second), blocks, seed)
    if not permutations.moves(second):
        raise InputError("No permutation that these blocks allow changes any subject's group.")
    layout = template.layout(networks, times)
    members = {name: _edges_of(name, nodes, layout.edges) for name, nodes in (subgraphs or {}).items()}

    refits = GroupRefits(
        template, read_cohort(networks, layout, progress_between(progress, 0, 0.05)), covariates
    )
    pooled = None
    if not retune:
        pooled = refits.fit(np.ones_like(second), progress_between(progress, 0.05, 0.1))
        refits = refits.starting_from(pooled)
    started = time.perf_counter()
    models = [refits.fit(~second), refits.fit(second)]
    expected_seconds = n_permutations * (time.perf_counter() - started)
    permuting = progress_between(progress, 0.1, 1)
    if expected_seconds > _WORTH_PROCESSES_SECONDS and thread_count() > 1:
        batch = refits.permute_in_processes(second, permutations, n_permutations, permuting)
    else:
        batch = refits.permute(second, permutations, range(n_permutations), permuting)

    observed = distances_between(*models)
    evidence = weigh_edges(observed, lambda: batch.distances, level)
    means = weigh_subgraphs(observed, batch.distances, list(members.values()))
    messages = [
        *resolution_warnings(permutations, second, n_permutations, level),
        *empty_slope_warnings(observed, [f"column {column}" for column in range(covariates.shape[1])]),
        *convergence_warnings(batch.n_unconverged, n_permutations),
        *fit_warnings([] if pooled is None else pooled.warnings_, levels, [fit.warnings_ for fit in models]),
    ]
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    slopes, baseline = (
        _difference(evidence, means, list(members), layout.edges, terms) for terms in (slice(1, None), 0)
    )
    return GroupComparison(
        **vars(slopes),
        baseline=baseline,
        levels=levels,
        models=models,
        n_permutations=n_permutations,
        warnings=messages,
    )


def _template(model: NetworkEstimator | None) -> Any:
    if model is None:
        return DNetReg()
    if not isinstance(model, NetworkEstimator):
        raise InputError(f"model must be one of this package's estimators, such as DNetReg(), not {model!r}.")
    if getattr(model, "selection", None) == "permutation":
        raise InputError('Groups cannot be compared with selection="permutation"; use "ebic".')
    return clone(model)


def _check_settings(n_permutations: int, level: float) -> None:
    if not isinstance(n_permutations, int | np.integer) or n_permutations < 1:
        raise InputError(f"n_permutations must be a whole number of at least 1, got {n_permutations!r}.")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, got {level!r}.")


def _split(groups: ArrayLike, X: Floats) -> tuple[list[Any], Booleans]:
    """The two levels in order, and who is at the second."""
    labels = np.asarray(groups)
    if labels.shape != (len(X),):
        raise InputError(f"groups must hold one label for each of {len(X)} subjects, not {labels.shape}.")
    try:
        levels = np.unique(labels).tolist()
    except TypeError:
        raise InputError("groups has missing labels, or mixes text and numbers.") from None
    if len(levels) != 2 or any(value != value for value in levels):
        raise InputError(f"groups must have two levels, not {levels[:10]}. Keep the subjects of two of them.")
    fewest = fewest_subjects(X.shape[1])
    for value in levels:
        own = X[labels == value]
        if len(own) < fewest:
            raise InputError(f"The group {value!r} has {len(own)} subject(s), and needs {fewest}.")
        try:
            check_design(own)
        except InputError as error:
            raise InputError(f"Within the group {value!r}: {error}") from None
    return levels, labels == levels[1]


def _edges_of(name: str, nodes: Any, edges: Edges) -> Integers:
    is_pair = isinstance(nodes, tuple | list) and len(nodes) == 2 and np.ndim(nodes[0]) > 0
    inside = subgraph_edges(edges, *nodes) if is_pair else subgraph_edges(edges, nodes)
    if not len(inside):
        raise InputError(f"The subgraph {name!r} has no edge.")
    return inside


def _difference(
    evidence: EdgeEvidence, means: SubgraphEvidence, names: list[str], edges: Edges, terms: int | slice
) -> Difference:
    matrices = {
        name: edges.to_matrix(values[terms], diagonal=name in P_VALUES)
        for name, values in vars(evidence).items()
    }
    subgraphs = {
        name: SubgraphEvidence(*(values[place, terms] for values in vars(means).values()))
        for place, name in enumerate(names)
    }
    return Difference(**matrices, subgraphs=subgraphs)
