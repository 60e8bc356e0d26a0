import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.accuracy.coverage import Setting, shares_covered
from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, InputError, load_model, simulate
from model_core.runtime.threads import limit_threads
from tests.support.gaps import with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")


def error(model, truth):
    return np.linalg.norm(model.predict(truth.X) - truth.mean())


def like_a_real_cohort(effect, seed=0):
    """A baseline of full rank, lasting differences between subjects, and a small effect on every edge."""
    random = np.random.default_rng(seed)
    x, (baseline, slopes) = random.normal(size=300), random.normal(size=(2, 24, 24))
    eta = baseline - 1.5 + effect * x[:, None, None] * slopes + 0.8 * random.normal(size=(300, 24, 24))
    upper = np.triu(random.random((300, 12, 24, 24)) < expit(eta)[:, None], 1)
    return x[:, None], upper | upper.swapaxes(2, 3)


def held_out(model, X, Y):
    return model.fit(X[:150], Y[:150]).score(X[150:], Y[150:])


def test_small_spread_effects_are_used_where_dnetreg_finds_few():
    X, Y = like_a_real_cohort(0.1)
    adaptive = held_out(AdaptiveDNetReg(validate=False), X, Y)
    assert adaptive > held_out(AdaptiveDNetReg(validate=False), X[:, :0], Y) + 1e-4
    assert adaptive > held_out(DEdgeReg(), X, Y)
    paper = DNetReg()
    assert adaptive > held_out(paper, X, Y)
    assert any('method="adaptive"' in warning for warning in paper.warnings_)


def test_a_covariate_without_effect_costs_next_to_nothing():
    X, Y = like_a_real_cohort(0.0)
    with_it, without = (held_out(AdaptiveDNetReg(validate=False), own, Y) for own in (X, X[:, :0]))
    assert with_it > without - 1e-4


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_it_keeps_up_with_dnetreg_where_the_papers_assumptions_hold(family, directed, gaps):
    truth = simulate(80, 16, 30, family=family, directed=directed, n_basis=6, sparsity=0.08, tubes="random")
    Y = with_gaps(truth.Y, directed) if gaps else truth.Y
    adaptive, paper, edgewise = (
        error(method(validate=False, **truth.model_options).fit(truth.X, Y), truth)
        for method in (AdaptiveDNetReg, DNetReg, DEdgeReg)
    )
    assert adaptive < 1.25 * paper
    assert adaptive < 0.8 * edgewise


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_bands_cover_with_dependent_windows_and_subject_effects(family):
    setting = Setting(family, 100, 0.15, 0.7, "random")
    overall, affected, curves, _ = np.mean([shares_covered(setting, seed) for seed in range(4)], axis=0)
    assert 0.92 < overall < 0.99
    assert affected > 0.88
    assert curves > 0.88


@pytest.fixture(scope="module")
def study():
    truth = simulate(90, 8, 15, n_basis=5, sparsity=0.2)
    return pd.DataFrame({"age": truth.X[:, 0], "site": np.array(list("abc"))[np.arange(90) % 3]}), truth.Y


def test_bands_hold_the_prediction_widen_with_the_level_and_survive_saving(study, tmp_path):
    X, Y = study
    model = AdaptiveDNetReg(covariates=["age", "age^2"], adjust=["site"]).fit(X, Y)
    new, times = {"age": [-1, 2]}, [0, 0.33]
    wide, narrow = (model.predict_interval(new, times, level) for level in (0.99, 0.5))
    ordered = np.array([wide[0], narrow[0], model.predict(new, times), narrow[1], wide[1]])
    assert (np.diff(ordered, axis=0) >= -1e-12).all()
    assert 0 <= ordered.min() <= ordered.max() <= 1
    loaded = load_model(model.save(tmp_path / "model.npz"))
    np.testing.assert_array_equal(loaded.predict_interval(new, times, 0.99), wide)
    assert loaded._as_record().summary.validation == model.validation_.summary()
    with pytest.raises(InputError, match="level"):
        model.predict_interval(new, level=95)


def test_the_reference_level_and_the_threads_change_nothing(study):
    X, Y = study
    with limit_threads(1):
        first = AdaptiveDNetReg(validate=False).fit(X, Y).predict(X[:3])
    np.testing.assert_allclose(AdaptiveDNetReg(validate=False).fit(X, Y).predict(X[:3]), first, atol=1e-9)
    other = AdaptiveDNetReg(validate=False, reference={"site": "c"}).fit(X, Y)
    np.testing.assert_allclose(other.predict(X[:3]), first, atol=1e-4)
