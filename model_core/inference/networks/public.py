"""`edge_test` and `network_test`: the tests alone, without fitting a model."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Networks, Progress, progress_between
from model_core.data.cohort import Reading, read_networks
from model_core.data.layout import Layout, as_networks
from model_core.design.study import prepare
from model_core.design.terms import column_names
from model_core.errors import FitWarning, InputError
from model_core.inference.edges.edgewise import fits_memory
from model_core.inference.networks.evidence import Evidence, run_tests
from model_core.inference.networks.results import EdgeTest, NetworkTest
from model_core.inference.permutations import Blocks
from model_core.options import DEFAULT_THRESHOLD, check_options

# Each allows more values than the one before.
_USUAL_FAMILIES = ("bernoulli", "poisson", "gaussian")


def edge_test(
    X: Any,
    Y: Any,
    n_basis: int = 10,
    n_permutations: int = 1000,
    blocks: Blocks | ArrayLike | None = None,
    seed: int | None = 0,
    *,
    times: ArrayLike | None = None,
    directed: bool = False,
    knots: Sequence[float] | None = None,
    basis_intercept: bool = True,
    terms: Sequence[Sequence[int]] | None = None,
    family: str | None = None,
    covariates: Sequence[str] | None = None,
    adjust: Sequence[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> EdgeTest:
    """Test every covariate on every edge, adjusted for the other covariates.

    The subject is the unit. A subject's windows and edges may depend on each other, and subjects may differ
    in how noisy they are. The null draws flip the signs of whole subjects' residuals.

    Parameters
    ----------
    X : DataFrame or array of shape (N, p)
        A row for each subject. Text and categorical columns are factors.
    Y : array of shape (N, T, n, n)
        The networks, NaN where missing. It is read in blocks, and may be larger than memory.
    n_basis : int, default 10
        The number of splines that describe an effect over time.
    n_permutations : int, default 1000
        The number of null draws. No p-value is below 1 / (n_permutations + 1).
    blocks : str, array of shape (N,) or Blocks, optional
        A column's name or a label for each subject, such as the site. Subjects are compared within these
        blocks. `Blocks` also describes families and repeated scans.
    seed : int or None, default 0
        Fixes the null draws. None draws new ones each time.
    times : array of shape (T,), optional
        The times of the networks, from 0 to 1. By default they are equally spaced.
    directed : bool, default False
        Whether an edge and its mirror image are two edges.
    knots : list of float, optional
        The splines' inner knots, in place of `n_basis`.
    basis_intercept : bool, default True
        False leaves out the first spline, as the estimators do.
    terms : list of list of int, optional
        Columns that you coded yourself and that are tested jointly, such as a factor's indicators.
    family : {"bernoulli", "poisson", "gaussian"}, optional
        Sets the scale on which effects add up: logit, log or identity. By default, the first of these
        families that allows every value of Y.
    covariates : list of str, optional
        The terms to test, such as "age" or "age:sex". By default, every column that is not in `adjust`.
    adjust : list of str, optional
        Terms that are in the model but are not tested.
    reference : dict, optional
        The reference level of a factor, such as {"sex": "F"}.
    progress : callable, optional
        Called often with the fraction done and the stage's name. It may raise, to cancel.

    Returns
    -------
    EdgeTest
        `p_fwer`, `q`, `p`, `statistic`, `p_varying`, `p_level` and `p_level_fwer` have shape (p, n, n), with
        a row for each of the tested `columns`.

    References
    ----------
    Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by sign flipping score
    contributions. Journal of the Royal Statistical Society B 82, 841-864.

    Examples
    --------
    >>> from model_core import edge_test, simulate
    >>> cohort = simulate(n_subjects=80, n_nodes=8, n_times=20, family="gaussian", sparsity=0.2)
    >>> test = edge_test(cohort.X, cohort.Y)
    >>> bool((test.p_fwer[cohort.support] <= 0.05).all())
    True
    """
    evidence, columns = all_tests(
        X,
        Y,
        {
            "covariates": covariates,
            "adjust": adjust,
            "reference": reference,
            "terms": terms,
            "blocks": blocks,
        },
        {
            "times": times,
            "directed": directed,
            "n_basis": n_basis,
            "knots": knots,
            "basis_intercept": basis_intercept,
        },
        {"n_permutations": n_permutations, "seed": seed, "edges_only": True},
        family,
        progress,
    )
    return evidence.edge_test(columns)


def network_test(
    X: Any,
    Y: Any,
    communities: ArrayLike | int | None = None,
    n_permutations: int = 1000,
    blocks: Blocks | ArrayLike | None = None,
    seed: int | None = 0,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    n_basis: int = 10,
    times: ArrayLike | None = None,
    directed: bool = False,
    terms: Sequence[Sequence[int]] | None = None,
    family: str | None = None,
    covariates: Sequence[str] | None = None,
    adjust: Sequence[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> NetworkTest:
    """Test every covariate on the whole network, on nodes, on pairs of communities and on clusters of edges.

    These tests pool the edges' evidence about the effect's mean over time, so they find effects that are
    spread too thinly for `edge_test`. They share its adjustment, blocks and null draws.

    Parameters
    ----------
    X : DataFrame or array of shape (N, p)
        A row for each subject. Text and categorical columns are factors.
    Y : array of shape (N, T, n, n)
        The networks, NaN where missing. It is read in blocks, and may be larger than memory.
    communities : array of shape (n,) or int, optional
        Each node's community, or how many to find. By default they are found in the mean network of all
        subjects, without looking at X.
    n_permutations : int, default 1000
        The number of null draws, of which at most 10,000 are used.
    blocks : str, array of shape (N,) or Blocks, optional
        A column's name or a label for each subject, such as the site. Subjects are compared within these
        blocks. `Blocks` also describes families and repeated scans.
    seed : int or None, default 0
        Fixes the null draws. None draws new ones each time.
    threshold : float, default 3.0
        The z that an edge must pass, upwards or downwards, to join a cluster. Choose it beforehand.
    n_basis : int, default 10
        The number of splines in the baseline, which allows for the times that a subject lacks.
    times : array of shape (T,), optional
        The times of the networks, from 0 to 1. By default they are equally spaced.
    directed : bool, default False
        Whether an edge and its mirror image are two edges. Pairs of communities are then ordered too.
    terms : list of list of int, optional
        Columns that you coded yourself and that are tested jointly, such as a factor's indicators.
    family : {"bernoulli", "poisson", "gaussian"}, optional
        Sets the scale on which effects add up: logit, log or identity. By default, the first of these
        families that allows every value of Y.
    covariates : list of str, optional
        The terms to test, such as "age" or "age:sex". By default, every column that is not in `adjust`.
    adjust : list of str, optional
        Terms that are in the model but are not tested.
    reference : dict, optional
        The reference level of a factor, such as {"sex": "F"}.
    progress : callable, optional
        Called often with the fraction done and the stage's name. It may raise, to cancel.

    Returns
    -------
    NetworkTest
        `p_whole` (p,), `p_node` (p, n) and `p_pair` (p, G, G) have a row for each of the tested `columns`,
        and G is the number of `community_names`. Each of `clusters` has `column`, `sign`, `size`, `p` and
        `edges`.

    References
    ----------
    Zalesky, Fornito and Bullmore (2010). Network-based statistic: identifying differences in brain networks.
    NeuroImage 53, 1197-1207.

    Examples
    --------
    >>> from model_core import network_test, simulate
    >>> cohort = simulate(n_subjects=80, n_nodes=8, n_times=20, family="gaussian", sparsity=0.2)
    >>> test = network_test(cohort.X, cohort.Y, communities=list("aaaabbbb"))
    >>> bool(test.p_whole[0] <= 0.05), test.p_pair.shape
    (True, (1, 2, 2))
    """
    if not isinstance(threshold, Real) or not 1 <= threshold <= 30:
        raise InputError(f"threshold must be a z from 1 to 30, got {threshold!r}.", "threshold")
    evidence, columns = all_tests(
        X,
        Y,
        {
            "covariates": covariates,
            "adjust": adjust,
            "reference": reference,
            "terms": terms,
            "blocks": blocks,
        },
        {"times": times, "directed": directed, "n_basis": n_basis},
        {"n_permutations": n_permutations, "seed": seed, "communities": communities, "threshold": threshold},
        family,
        progress,
    )
    return evidence.network_test(columns)


def all_tests(
    X: Any,
    Y: Any,
    design: dict[str, Any],
    shape: dict[str, Any],
    options: dict[str, Any],
    family: str | None = None,
    progress: Progress | None = None,
) -> tuple[Evidence, list[str]]:
    """With the tested columns' names. The three dicts go to `prepare`, `Layout.of` and `run_tests`."""
    check_options(shape | options)
    networks = as_networks(Y)
    study = prepare(X, networks.shape[0], **design)
    if not study.groups.tested:
        raise InputError("There is no covariate to test.", "covariates", "Name one that is not in `adjust`.")
    layout, (_, means, cohort) = _read(networks, family, shape, progress_between(progress, 0, 0.2))
    columns = column_names(study.design.covariates)
    evidence = run_tests(
        study.X,
        study.groups,
        cohort or (networks, layout),
        means,
        blocks=study.blocks,
        names=study.tested_names,
        progress=progress_between(progress, 0.2, 1),
        **options,
    )
    evidence.warnings.extend(study.warnings)
    for message in evidence.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return evidence, columns


def _read(
    networks: Networks, family: str | None, shape: dict[str, Any], progress: Progress
) -> tuple[Layout, Reading]:
    """A pass stops at the first value that its family does not allow, so a wrong guess costs little."""

    def read(name: str) -> tuple[Layout, Reading]:
        layout, nothing = Layout.of(networks, family=name, **shape), np.empty((networks.shape[0], 0))
        keep = fits_memory(networks, layout)
        return layout, read_networks(networks, layout, nothing, progress, keep_subjects=keep)

    *guesses, last = _USUAL_FAMILIES if family is None else (family,)
    for name in guesses:
        with suppress(InputError):
            return read(name)
    return read(last)
