import numpy as np
import pytest

from model_core import InputError, simulate
from model_core.runtime.threads import limit_threads
from tests.support.kkt import MEAN, VARIANCE
from tests.support.shared import shared_data


def test_the_defaults_are_the_design_of_the_authors_program():
    theirs, ours = np.load(shared_data("authors-run") / "run.npz"), simulate()
    assert (ours.Y.shape, ours.Y.dtype) == (theirs["networks"].shape, np.uint8)
    np.testing.assert_allclose(ours.basis, theirs["basis"], atol=1e-12)
    np.testing.assert_array_equal(np.sort(ours.slopes, axis=None), np.sort(theirs["true_slopes"], axis=None))
    np.testing.assert_allclose([ours.X.mean(), ours.X.std(ddof=1)], [0, 1], atol=1e-12)


@pytest.mark.parametrize("dependence", [0, 0.6])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_cells_have_the_mean_and_variance_of_the_returned_truth(family, directed, dependence):
    options = {"family": family, "directed": directed, "dependence": dependence, "tubes": "random"}
    truth = simulate(300, 5, 6, rank=1, sparsity=0.3, n_covariates=2, **options)
    tubes = truth.baseline + np.einsum("il,labk->iabk", truth.X, truth.slopes)
    eta = np.einsum("iabk,tk->itab", tubes, truth.basis)
    pairs = ~np.eye(5, dtype=bool)
    np.testing.assert_allclose(truth.mean(), MEAN[family](eta) * pairs, atol=1e-12)
    residuals, variances = (truth.Y - truth.mean())[..., pairs], VARIANCE[family](eta)[..., pairs]
    assert np.abs(residuals.sum(axis=0) / np.sqrt(variances.sum(axis=0))).max() < 4.5
    assert (residuals**2 / variances).mean() == pytest.approx(1, abs=0.1)
    assert np.array_equal(truth.Y, truth.Y.swapaxes(2, 3)) != directed
    assert not truth.Y[..., ~pairs].any()


def test_dependence_is_the_correlation_of_successive_times():
    truth = simulate(100, 8, 20, family="gaussian", dependence=0.7)
    noise = (truth.Y - truth.mean())[:, :, *np.triu_indices(8, 1)]
    for lag in (1, 3):
        assert (noise[:, lag:] * noise[:, :-lag]).mean() == pytest.approx(0.7**lag, abs=0.03)
    assert abs((noise[1:] * noise[:-1]).mean()) < 0.03


@pytest.mark.parametrize(
    ("directed", "sparsity", "cells"), [(False, 0.1, 250), (True, 0.1, 250), (False, 1, 2450)]
)
def test_sparsity_is_a_share_of_all_cells(directed, sparsity, cells):
    assert simulate(2, 50, 1, sparsity=sparsity, directed=directed).support.sum() == cells


def test_the_seed_alone_fixes_the_draw():
    with limit_threads(1):
        expected = simulate(30, seed=4).Y
    with limit_threads(3):
        np.testing.assert_array_equal(simulate(30, seed=4).Y, expected)
    assert not np.array_equal(simulate(30, seed=5).Y, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"n_subjects": 1},
        {"n_nodes": 2.5},
        {"sparsity": 2},
        {"tubes": "x"},
        {"dependence": 1},
        {"family": "x"},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate(**options)
