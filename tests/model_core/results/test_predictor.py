import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import expit

from model_core import DNetReg, InputError, simulate
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis
from model_core.design.scaling import Scaling
from model_core.families import get_family
from model_core.results.layers import Layers
from model_core.results.packing import pack_predictor, unpack_predictor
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
    settings, arrays = pack_predictor(model.predictor_)
    restored = unpack_predictor(json.loads(json.dumps(settings)), arrays)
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
    settings, arrays = pack_predictor(fitted[0].predictor_)
    with pytest.raises(InputError, match="damaged"):
        unpack_predictor(settings, arrays | {name: damage(arrays[name])})


def test_predicting_needs_no_numba():
    code = "import sys, model_core.results.predictor; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def layered(n_nodes=9, share=0.2, dense=True):
    """Three columns with sparse tubes, of which two also have effects on every edge."""
    rng, edges = np.random.default_rng(0), Edges(n_nodes)
    slopes = rng.normal(size=(3, edges.count, 5)) * (rng.random((1, edges.count, 1)) < share)
    maps = rng.normal(size=(3, edges.count)).astype(np.float32)
    layers = Layers(rng.normal(size=(2, 5)), np.array([[0, 0], [2, 0], [2, 1]]), maps)
    parts = get_family("bernoulli"), edges, SplineBasis.create(5), np.linspace(0, 1, 12)
    scaling, baseline = Scaling(np.ones(3), np.full(3, 2.0)), rng.normal(size=(edges.count, 5))
    model = Predictor(
        *parts, scaling, baseline, *Predictor.sparse_slopes(slopes), 1.0, layers if dense else None
    )
    for (column, profile), values in zip(layers.index, maps * dense, strict=True):
        slopes[column] += np.outer(values, layers.profiles[profile])
    return model, slopes


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_blocks_and_layers_give_the_models_formula(monkeypatch, share, dense):
    monkeypatch.setattr("model_core.results.predictor._BLOCK_CELLS", 400)
    model, slopes = layered(share=share, dense=dense)
    model = unpack_predictor(*pack_predictor(model))
    X, chosen = np.random.default_rng(1).normal(size=(7, 3)), np.array([30, 2, 2, 17, 5])
    np.testing.assert_allclose(model.slope_tubes(), slopes)
    for times in None, np.linspace(0, 1, 61):
        phi = model.basis.evaluate(model.times if times is None else times)
        means = expit(np.einsum("mek,tk->mte", model.baseline + np.tensordot((X - 1) / 2, slopes, 1), phi))
        np.testing.assert_allclose(model.predict(X, times), model.edges.to_matrix(means), atol=1e-14)
        np.testing.assert_allclose(model.predict(X, times, chosen), means[..., chosen], atol=1e-14)
        out = np.full((7, len(phi), 9, 9), np.nan, np.float32)
        assert model.predict(X, times, out=out) is out
        np.testing.assert_allclose(out, model.edges.to_matrix(means), atol=1e-7)


@pytest.mark.parametrize(("share", "dense"), [(0.2, False), (1, False), (0.2, True)])
@pytest.mark.parametrize(
    ("n_subjects", "n_times", "n_edges"),
    [(400, 12, None), (1, 5000, None), (20_000, 1, 200), (2, 500_000, 1)],
)
def test_a_prediction_takes_little_more_memory_than_its_answer(share, dense, n_subjects, n_times, n_edges):
    model, X, times = layered(30, share, dense)[0], np.ones((n_subjects, 3)), np.linspace(0, 1, n_times)
    tracemalloc.start()
    answer = model.predict(X, times, n_edges and np.arange(n_edges), dtype=np.float32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < answer.nbytes + 15e6


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("dense_index", lambda values: values + 1),
        ("dense_index", lambda values: values * 0),
        ("dense_index", lambda values: values * 1.0),
        ("dense_maps", lambda values: values[:, 1:]),
        ("dense_profiles", lambda values: values[0]),
    ],
)
def test_damaged_layers_are_refused(name, damage):
    settings, arrays = pack_predictor(layered()[0])
    with pytest.raises(InputError, match="damaged"):
        unpack_predictor(settings, arrays | {name: damage(arrays[name])})


def test_a_method_without_intervals_names_the_one_that_has_them(fitted):
    model, raw = fitted
    assert not model.predictor_.has_intervals
    with pytest.raises(InputError, match="adaptive"):
        model.predictor_.predict_interval(raw)
