"""Do two groups of subjects differ? Fit each, permute the labels, and fit again."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from model_core.arrays import Array, Booleans, Floats, Integers, Progress, progress_between
from model_core.data.edges import Edges
from model_core.data.layout import as_networks
from model_core.design.formula import require_column
from model_core.design.frames import as_frame
from model_core.design.study import Study
from model_core.design.terms import column_names
from model_core.errors import FitWarning, InputError
from model_core.estimators.scikit.classes import DNetReg
from model_core.estimators.scikit.estimator import NetworkEstimator
from model_core.inference.groups.evidence import SubgraphEvidence
from model_core.inference.groups.procedure import Conclusion, read_groups
from model_core.inference.groups.rules import P_VALUES, check_groups, subgraph_edges
from model_core.inference.permutations import Blocks, settle_seed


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
    """The difference in slopes, and in `baseline`. `compare_groups` describes each member."""

    baseline: Difference
    levels: list[Any]
    models: list[NetworkEstimator]
    n_permutations: int
    warnings: list[str]
    columns: list[str]
    overlap: float
    unequal_noise: Booleans


def compare_groups(
    X: Any,
    Y: Any,
    groups: ArrayLike | str,
    model: NetworkEstimator | None = None,
    n_permutations: int = 100,
    blocks: Blocks | ArrayLike | str | None = None,
    seed: int | None = 0,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    retune: bool = False,
    subgraphs: Mapping[str, ArrayLike | tuple[ArrayLike, ArrayLike]] | None = None,
    progress: Progress | None = None,
    covariates: Sequence[str] | None = None,
    adjust: Sequence[str] | None = None,
    reference: Mapping[str, Any] | None = None,
) -> GroupComparison:
    """Test on every edge whether two groups differ in their baseline and in each covariate's slopes.

    Each group is fitted apart, and so are the groups of each permutation of the labels. The permutations keep
    each group's covariates as they were observed. Where one group is noisier, a difference must also stand
    out in units of its own standard error.

    Parameters
    ----------
    X : DataFrame or array of shape (N, p)
        A row for each subject. The covariates keep one scale across the groups.
    Y : array of shape (N, T, n, n)
        The networks, NaN where missing. It is read once, in blocks.
    groups : array of shape (N,) or str
        Labels with two distinct values, or the name of the column of X that has them.
    model : estimator, default DNetReg()
        Any of this package's estimators. It is left unchanged.
    n_permutations : int, default 100
        The smallest possible p is 1 / (1 + `n_permutations`).
    blocks : str, array of shape (N,) or Blocks, optional
        A column's name or a label for each subject, such as the site. Labels are permuted within these
        blocks, and the fits adjust for them. `Blocks` also describes families and repeated scans.
    seed : int or None, default 0
        Fixes the permutations. None draws new ones.
    times : array of shape (T,), optional
        The times of the networks, from 0 to 1. By default, the model's, or else equally spaced.
    level : float, default 0.95
        `significant` marks the edges whose distance exceeds this share of the permuted ones.
    retune : bool, default False
        Tune the rank in every fit. By default it is chosen once, from all subjects together.
    subgraphs : dict, optional
        By name, the positions of some nodes, or a pair of such sets for the edges between them.
    progress : callable, optional
        Called often with the fraction done and the stage's name. It may raise, to cancel.
    covariates, adjust : list of str, optional
        The terms whose slopes are compared, and those that are only adjusted for. By default, the model's.
    reference : dict, optional
        The reference level of a factor, whose other levels are compared one by one. By default, the model's.

    Returns
    -------
    GroupComparison
        For the slopes, these arrays of shape (len(columns), n, n): `observed` and `permuted_mean`, the
        distance between the groups' coefficients and its mean in the permutations; `significant`; `p`; and
        `q` and `p_fwer`, which correct for the edges of one column. `subgraphs[name]` has `observed`,
        `permuted` and `p` of the mean distance. `baseline` has all these too, with arrays of shape (n, n).
        `levels` are the two labels in order, and `models` their fits. `overlap` is 1 for groups that are
        alike in their covariates, and 0 for groups that have nothing in common. `unequal_noise` (n, n) marks
        the edges on which standard errors were needed. `warnings` says what needs a second look.

    References
    ----------
    Berrett, Wang, Barber and Samworth (2020). The conditional permutation test for independence while
    controlling for confounders. Journal of the Royal Statistical Society B 82, 175-197.

    Chung and Romano (2013). Exact and asymptotically robust permutation tests. Annals of Statistics 41,
    484-507.

    Examples
    --------
    >>> import numpy as np
    >>> from model_core import DEdgeReg, compare_groups
    >>> random = np.random.default_rng(0)
    >>> age, patient = random.normal(size=60), np.arange(60) < 30
    >>> Y = random.normal(size=(60, 8, 4, 4))
    >>> Y[patient, :, 0, 1] += 2 * age[patient, None]
    >>> model = DEdgeReg(family="gaussian", directed=True, n_basis=4)
    >>> result = compare_groups({"age": age}, Y, patient, model, n_permutations=99)
    >>> result.columns, bool(result.p_fwer[0, 0, 1] <= 0.05)
    (['age'], True)
    """
    template, networks = _template(model), as_networks(Y)
    design = {"covariates": covariates, "adjust": adjust, "reference": reference}
    template.set_params(**{name: value for name, value in design.items() if value is not None})
    template._check_options()
    _check_settings(n_permutations, level)
    seed = settle_seed(seed)
    study, labels = _study(template, X, groups, networks.shape[0], blocks)
    levels, second = _split(labels, len(study.X))
    check_groups(study, second, levels)
    layout = template.layout(networks, template.times if times is None else times)
    members = {name: _edges_of(name, nodes, layout.edges) for name, nodes in (subgraphs or {}).items()}

    read = read_groups(template, study, second, networks, layout, seed, progress_between(progress, 0, 0.02))
    fits = read.fit(retune, progress_between(progress, 0.02, 0.08))
    observation = fits.observe(
        levels, list(members.values()), n_permutations, level, progress_between(progress, 0.08, 0.1)
    )
    batch = fits.permute(n_permutations, progress_between(progress, 0.1, 1))
    conclusion = observation.conclude(lambda: batch.distances, batch.n_unconverged)
    messages = conclusion.warnings + study.warnings
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    slopes, baseline = (
        _difference(conclusion, list(members), layout.edges, terms) for terms in (slice(1, None), 0)
    )
    return GroupComparison(
        **vars(slopes),
        baseline=baseline,
        levels=levels,
        models=[fits.named(group) for group in range(2)],
        n_permutations=n_permutations,
        warnings=messages,
        columns=column_names(study.design.covariates),
        overlap=observation.overlap,
        unequal_noise=layout.edges.to_matrix(observation.unequal_noise),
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


def _study(model: Any, X: Any, groups: Any, n_subjects: int, blocks: Any) -> tuple[Study, Any]:
    """The design, and each subject's label. A column that has the labels is no covariate."""
    if not isinstance(groups, str):
        return model._prepare(X, n_subjects, blocks=blocks), groups
    frame = as_frame(X, n_subjects)
    name = require_column(groups, frame.names, "groups")
    others = {other: cells for other, cells in frame.columns.items() if other != name}
    table = replace(frame, columns=others) if model.covariates is None else frame
    study = model._prepare(table, n_subjects, blocks=blocks)
    if name in study.design.by_name:
        raise InputError(f"{name!r} is both the group and a covariate, so it is constant within each group.")
    return study, frame.columns[name]


def _split(groups: ArrayLike, n_subjects: int) -> tuple[list[Any], Booleans]:
    """The two levels in order, and who is at the second."""
    labels = np.asarray(groups)
    if labels.shape != (n_subjects,):
        raise InputError(f"groups must hold one label for each of {n_subjects} subjects, not {labels.shape}.")
    try:
        levels = np.unique(labels).tolist()
    except TypeError:
        raise InputError("groups has missing labels, or mixes text and numbers.") from None
    if len(levels) != 2 or any(value != value for value in levels):
        raise InputError(f"groups must have two levels, not {levels[:10]}. Keep the subjects of two of them.")
    return levels, labels == levels[1]


def _edges_of(name: str, nodes: Any, edges: Edges) -> Integers:
    is_pair = isinstance(nodes, tuple | list) and len(nodes) == 2 and np.ndim(nodes[0]) > 0
    inside = subgraph_edges(edges, *nodes) if is_pair else subgraph_edges(edges, nodes)
    if not len(inside):
        raise InputError(f"The subgraph {name!r} has no edge.")
    return inside


def _difference(conclusion: Conclusion, names: list[str], edges: Edges, terms: int | slice) -> Difference:
    matrices = {
        name: edges.to_matrix(values[terms], diagonal=name in P_VALUES)
        for name, values in vars(conclusion.edges).items()
    }
    subgraphs = {
        name: SubgraphEvidence(*(values[place, terms] for values in vars(conclusion.subgraphs).values()))
        for place, name in enumerate(names)
    }
    return Difference(**matrices, subgraphs=subgraphs)
