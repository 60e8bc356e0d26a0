"""Groups that differ in their covariates or their noise, and not in their networks."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.validity.group_studies import PLANTED, Simulated
from model_core import DEdgeReg, FitWarning, compare_groups
from model_core.design.study import prepare
from model_core.inference.groups.relabelling import Relabelling
from model_core.inference.permutations import Blocks

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

MODEL = DEdgeReg(family="gaussian", n_basis=4)


def compare(study, seed, n_permutations=19):
    X, Y, patient, options = study(np.random.default_rng(seed))
    return compare_groups(
        X, Y, patient, MODEL, n_permutations, seed=seed, subgraphs={"all": range(10)}, **options
    )


@pytest.mark.parametrize(
    "study", [Simulated("gaussian", older=1.5), Simulated("gaussian", noise=1.5)], ids=["older", "noisier"]
)
def test_no_difference_is_seldom_found(study):
    """A rate of 5% passes 999 times in 1,000. Shuffling the labels freely gives 50% or more."""
    results = [compare(study, seed) for seed in range(30)]
    for differences in results, [result.baseline for result in results]:
        assert sum(own.p_fwer.min() <= 0.05 for own in differences) <= 7
        assert sum(own.subgraphs["all"].p.min() <= 0.05 for own in differences) <= 7


def test_a_real_difference_is_still_found_in_a_noisier_and_older_group():
    result = compare(Simulated("gaussian", sizes=(200, 250), older=1.0, noise=1.3, slope=1.5), 0, 99)
    assert (result.p_fwer[0][PLANTED] <= 0.05).all()
    assert result.unequal_noise[PLANTED].all()


def test_permuted_groups_keep_their_age_gap_their_sites_and_their_subjects_whole():
    random, person = np.random.default_rng(0), np.arange(400) // 2
    patient, site = person < 80, person % 4
    age = (random.normal(size=200) + 1.5 * (np.arange(200) < 80))[person]
    labellings = Relabelling.of(prepare(age, blocks=Blocks(site, units=person)), patient).first(200)
    gaps = [age[labels].mean() - age[~labels].mean() for labels in (patient, *labellings)]
    assert np.mean(gaps[1:]) == pytest.approx(gaps[0], abs=0.1)
    assert (labellings @ np.eye(4)[site] == patient @ np.eye(4)[site]).all()
    assert (labellings[:, ::2] == labellings[:, 1::2]).all()
    assert (labellings != patient).mean() > 0.15


def test_groups_that_hardly_overlap_get_a_warning():
    with pytest.warns(FitWarning, match="overlap too little"):
        apart = compare(Simulated("gaussian", older=5), 0)
    alike = compare(Simulated("gaussian"), 0)
    assert apart.overlap < 0.2 < 0.8 < alike.overlap
    assert not any("overlap" in warning for warning in alike.warnings)


def test_terms_and_adjusted_columns_come_from_a_table():
    X, Y, patient, options = Simulated("gaussian", sites=True)(np.random.default_rng(0))
    table = pd.DataFrame({"age": X[:, 0], "site": options["blocks"].astype(str), "patient": patient})
    result = compare_groups(table, Y, "patient", MODEL, 19, covariates=["age", "age^2"], adjust=["site"])
    assert result.columns == ["age", "age^2"]
    assert result.p.shape == (2, 10, 10)
    assert any("only one group" in warning for warning in result.warnings)
    assert np.isfinite(result.models[1].predict({"age": 0.5})).all()
    assert set(result.models[1].edges()["covariate"]) == {"age", "age^2"}
