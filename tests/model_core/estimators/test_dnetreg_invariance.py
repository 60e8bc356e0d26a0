"""Changes to the input that must change the predictions only as they have to."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from model_core import DNetReg, simulate
from model_core.runtime.threads import limit_threads

pytestmark = pytest.mark.filterwarnings("ignore::model_core.FitWarning")

quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
cohorts = st.builds(
    lambda **options: simulate(60, 9, 16, n_basis=4, sparsity=0.2, effect=0.7, **options),
    family=st.sampled_from(["bernoulli", "gaussian", "poisson"]),
    directed=st.booleans(),
    n_covariates=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
modes = st.sampled_from(["pooled", "refit", "penalized"])


def predictions(drawn, slopes, X, Y, times=None):
    return DNetReg(**drawn.model_options, slopes=slopes).fit(X, Y, times).predict(X)


def assert_same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-6)


@quick
@given(cohorts, modes, st.permutations(range(60)))
def test_reordering_subjects(drawn, slopes, order):
    expected = predictions(drawn, slopes, drawn.X, drawn.Y)[order]
    assert_same(predictions(drawn, slopes, drawn.X[order], drawn.Y[order]), expected)


@quick
@given(cohorts, modes, st.permutations(range(9)))
def test_reordering_nodes(drawn, slopes, order):
    expected = predictions(drawn, slopes, drawn.X, drawn.Y)[:, :, order][:, :, :, order]
    assert_same(predictions(drawn, slopes, drawn.X, drawn.Y[:, :, order][:, :, :, order]), expected)


@quick
@given(cohorts, modes, st.sampled_from([-1e3, -1, 1e-3, 40]), st.floats(-100, 100))
def test_rescaling_and_reordering_covariates(drawn, slopes, scale, shift):
    expected = predictions(drawn, slopes, drawn.X, drawn.Y)
    assert_same(predictions(drawn, slopes, drawn.X[:, ::-1] * scale + shift, drawn.Y), expected)


@quick
@given(cohorts, modes, st.sampled_from([0, 7, 15]))
def test_a_time_missing_for_everyone_is_a_time_left_out(drawn, slopes, gone):
    # The eBIC counts times, so the choice is fixed here.
    model, kept = DNetReg(**drawn.model_options, slopes=slopes, rank=2, penalty=0.3), np.arange(16) != gone
    expected = model.fit(drawn.X, drawn.Y[:, kept], drawn.times[kept]).predict(drawn.X, drawn.times[kept])
    holed = np.where(kept[:, None, None], drawn.Y, np.nan)
    np.testing.assert_allclose(
        model.fit(drawn.X, holed).predict(drawn.X)[:, kept], expected, rtol=2e-3, atol=1e-3
    )


@pytest.mark.parametrize("scale", [1e-5, 1e4])
@pytest.mark.parametrize("slopes", ["pooled", "penalized"])
def test_rescaling_gaussian_edges(scale, slopes):
    drawn = simulate(60, 9, 16, n_basis=4, sparsity=0.2, family="gaussian")
    Y = drawn.Y.astype(float)
    assert_same(
        predictions(drawn, slopes, drawn.X, Y * scale) / scale, predictions(drawn, slopes, drawn.X, Y)
    )


def test_the_number_of_threads_changes_no_bit():
    # Large enough that the pass, the baseline and the slopes are each cut into several chunks.
    drawn = simulate(30, 80, 100, n_covariates=2, sparsity=0.1)
    fits = []
    for threads in (1, 2, 5):
        with limit_threads(threads):
            fits.append(DNetReg(**drawn.model_options).fit(drawn.X, drawn.Y))
    for other in fits[1:]:
        np.testing.assert_array_equal(other.baseline_, fits[0].baseline_)
        np.testing.assert_array_equal(other.slopes_, fits[0].slopes_)
        assert other.tuning_path_ == fits[0].tuning_path_
