"""What DNetReg chooses and returns. That it reaches the optimum is shown in test_optimality."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from model_core import DNetReg, InputError, simulate
from model_core.data.cohort import read_cohort
from model_core.design.scaling import Scaling

pytestmark = pytest.mark.filterwarnings("ignore::model_core.FitWarning")

FAMILIES = {
    "bernoulli": sm.families.Binomial,
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
}


def draw(n_subjects=60, **options):
    return simulate(n_subjects, 14, 30, **{"n_basis": 5, "sparsity": 0.1, "seed": 1} | options)


def fit(drawn, **options):
    return DNetReg(**drawn.model_options | options).fit(drawn.X, drawn.Y)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("n_covariates", [1, 3])
def test_tuning_finds_the_rank_and_the_support(family, directed, n_covariates):
    drawn = draw(120, family=family, directed=directed, n_covariates=n_covariates, rank=3, effect=0.7)
    model = fit(drawn)
    assert model.converged_
    # A drawn component can be too weak to earn its price. Then the true rank must score worse.
    assert model.rank_ == 3 or (model.rank_ == 2 and model.ebic_ < fit(drawn, rank=3).ebic_)
    assert not np.any(model.selected_ & ~drawn.support)
    assert model.selected_.sum() >= 0.9 * drawn.support.sum()
    assert model.ebic_ == min(row["ebic"] for row in model.tuning_path_)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("slopes", ["refit", "penalized"])
def test_the_ebic_is_the_documented_formula(family, directed, slopes):
    drawn = draw(family=family, directed=directed, n_covariates=2)
    model, pairs = fit(drawn, slopes=slopes), 14**2 / (1 if directed else 2)
    nll = -model.score(drawn.X, drawn.Y) * 60 * 30 * 14 * 13 / (1 if directed else 2)
    parameters = model.rank_ * ((28 if directed else 14) + 5) + 5 * model.n_selected_
    price = np.log(pairs * 60 * 30) + np.log(pairs * 5 * 3)
    assert model.ebic_ == pytest.approx(2 * nll + price * parameters, rel=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_refitted_slopes_are_the_glms_given_the_baseline(family):
    drawn = draw(100, family=family, n_covariates=2, sparsity=0.4, effect=0.5)
    model = fit(drawn, slopes="refit")
    for row, col in np.argwhere(np.triu(model.selected_.any(axis=0)))[:8]:
        kept = model.selected_[:, row, col]
        glm = sm.GLM(
            drawn.Y[:, :, row, col].ravel().astype(float),
            np.kron(drawn.X[:, kept], drawn.basis),
            FAMILIES[family](),
            offset=np.tile(drawn.basis @ model.baseline_[row, col], 100),
        ).fit()
        np.testing.assert_allclose(model.slopes_[kept, row, col].ravel(), glm.params, atol=1e-4)


@pytest.mark.parametrize("n_covariates", [1, 3])
def test_all_modes_share_the_support_at_one_penalty(n_covariates):
    drawn = draw(n_covariates=n_covariates)
    first, *others = (
        fit(drawn, rank=2, penalty=0.25, slopes=mode) for mode in ("penalized", "refit", "pooled")
    )
    assert 0 < first.n_selected_ < 91 * n_covariates
    for other in others:
        np.testing.assert_array_equal(other.selected_, first.selected_)


def test_no_tube_enters_above_the_largest_score():
    drawn = draw()
    scores = np.einsum("i,ihab,hk->abk", drawn.X[:, 0], drawn.Y, drawn.basis)
    largest = np.linalg.norm(scores, axis=2).max() / (2 * 60)
    counts = [
        fit(drawn, rank=2, penalty=largest * factor, slopes="penalized").n_selected_
        for factor in (1.001, 0.999)
    ]
    assert counts == [0, 1]


def test_two_grids_are_searched_in_full():
    drawn = draw()
    model = fit(drawn, rank=[1, 2, 3], penalty=[5.0, 0.4, 0.05], slopes="refit")
    assert [(row["rank"], row["penalty"]) for row in model.tuning_path_] == [
        (rank, penalty) for rank in (1, 2, 3) for penalty in (5.0, 0.4, 0.05)
    ]
    best = min(model.tuning_path_, key=lambda row: row["ebic"])
    assert (model.rank_, model.penalty_) == (best["rank"], 0.4)
    np.testing.assert_array_equal(model.selected_, drawn.support)
    alone = fit(drawn, rank=2, penalty=0.05, slopes="refit")
    assert model.tuning_path_[5]["ebic"] == pytest.approx(alone.ebic_, abs=1.0)


def test_the_default_path_finds_the_best_support_that_any_penalty_gives():
    drawn = draw(effect=0.5, tubes="random", sparsity=0.4)
    everywhere = fit(drawn, rank=2, penalty=list(np.geomspace(0.05, 1.5, 150)))
    assert fit(drawn, rank=2).ebic_ <= everywhere.ebic_ + 0.1


@pytest.mark.parametrize(("tubes", "ratio"), [("constant", 0.6), ("random", 1.05)])
def test_pooling_gains_on_like_tubes_and_costs_little_on_unlike(tubes, ratio):
    drawn = simulate(50, 25, 60, sparsity=0.2, tubes=tubes)
    pooled, refit = (
        np.linalg.norm(fit(drawn, slopes=mode).slopes_ - drawn.slopes) for mode in ("pooled", "refit")
    )
    assert pooled < ratio * refit


@pytest.mark.parametrize("count", [1, 2])
def test_pooling_keeps_the_effect_of_very_few_tubes(count):
    drawn = draw(150, sparsity=(count - 0.5) * 2 / 14**2)
    model = fit(drawn)
    assert model.n_selected_ == count
    assert np.linalg.norm(model.slopes_ - drawn.slopes) < 0.4 * np.linalg.norm(drawn.slopes)


def test_permutation_selection_keeps_the_edges_of_the_test():
    drawn = draw(n_covariates=2)
    model = fit(drawn, selection="permutation", alpha=0.1, n_permutations=199)
    assert model.n_selected_ > 0
    np.testing.assert_array_equal(model.selected_, model.edge_test_.p_fwer <= 0.1)


def test_a_warm_refit_of_a_subgroup_agrees_with_a_fresh_fit():
    drawn = draw(160)
    everyone, group = fit(drawn), np.arange(0, 160, 2)
    statistics = read_cohort(drawn.Y, everyone.layout(drawn.Y)).statistics(drawn.X[group], group)
    warm = clone(everyone).fit_statistics(statistics, Scaling.of(drawn.X), everyone)
    fresh = (
        clone(everyone).set_params(rank=everyone.rank_, standardize=False).fit(drawn.X[group], drawn.Y[group])
    )
    np.testing.assert_array_equal(warm.selected_, fresh.selected_)
    # A refit stops early, but far closer to the optimum than sampling moves that.
    unfinished, sampling = (
        np.linalg.norm(model.predict(drawn.X) - fresh.predict(drawn.X)) for model in (warm, everyone)
    )
    assert unfinished < 0.1 * sampling


def test_progress_rises_and_can_cancel():
    drawn, seen = draw(), []
    DNetReg(n_basis=5).fit(drawn.X, drawn.Y, edge_test=True, progress=lambda done, _: seen.append(done))
    assert len(seen) > 10
    assert seen == sorted(seen)
    assert 0 <= seen[0] < seen[-1] <= 1

    def cancel(done, stage):
        if stage == "choosing the penalty":
            raise KeyboardInterrupt

    model = DNetReg(n_basis=5)
    with pytest.raises(KeyboardInterrupt):
        model.fit(drawn.X, drawn.Y, progress=cancel)
    with pytest.raises(NotFittedError):
        model.predict(drawn.X)


def test_a_clone_has_the_parameters_and_no_fit():
    model = fit(draw(), rank=[1, 2], slopes="refit")
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "baseline_")


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma"},
        {"rank": 0},
        {"rank": 1.5},
        {"rank": []},
        {"penalty": -1},
        {"penalty": "big"},
        {"n_basis": 0},
        {"knots": [0.5, 0.2]},
        {"slopes": "lasso"},
        {"selection": "aic"},
        {"alpha": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(draw(10), **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, Y: (X[1:], Y), "9 rows, but Y has 10"),
        (lambda X, Y: (X, Y[0]), r"shape \(subjects, times, nodes, nodes\)"),
        (lambda X, Y: (X, Y[:, :, 1:]), r"got \(10, 30, 13, 14\)"),
        (lambda X, Y: (np.where(X[4] == X, np.nan, X), Y), r"X\[4, 0\] is nan"),
        (lambda X, Y: (np.c_[X, np.ones(10)], Y), r"\[1\] of X are constant"),
        (lambda X, Y: (np.c_[X, X**2, 2 * X + 1], Y), r"\[0, 2\] of X are collinear"),
        (lambda X, Y: (np.full(10, "F"), Y), "must hold numbers"),
        (lambda X, Y: (X[:1], Y[:1]), "at least 2 subjects"),
        (lambda X, Y: (X, Y * np.nan), "Every cell of Y is missing"),
        (lambda X, Y: (X, Y, [0, 1]), "times has 2 values"),
    ],
)
def test_bad_data_is_named(spoil, message):
    drawn = draw(10)
    with pytest.raises(InputError, match=message):
        DNetReg().fit(*spoil(drawn.X, drawn.Y))
