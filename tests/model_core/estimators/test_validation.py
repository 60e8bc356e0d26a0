import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from model_core import AdaptiveDNetReg, Blocks, DEdgeReg, DNetReg, InputError, cross_validate, simulate
from tests.support.gaps import with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")


def study(family="gaussian"):
    truth, random = (
        simulate(80, 8, 12, n_basis=4, rank=1, sparsity=0.2, family=family),
        np.random.default_rng(0),
    )
    X = pd.DataFrame({"age": truth.X[:, 0], "shoe": random.normal(size=80), "site": list("abcd") * 20})
    return X, with_gaps(truth.Y, directed=False)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_losses_are_those_of_literal_fits_on_the_other_folds(family):
    (X, Y), model = study(family), DEdgeReg(family, n_basis=4, covariates=["age", "shoe"])
    result = cross_validate(model, X, Y, folds=4)

    def literal(covariates):
        losses = np.empty(80)
        for held in result.fold == np.arange(4)[:, None]:
            fitted = clone(model).set_params(covariates=covariates).fit(X[~held], Y[~held])
            losses[held] = [-fitted.score(X.iloc[[row]], Y[[row]]) for row in np.flatnonzero(held)]
        return losses

    np.testing.assert_allclose(result.loss, literal(["age", "shoe"]), rtol=2e-3)
    np.testing.assert_allclose(result.null_loss, literal([]), rtol=2e-3)
    gains = literal(["shoe"]) - result.loss
    assert result.gain["age"] == pytest.approx(gains.mean(), rel=0.01)
    assert result.gain_se["age"] == pytest.approx(gains.std(ddof=1) / np.sqrt(80), rel=0.01)


@pytest.mark.parametrize(
    "model", [AdaptiveDNetReg("gaussian"), DNetReg("gaussian", n_basis=4, validate=True)], ids=repr
)
def test_a_fit_says_which_covariate_helps(model):
    X, Y = study()
    result = clone(model).set_params(adjust=["site"]).fit(X, Y).validation_
    assert list(result.gain) == ["age", "shoe"]
    assert result.gain["age"] > 4 * result.gain_se["age"]
    assert result.gain["shoe"] < 0.02 * result.gain["age"]
    assert pd.crosstab(result.fold, X.site.to_numpy()).to_numpy().tolist() == [[4] * 4] * 5


def test_it_is_off_for_the_other_methods_and_skipped_for_a_tiny_study():
    X, Y = study()
    assert DNetReg("gaussian", rank=1).fit(X, Y).validation_ is None
    tiny = AdaptiveDNetReg("gaussian", covariates=["age"]).fit(X[:4], Y[:4])
    assert tiny.validation_ is None
    assert any("not cross-validated" in warning for warning in tiny.warnings_)


@pytest.mark.parametrize("how", ["units", "whole", "labels", "table"])
def test_families_and_repeated_scans_are_held_out_together(how):
    X, Y = study()
    family = np.repeat(np.arange(32), [2, 3] * 16)
    blocks = {"units": Blocks(units=family), "whole": Blocks(family, "whole"), "labels": family}.get(how)
    if how == "table":
        X = X.assign(subject=family)
        X.attrs["subject_column"] = "subject"
    fold = cross_validate(DEdgeReg("gaussian", n_basis=4, covariates=["age"]), X, Y, blocks=blocks).fold
    assert (pd.Series(fold).groupby(family).nunique() == 1).all()
    assert np.ptp(np.bincount(fold)) <= 3


@pytest.mark.parametrize("folds", [1, 2.5, 81])
def test_a_bad_number_of_folds_is_refused(folds):
    with pytest.raises(InputError, match="folds"):
        cross_validate(DEdgeReg("gaussian"), *study(), folds=folds)
