import numpy as np
import pytest

from service.errors import InvalidInputError
from tests.service.ingest.lab import (
    IDS,
    LABELS,
    fisher_z,
    noticed,
    npz,
    per_subject,
    random_networks,
    random_series,
    values,
)

NETWORKS = random_networks()
WEIGHTS = np.tanh(fisher_z(random_series()))
NAMES = {"subject_ids": IDS, "node_labels": LABELS}
DIAGONAL = np.eye(5, dtype=bool)


@pytest.mark.parametrize("diagonal", [0, 1, np.nan, np.inf])
def test_the_diagonal_is_ignored(lab, diagonal):
    cohort = lab.upload(npz(networks=np.where(DIAGONAL, float(diagonal), NETWORKS)))
    assert np.array_equal(values(cohort), NETWORKS)
    assert (cohort.summary.family, cohort.summary.n_missing) == ("bernoulli", 0)
    assert cohort.networks()[:].dtype == np.uint8


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("blank", [0, np.nan])
def test_one_triangle_is_mirrored(lab, side, blank):
    networks = NETWORKS.astype(float)
    networks[0, 1, 2, 3] = networks[0, 1, 3, 2] = np.nan
    filled = np.tri(5, dtype=bool) if side == "lower" else ~np.tri(5, dtype=bool)
    cohort = lab.upload(npz(networks=np.where(filled, networks, blank)))
    np.testing.assert_equal(values(cohort), networks)
    assert not cohort.summary.directed
    assert noticed(cohort, side, "mirrored")


def test_a_triangle_that_is_declared_directed_stays_one(lab):
    assert np.array_equal(
        values(lab.upload(npz(networks=np.triu(NETWORKS)), directed=True)), np.triu(NETWORKS)
    )


def test_symmetry_up_to_rounding_or_with_nan_is_undirected(lab):
    weights = WEIGHTS + np.random.default_rng(0).normal(scale=1e-6, size=WEIGHTS.shape)
    weights[0, 0, 1, 2] = weights[1, 1, 3, 4] = weights[1, 1, 4, 3] = np.nan
    cohort = lab.upload(npz(networks=weights))
    assert (cohort.summary.directed, cohort.summary.family, cohort.summary.n_missing) == (
        False,
        "gaussian",
        1,
    )
    np.testing.assert_equal(values(cohort), values(cohort).swapaxes(2, 3))
    assert values(cohort)[0, 0, 1, 2] == pytest.approx(WEIGHTS[0, 0, 1, 2], abs=1e-5)


def test_one_asymmetric_cell_is_directed_and_named(lab):
    networks = NETWORKS.copy()
    networks[2, 1, 0, 3] ^= 1
    assert noticed(
        lab.upload(npz(networks=networks, **NAMES)), "are directed", "sub-03", "amygdala - putamen"
    )
    lab.refusal(npz(networks=networks, **NAMES), "not symmetric", "sub-03", "time 2", directed=False)


def test_correlations_are_cut_or_become_fisher_z(lab):
    file = npz(networks=WEIGHTS + DIAGONAL)
    assert np.array_equal(values(lab.upload(file, kind="correlations")), WEIGHTS > 0.5)
    assert np.array_equal(values(lab.upload(file, threshold=0.2)), WEIGHTS > 0.2)
    assert lab.upload(file, density=0.3).summary.density == pytest.approx(0.3)
    weighted = lab.upload(file, kind="correlations", threshold=None)
    np.testing.assert_allclose(values(weighted), np.arctanh(WEIGHTS), atol=1e-6)


def test_correlations_beyond_one_are_refused(lab):
    lab.refusal(npz(networks=WEIGHTS * 3), "Fisher z", kind="correlations")


@pytest.mark.parametrize(("threshold", "word"), [(0.99, "no edge"), (-0.99, "every edge")])
def test_an_extreme_density_is_a_warning(lab, threshold, word):
    (warning,) = lab.upload(npz(networks=WEIGHTS), threshold=threshold).summary.warnings
    assert word in warning


@pytest.mark.parametrize(
    ("value", "family"),
    [(2, "bernoulli"), (0.5, "bernoulli"), (-1, "poisson"), (1.5, "poisson"), (np.inf, None)],
)
def test_a_value_that_the_family_cannot_have_is_located(lab, value, family):
    networks = NETWORKS.astype(float)
    networks[1, 2, 0, 4] = networks[1, 2, 4, 0] = value
    words = ("sub-02", f"has {value:g}", "time 3", "amygdala - thalamus")
    lab.refusal(npz(networks=networks, **NAMES), *words, family=family)
    if family:
        with pytest.raises(InvalidInputError, match=".*".join(words)):
            lab.upload(npz(networks=networks, **NAMES)).check_family(family)


@pytest.mark.parametrize(
    ("scale", "family", "dtype"),
    [
        (1, "bernoulli", "u1"),
        (254, "poisson", "u1"),
        (255, "poisson", "u2"),
        (2**24 + 1, "poisson", "u4"),
        (-1, "gaussian", "f4"),
    ],
)
def test_the_family_is_inferred_and_stored_exactly(lab, scale, family, dtype):
    networks = NETWORKS * float(scale)
    networks[0, 0, 0, 1] = networks[0, 0, 1, 0] = np.nan
    cohort = lab.upload(npz(networks=networks))
    assert (cohort.summary.family, cohort.networks().dtype) == (family, dtype)
    np.testing.assert_equal(values(cohort), networks)
    assert noticed(cohort, f"family is {family}")


def test_the_family_can_be_overridden(lab):
    assert lab.upload(npz(networks=NETWORKS), family="poisson").summary.family == "poisson"


def test_uneven_times_are_rescaled_and_checked(lab):
    assert lab.upload(npz(networks=NETWORKS, times=[10, 11, 15, 20])).times.tolist() == [0, 0.1, 0.5, 1]
    assert lab.refusal(npz(networks=NETWORKS), "must increase", times=[0, 2, 1, 3]).field == "options.times"


def test_symmetry_tells_the_node_axes_from_time_of_the_same_length(lab):
    networks = random_networks(times=5)
    assert np.array_equal(values(lab.upload(("a.npy", networks.transpose(0, 2, 3, 1)))), networks)


def test_a_subject_axis_found_by_the_tables_length_alone_is_a_warning(lab):
    cohort = lab.upload(("a.npy", NETWORKS.swapaxes(0, 1)), covariates="age\n1\n2\n3")
    assert np.array_equal(values(cohort), NETWORKS)
    assert "time x subject" in cohort.summary.warnings[0]


def test_fewer_networks_for_one_subject_can_be_masked(lab):
    files = per_subject([NETWORKS[0], NETWORKS[1, :3], NETWORKS[2]])
    lab.refusal(files, "sub-02.npy (3 networks)")
    assert lab.upload(files, lengths="mask").summary.missing_by_subject == {"sub-02": 10}


def test_the_summary_gives_the_density_of_observed_edges_over_time(lab):
    networks = np.where(DIAGONAL, np.nan, NETWORKS)
    networks[0, 2] = np.nan
    summary = lab.upload(npz(networks=networks)).summary
    assert summary.density == pytest.approx(np.nanmean(networks))
    assert summary.density_over_time == pytest.approx(np.nanmean(networks, axis=(0, 2, 3)).tolist())


def test_nothing_observed_is_refused(lab):
    lab.refusal(npz(networks=np.full((3, 4, 5, 5), np.nan)), "Every edge is missing")
