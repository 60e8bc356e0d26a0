import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import expit

from model_core import DNetReg, InputError, simulate
from model_core.results.predictor import Predictor


@pytest.fixture(scope="module", params=[False, True], ids=["undirected", "directed"])
def fitted(request):
    drawn = simulate(40, 8, 20, directed=request.param, n_covariates=2, n_basis=5, sparsity=0.2)
    raw = drawn.X * [3, 0.1] + [12, -1]
    return DNetReg(directed=request.param, n_basis=5).fit(raw, drawn.Y), raw


def test_prediction_is_the_models_formula(fitted):
    model, raw = fitted
    new, times = np.array([[11.0, -1.1], [15.0, -0.9]]), [0.0, 0.37, 1.0]
    x = (new - raw.mean(axis=0)) / raw.std(axis=0, ddof=1)
    phi = BSpline.design_matrix(times, [0, 0, 0, 0, 0.5, 1, 1, 1, 1], 3).toarray()
    eta = np.einsum("mabk,tk->mtab", model.baseline_ + np.tensordot(x, model.slopes_, 1), phi)
    expected = expit(eta) * (1 - np.eye(8))
    assert model.n_selected_ > 0
    np.testing.assert_allclose(model.predict(new, times), expected, atol=1e-14)
    edges = model.predictor_.edges
    chosen = np.r_[model.predictor_.slope_index[:3, 1], 0, 5, 5]
    np.testing.assert_allclose(
        model.predictor_.predict(new, times, chosen), expected[:, :, edges.rows[chosen], edges.cols[chosen]]
    )


def test_the_factors_rebuild_the_baseline(fitted):
    factors = fitted[0].factors_
    tensor = np.einsum("r,ar,br,kr->abk", factors.weights, factors.sources, factors.targets, factors.time)
    np.testing.assert_allclose(tensor * (1 - np.eye(8))[:, :, None], fitted[0].baseline_, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(factors.sources, axis=0), 1)
    assert np.all(np.diff(factors.weights) <= 0)


def test_packing_keeps_every_bit(fitted):
    model, raw = fitted
    settings, arrays = model.predictor_.pack()
    restored = Predictor.unpack(json.loads(json.dumps(settings)), arrays)
    np.testing.assert_array_equal(restored.predict(raw), model.predict(raw))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("slope_index", lambda values: values + 1000),
        ("slope_values", lambda values: values[:, 1:]),
        ("factor_time", lambda values: values * np.nan),
        ("covariate_scale", lambda values: values * 0),
    ],
)
def test_damaged_parts_are_refused(fitted, name, damage):
    settings, arrays = fitted[0].predictor_.pack()
    with pytest.raises(InputError, match="damaged"):
        Predictor.unpack(settings, arrays | {name: damage(arrays[name])})


def test_predicting_needs_no_numba():
    code = "import sys, model_core.results.predictor; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
