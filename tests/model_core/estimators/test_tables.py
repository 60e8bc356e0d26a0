"""Estimators on DataFrames: names, factors, scikit-learn's conventions, and the saved file."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils import estimator_checks, get_tags

import model_core
from model_core import DEdgeReg, InputError, load_model
from model_core.options import METHODS, OPTION_NAMES, FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

N = 90
ESTIMATORS = [getattr(model_core, e.estimator) for e in METHODS.values()]


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "age": rng.uniform(8, 18, N),
            "iq": rng.normal(100, 15, N),
            "sex": rng.choice(["F", "M"], N),
            "site": pd.Categorical(rng.choice([1, 2, 7], N)),
        }
    )


@pytest.fixture(scope="module")
def Y(X):
    rng = np.random.default_rng(2)
    networks = rng.normal(size=(N, 8, 6, 6)) + 0.3 * rng.normal(size=(N, 1, 6, 6))
    networks += (X.site == 2).to_numpy()[:, None, None, None]
    networks[:, :, 0, 1] += 0.4 * (X.age - 13).to_numpy()[:, None]
    networks[:, :, 2, 3] += 1.5 * (X.sex == "M").to_numpy()[:, None]
    upper = np.triu(networks, 1)
    return upper + upper.swapaxes(2, 3)


def gaussian(estimator=DEdgeReg, **options):
    splines = {"n_basis": 4} if "n_basis" in estimator().get_params() else {}
    return estimator(family="gaussian", n_permutations=99, **splines, **options)


@pytest.fixture(scope="module", params=ESTIMATORS, ids=lambda estimator: estimator.__name__)
def model(request, X, Y):
    return gaussian(request.param, covariates=["age*sex"], adjust=["site", "iq"]).fit(X, Y, edge_test=True)


def test_columns_are_matched_by_name_in_any_form(model, X):
    expected = model.predict(X[:3])
    for given in X[:3].iloc[:, ::-1], X[:3].assign(note="x"), X[:3].to_dict("records"), X[:3].to_dict("list"):
        np.testing.assert_allclose(model.predict(given), expected)
    np.testing.assert_allclose(model.predict(X.iloc[1]), expected[1:2])
    assert model.feature_names_in_.tolist() == ["age", "iq", "sex", "site"]
    assert model.columns_ == ["age", "sex=M", "age:sex=M"]
    assert len(model.slopes_) == 3
    with pytest.raises(InputError, match="no column 'sex'"):
        model.predict(X[["age", "iq"]])
    with pytest.raises(InputError, match="no level '3'"):
        model.predict(X.assign(site=3))


def test_an_adjusted_column_that_is_left_out_is_averaged_over(model, X):
    everyone = model.predict(X.assign(age=12.0, sex="F"))
    np.testing.assert_allclose(model.predict({"age": 12, "sex": "F"})[0], everyone.mean(axis=0), atol=1e-5)
    by_site = model.predict({"age": 12, "sex": "F", "site": [1, 2, 7]}).mean(axis=(1, 2, 3)) * 6 / 5
    np.testing.assert_allclose(by_site[1:] - by_site[0], [1, 0], atol=0.15)


def test_a_saved_model_is_the_same_model(model, X, Y, tmp_path):
    loaded = load_model(model.save(tmp_path / "model.npz"))
    assert type(loaded) is type(model)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert loaded.score(X, Y) == model.score(X, Y)
    pd.testing.assert_frame_equal(loaded.edges(), model.edges())
    assert loaded.save(tmp_path / "again.npz").read_bytes() == (tmp_path / "model.npz").read_bytes()
    np.testing.assert_allclose(clone(loaded).fit(X, Y).predict(X), model.predict(X), atol=1e-5)


def test_the_edge_table_has_the_covariates_and_not_what_is_adjusted_for(model, X):
    edges = model.edges().set_index(["column", "source", "target"])
    assert set(edges.covariate) == {"age", "sex", "age:sex"}
    for row, truth in (("age", "node_1", "node_2"), 0.4 * X.age.std()), (("sex=M", "node_3", "node_4"), 1.5):
        assert edges.p_fwer[row] <= 0.05
        assert edges.estimate[row] == pytest.approx(truth, abs=edges.upper[row] - edges.lower[row])


def test_a_fitted_model_shows_a_summary_with_text_kept_as_text(X, Y):
    model = gaussian(covariates=["<b>"], adjust=["site"]).fit(X.rename(columns={"age": "<b>"}), Y)
    assert "Subjects:     90" in str(model)
    assert "Adjusted for: site" in str(model)
    assert "&lt;b&gt;" in model._repr_html_()
    assert "<b>" not in model._repr_mimebundle_()["text/html"]


def test_a_pickle_carries_no_subjects_data(X, Y):
    model = gaussian().fit(X, Y)
    content = pickle.dumps(model)
    assert np.sort(X.iq)[N // 2].tobytes() not in content
    pd.testing.assert_frame_equal(pickle.loads(content).edges(), model.edges())


def test_an_array_is_matched_by_position(X, Y):
    numbers = X[["age", "iq"]]
    named, plain = gaussian().fit(numbers, Y), gaussian(adjust=[1]).fit(numbers.to_numpy(), y=Y)
    np.testing.assert_allclose(named.predict(numbers.to_numpy()), named.predict(numbers[["iq", "age"]]))
    np.testing.assert_allclose(plain.predict(numbers), plain.predict(numbers.to_numpy()))
    assert plain.columns_ == ["x0"]
    assert not hasattr(plain, "feature_names_in_")
    assert plain.predict([[12.0]]).shape == (1, 8, 6, 6)


def test_a_missing_covariate_is_named(X, Y):
    with pytest.raises(InputError, match="'sex' is missing for 1 subject, first in row 4"):
        gaussian().fit(X.assign(sex=X.sex.mask(X.index == 4)), Y)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scikit_learns_conventions(estimator, X, Y):
    for check in (
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "set_params",
        "valid_tag_types",
    ):
        getattr(estimator_checks, f"check_{check}")(estimator.__name__, estimator())
    assert get_tags(estimator()).target_tags.required
    with pytest.raises(NotFittedError):
        estimator().edges()
    for name, wrong in ("directed", "no"), ("standardize", "False"), ("seed", -1), ("validate", "maybe"):
        with pytest.raises(InputError, match=name):
            estimator(**{name: wrong}).fit(X, Y)


@pytest.mark.parametrize(("method", "entry"), METHODS.items())
def test_the_declared_options_are_the_estimators(method, entry):
    defaults, declared = getattr(model_core, entry.estimator)().get_params(), FitOptions().model_dump()
    particular = {option for other in METHODS.values() for option in other.options}
    assert set(entry.options) == particular & defaults.keys()
    assert defaults.keys() - set(OPTION_NAMES) == {"family", "covariates", "adjust", "reference", "times"}
    assert all(declared[name] in (None, value) for name, value in defaults.items() if name in declared)


def test_no_seed_draws_one_and_records_it(X, Y):
    first, second = (gaussian(seed=None).fit(X, Y, edge_test=True) for _ in range(2))
    assert first.seed_ != second.seed_
    pd.testing.assert_frame_equal(gaussian(seed=first.seed_).fit(X, Y, edge_test=True).edges(), first.edges())


def test_cross_validation_keeps_the_times_when_there_are_as_many_as_subjects(X, Y):
    age, networks, times = X[["age"]][:8], Y[:8], np.linspace(0, 1, 8) ** 2
    scores = cross_val_score(gaussian(times=times), age, networks, cv=2)
    by_hand = [
        gaussian().fit(age.iloc[train], networks[train], times).score(age.iloc[test], networks[test])
        for train, test in KFold(2).split(age)
    ]
    np.testing.assert_allclose(scores, by_hand)
    with pytest.raises(ValueError, match="constructor"):
        cross_val_score(gaussian(), age, networks, cv=2, params={"times": times}, error_score="raise")
