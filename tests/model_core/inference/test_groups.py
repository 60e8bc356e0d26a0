import gc

import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor

from model_core import (
    AdaptiveDNetReg,
    DEdgeReg,
    DNetReg,
    EdgeReg,
    FitWarning,
    GLSNet,
    InputError,
    compare_groups,
    simulate,
)
from model_core.data.statistics import Statistics
from model_core.design.study import prepare
from model_core.inference.groups.relabelling import Relabelling
from model_core.inference.permutations import Blocks
from model_core.runtime.threads import limit_threads

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

FIELDS = ("observed", "permuted_mean", "significant", "p", "q", "p_fwer")
GROUPS = np.repeat(["a", "b"], [25, 35])
SECOND = GROUPS == "b"
MODEL = DNetReg(n_basis=4)


@pytest.fixture(scope="module")
def cohort():
    """Both groups have a slope on edge (0, 1). Group b also has one on (2, 3), and a higher baseline."""
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 1))
    loading = np.linspace(-1, 1, 8)
    logits = np.tile(np.outer(loading, loading), (60, 16, 1, 1))
    logits[:, :, 0, 1] += 1.5 * X
    logits[SECOND, :, 2, 3] += 2.5 * X[SECOND]
    logits[SECOND] += np.outer(loading, loading) * 1.5
    upper = np.triu(random.logistic(size=logits.shape) < logits, 1)
    return X, (upper | upper.swapaxes(2, 3)).astype(np.uint8)


@pytest.fixture(scope="module")
def result(cohort):
    subgraphs = {"pair": [2, 3], "across": ([0, 1, 2], [3, 4]), "rest": np.arange(8) > 3}
    return compare_groups(*cohort, GROUPS, MODEL, 39, subgraphs=subgraphs)


def assert_same(one, other):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
        np.testing.assert_array_equal(getattr(one.baseline, name), getattr(other.baseline, name))


def test_a_planted_difference_is_found_and_a_shared_effect_is_not(result):
    assert result.p.shape == (1, 8, 8)
    assert np.argwhere(np.triu(result.p_fwer[0] <= 0.05)).tolist() == [[2, 3]]
    assert result.significant[0, 3, 2]
    assert all(model.selected_[0, 0, 1] for model in result.models)
    assert result.baseline.p_fwer[0, 7] <= 0.05
    assert (np.diagonal(result.p[0]) == 1).all()


def test_distances_are_between_the_returned_models(result, cohort):
    first, second = result.models
    assert result.levels == ["a", "b"]
    expected = np.linalg.norm(first.slopes_ - second.slopes_, axis=-1)
    np.testing.assert_allclose(result.observed, expected, rtol=1e-6)
    expected = np.linalg.norm(first.baseline_ - second.baseline_, axis=-1)
    np.testing.assert_allclose(result.baseline.observed, expected, rtol=1e-6)
    assert first.rank_ == second.rank_ == DNetReg(n_basis=4).fit(*cohort).rank_
    assert not hasattr(MODEL, "predictor_")


def test_subgraphs_have_their_mean_distance_and_its_distribution(result):
    pair = result.subgraphs["pair"]
    assert pair.observed == pytest.approx(result.observed[:, 2, 3])
    assert pair.permuted.shape == (1, 39)
    assert pair.permuted.mean() == pytest.approx(result.permuted_mean[0, 2, 3])
    assert pair.p == result.p[0, 2, 3] == 1 / 40
    assert result.subgraphs["rest"].p > 0.05
    across = result.baseline.subgraphs["across"]
    assert across.observed == pytest.approx(result.baseline.observed[:3, 3:5].mean())


@pytest.mark.parametrize("retune", [False, True])
def test_observed_and_permuted_labels_go_through_the_same_procedure(cohort, retune):
    """A permutation's distances are, to the bit, what its labels give when they are the observed ones."""
    original = compare_groups(*cohort, GROUPS, MODEL, 1, seed=5, retune=retune)
    labels = Relabelling.of(prepare(cohort[0]), SECOND, seed=5)[0]
    relabelled = compare_groups(*cohort, labels, MODEL, 1, retune=retune)
    np.testing.assert_array_equal(original.permuted_mean, relabelled.observed)
    np.testing.assert_array_equal(original.baseline.permuted_mean, relabelled.baseline.observed)


def test_retuning_gives_each_group_its_own_rank():
    low, high = (simulate(30, 12, 12, rank=rank, n_basis=4, seed=1) for rank in (1, 3))
    data = np.r_[low.X, high.X], np.r_[low.Y, high.Y], np.repeat([0, 1], 30), MODEL, 1
    alone = [DNetReg(n_basis=4).fit(group.X, group.Y).rank_ for group in (low, high)]
    assert alone[0] < alone[1]
    assert [model.rank_ for model in compare_groups(*data, retune=True).models] == alone
    assert len({model.rank_ for model in compare_groups(*data).models}) == 1


def test_one_seed_gives_one_result_on_any_threads(cohort):
    with limit_threads(1):
        serial = compare_groups(*cohort, GROUPS, MODEL, 5)
    with limit_threads(3):
        assert_same(serial, compare_groups(*cohort, GROUPS, MODEL, 5))
    other = compare_groups(*cohort, GROUPS, MODEL, 5, seed=1)
    assert not np.array_equal(serial.permuted_mean, other.permuted_mean)


def test_a_long_run_in_processes_gives_the_same_result(cohort, monkeypatch):
    with limit_threads(1):
        serial = compare_groups(*cohort, GROUPS, MODEL, 28)
    monkeypatch.setattr("model_core.inference.groups.procedure._WORTH_PROCESSES_SECONDS", 0)
    seen = []
    with limit_threads(2):
        assert_same(
            serial, compare_groups(*cohort, GROUPS, MODEL, 28, progress=lambda done, _: seen.append(done))
        )
    get_reusable_executor().shutdown()
    assert seen[-2:] == pytest.approx([0.1 + 0.9 * 20 / 28, 1])


def test_distances_match_least_squares_on_one_scale_within_blocks():
    random = np.random.default_rng(2)
    X = random.normal(size=(60, 1)) * np.where(SECOND, 3, 1)[:, None]
    Y = random.normal(size=(60, 1, 3, 3))
    sites = np.arange(60) % 3
    model = DEdgeReg(family="gaussian", directed=True, n_basis=1)
    found = compare_groups(X, Y, GROUPS, model, 4, blocks=sites, seed=7)
    x = (X[:, 0] - X.mean()) / X.std(ddof=1)

    def distances(second):
        design = np.column_stack([x, np.ones(60), np.eye(3)[sites, 1:] - np.bincount(sites)[1:] / 60])
        fits = [np.linalg.lstsq(design[members], Y[members, 0, 0, 2])[0] for members in (~second, second)]
        return np.abs(fits[0] - fits[1])[:2]

    labellings = Relabelling.of(prepare(X, blocks=sites), SECOND, seed=7).first(4)
    assert (labellings @ np.eye(3)[sites] == SECOND @ np.eye(3)[sites]).all()
    permuted = np.mean(list(map(distances, labellings)), axis=0)
    for name, expected in ("observed", distances(SECOND)), ("permuted_mean", permuted):
        actual = getattr(found, name)[0, 0, 2], getattr(found.baseline, name)[0, 2]
        np.testing.assert_allclose(actual, expected, atol=1e-3)  # The sites' effects have a weak prior.


@pytest.mark.parametrize(
    "model", [MODEL, AdaptiveDNetReg(), EdgeReg(), DEdgeReg(n_basis=4), GLSNet()], ids=repr
)
def test_a_rare_level_and_missing_cells_stay_finite(cohort, model):
    """Many permutations leave a group without the rare level."""
    Y = cohort[1].astype(float)
    Y[::7, :, 5] = Y[::7, :, :, 5] = np.nan
    rare = np.isin(np.arange(60), [0, 59])
    found = compare_groups(np.c_[cohort[0], rare], Y, GROUPS, model, 4)
    assert found.permuted_mean.shape == (2, 8, 8)
    assert all(np.isfinite(getattr(found, name)).all() for name in FIELDS)


def test_baselines_can_be_compared_without_covariates(cohort):
    found = compare_groups(np.empty((60, 0)), cohort[1], GROUPS, MODEL, 19)
    assert found.p.shape == (0, 8, 8)
    assert found.baseline.p_fwer[0, 7] == 0.05


def test_the_networks_are_read_once(cohort):
    class Counting:
        shape, dtype, n_read = cohort[1].shape, cohort[1].dtype, 0

        def __getitem__(self, subjects):
            self.n_read += len(cohort[1][subjects])
            return cohort[1][subjects]

    networks = Counting()
    with pytest.warns(FitWarning, match="Use at least 19"):
        compare_groups(cohort[0], networks, GROUPS, MODEL, 3)
    assert networks.n_read == 60


def test_a_refit_leaves_nothing_for_the_cycle_collector(cohort):
    """That runs so seldom that memory would grow with the number of permutations."""

    def n_alive():
        return sum(type(item) is Statistics for item in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = n_alive()
        compare_groups(*cohort, GROUPS, MODEL, 3)
        assert n_alive() == before
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("seconds", "stage"), [(np.inf, "groups$"), (0, "groups in processes$")], ids=["threads", "processes"]
)
def test_progress_can_cancel(cohort, monkeypatch, seconds, stage):
    def stop(fraction, stage):
        if fraction > 0.1:
            raise TimeoutError(stage)

    monkeypatch.setattr("model_core.inference.groups.procedure._WORTH_PROCESSES_SECONDS", seconds)
    with limit_threads(2), pytest.raises(TimeoutError, match=f"permuting the {stage}"):
        compare_groups(*cohort, GROUPS, MODEL, 60, progress=stop)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": np.arange(60) % 3}, "two levels"),
        ({"groups": np.where(SECOND, 1, np.nan)}, "two levels"),
        ({"groups": [None, *GROUPS[1:]]}, "missing labels"),
        ({"groups": GROUPS[1:]}, "one label for each"),
        ({"groups": np.arange(60) < 4}, "has 4 subject"),
        ({"X": SECOND}, "constant among the subjects of group 'a'"),
        ({"blocks": GROUPS}, "No permutation"),
        ({"blocks": Blocks(GROUPS, "whole")}, "No permutation"),
        ({"n_permutations": 0}, "n_permutations"),
        ({"level": 95}, "level"),
        ({"model": DNetReg(selection="permutation")}, "selection"),
        ({"model": "dnetreg"}, "estimators"),
        ({"subgraphs": {"one": [3]}}, "has no edge"),
        ({"subgraphs": {"far": [3, 8]}}, "below 8"),
    ],
)
def test_what_cannot_be_compared_is_refused(cohort, change, message):
    with pytest.raises(InputError, match=message):
        compare_groups(**{"X": cohort[0], "Y": cohort[1], "groups": GROUPS} | change)
