import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from model_core import AdaptiveDNetReg, DEdgeReg, InputError, load_model

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

N_NODES, PAIRS = 12, np.triu_indices(12, 1)


def cohort(family, count, seed, sites="abc"):
    """Age and each site act on every edge, and subjects differ for good."""
    truth, random = np.random.default_rng(0), np.random.default_rng(seed)
    baseline, by_age, *by_site = truth.normal(size=(6, N_NODES, N_NODES))
    X = pd.DataFrame({"age": random.normal(size=count), "site": random.choice(list(sites), count)})
    eta = 0.5 * baseline + 0.3 * np.multiply.outer(X.age.to_numpy(), by_age)
    eta += 0.5 * np.array(by_site)[X.site.map("abcd".index)] + 0.5 * random.normal(size=eta.shape)
    eta = np.repeat(eta[:, None], 16, axis=1)
    upper = np.triu(random.normal(eta) if family == "gaussian" else random.binomial(1, expit(eta)), 1)
    return X, (upper + upper.swapaxes(2, 3)).astype(float)


@pytest.fixture(
    scope="module",
    params=[("gaussian", DEdgeReg), ("bernoulli", AdaptiveDNetReg)],
    ids=["gaussian", "binary"],
)
def model(request):
    family, method = request.param
    return method(family, adjust=["site"], validate=False).fit(*cohort(family, 300, 1))


def test_scores_of_subjects_like_the_fitted_ones_are_calibrated(model):
    result = model.evaluate(*cohort(model.family, 600, 2))
    z = result.z[:, *PAIRS]
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.05)
    np.testing.assert_allclose(result.deviation, np.sqrt((z**2).mean(axis=1)), rtol=1e-5)
    assert 0.01 < (result.centile > 95).mean() < 0.1
    assert (result.centile > 50).mean() == pytest.approx(0.5, abs=0.12)


def test_the_loss_is_each_subjects_score_and_a_saved_model_gives_the_same(model, tmp_path):
    X, Y = cohort(model.family, 4, 2)
    Y[0, :9], Y[3] = np.nan, np.nan
    result = model.evaluate(X, Y)
    np.testing.assert_allclose(
        result.loss[:3], [-model.score(X[row : row + 1], Y[[row]]) for row in range(3)]
    )
    assert np.isnan([result.loss[3], result.centile[3]]).all()
    np.testing.assert_array_equal(load_model(model.save(tmp_path / "m.npz")).evaluate(X, Y).z, result.z)


def test_a_lesion_stands_out_at_its_node(model):
    X, Y = cohort(model.family, 20, 2)
    Y[7, :, 3] = Y[7, :, :, 3] = -3 if model.family == "gaussian" else 0
    result = model.evaluate(X, Y)
    assert result.deviation.argmax() == 7
    assert result.z[7].mean(axis=1).argmin() == 3


def test_missing_windows_do_not_raise_the_average_deviation(model):
    X, Y = cohort(model.family, 300, 2)
    whole = model.evaluate(X, Y).deviation.mean()
    Y[:, 4:12] = np.nan
    # A mean of half the windows is a tenth to a quarter noisier here.
    assert model.evaluate(X, Y).deviation.mean() == pytest.approx(whole, abs=0.04)


def test_local_controls_set_the_offset_of_a_new_site(model):
    X, Y = cohort(model.family, 200, 2, sites="d")
    plain, local = model.evaluate(X, Y), model.evaluate(X, Y, controls=np.arange(20))
    assert any("'d'" in warning for warning in plain.warnings)
    assert local.loss[20:].mean() < plain.loss[20:].mean()
    assert (local.centile[20:] > 95).mean() < 0.15 < 0.5 < (plain.centile > 95).mean()


def test_other_networks_and_bad_controls_are_refused(model):
    X, Y = cohort(model.family, 5, 2)
    for networks, options, cause in [
        (Y[:, :, :5, :5], {}, "5 nodes"),
        (Y[:, :9], {}, "9 times"),
        (Y, {"times": np.linspace(0, 1, 16) ** 2}, "times are not"),
        (Y, {"controls": [9]}, "controls"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.evaluate(X, networks, **options)
