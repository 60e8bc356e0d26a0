import numpy as np
import pytest
import zarr
from scipy.special import gammaln

from model_core import InputError, simulate
from model_core.data.cohort import Cohort, read_cohort, read_networks
from model_core.data.layout import Layout


def small(family="bernoulli", directed=False):
    drawn = simulate(12, 7, 19, family=family, directed=directed, n_covariates=2, n_basis=5)
    return drawn.X, drawn.Y, Layout.of(drawn.Y, family=family, directed=directed, n_basis=5)


def with_holes(Y):
    holes = np.random.default_rng(1).random(Y.shape) < 0.1
    holes[::2] = False
    return np.where(holes | holes.swapaxes(2, 3), np.nan, Y)


def assert_sums_the_cells(statistics, X, Y, layout, rtol=1e-12):
    cells = Y[:, :, layout.edges.rows, layout.edges.cols].astype(float)
    design, filled = np.c_[np.ones(len(X)), X], np.nan_to_num(cells)
    sums = np.einsum("il,ihe,hk->lke", design, filled, layout.phi)
    np.testing.assert_allclose(statistics.sums, sums, atol=100 * rtol)
    exposure = np.einsum("il,ihe->lhe", design, ~np.isnan(cells))
    np.testing.assert_allclose(statistics.exposure, exposure, atol=1e-12)
    constants = filled**2 / 2 if layout.family.name == "gaussian" else gammaln(filled + 1)
    assert statistics.constant == pytest.approx(constants.sum(), rel=rtol)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("missing", [False, True])
def test_statistics_are_the_sums_over_observed_cells(family, directed, missing):
    X, Y, layout = small(family, directed)
    Y = with_holes(Y) if missing else Y
    statistics, _, cohort = read_networks(Y, layout, X, keep_subjects=True)
    assert_sums_the_cells(statistics, X, Y, layout)
    group = np.array([9, 1, 4, 3])
    restored = Cohort.unpack(*cohort.pack())
    assert_sums_the_cells(restored.statistics(X[group], group), X[group], Y[group], layout, rtol=1e-6)


@pytest.mark.parametrize("members", [[3], range(6), range(6, 12), range(1, 10)])
def test_both_parts_of_a_split_have_their_own_sums(members):
    X, Y, layout = small("poisson")
    Y, second = with_holes(Y), np.isin(range(12), members)
    everyone, _, cohort = read_networks(Y, layout, X, keep_subjects=True)
    for statistics, own in zip(cohort.split(everyone, second), (~second, second), strict=True):
        assert_sums_the_cells(statistics, X[own], Y[own], layout, rtol=1e-6)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.int64, np.float16, np.float64])
def test_every_numeric_type_reads_the_same(dtype):
    X, Y, layout = small()
    assert_sums_the_cells(
        read_networks(np.asfortranarray(Y.astype(dtype)), layout, X).statistics, X, Y, layout
    )


@pytest.mark.parametrize("n_subjects", [4, 16, 33, 75])
@pytest.mark.parametrize("n_times", [1, 8, 64, 65, 150])
@pytest.mark.parametrize("directed", [False, True])
def test_binary_networks_of_any_number_and_length(n_subjects, n_times, directed):
    drawn = simulate(n_subjects, 6, n_times, n_basis=1, n_covariates=2, directed=directed)
    layout = Layout.of(drawn.Y, directed=directed)
    for statistics in (
        read_networks(drawn.Y, layout, drawn.X).statistics,
        read_networks(drawn.Y, layout, drawn.X, keep_subjects=True)[0],
    ):
        assert_sums_the_cells(statistics, drawn.X, drawn.Y, layout)


@pytest.mark.parametrize("keep_subjects", [False, True])
@pytest.mark.parametrize("n_times", [1, 8, 19, 64])
@pytest.mark.parametrize("kind", ["binary", "odd diagonal", "holes", "counts"])
def test_the_pass_gives_each_subjects_mean_over_time(kind, n_times, keep_subjects):
    family = "poisson" if kind == "counts" else "bernoulli"
    drawn = simulate(75, 6, n_times, family=family)
    Y = with_holes(drawn.Y) if kind == "holes" else drawn.Y
    Y[45, -1, 2, 2] = 255 * (kind == "odd diagonal")
    layout = Layout.of(Y, family=family, basis_intercept=False)
    means = read_networks(Y, layout, drawn.X, keep_subjects=keep_subjects).means
    cells = np.ma.masked_invalid(layout.edges.from_matrix(Y).astype(float))
    np.testing.assert_array_equal(means.counts, cells.count(axis=1))
    np.testing.assert_allclose(means.means, cells.mean(axis=1).filled(0), rtol=1e-6)


def test_a_late_subject_of_a_large_binary_cohort_is_checked_and_counted_once():
    drawn = simulate(75, 6, 9, n_basis=4)
    X, Y, layout = drawn.X, drawn.Y.copy(), Layout.of(drawn.Y, n_basis=4)
    Y[45, 7, 2, 2] = 255
    assert_sums_the_cells(read_networks(Y, layout, X).statistics, X, drawn.Y, layout)
    for value, cause in ((1 - Y[45, 8, 1, 4], "not symmetric"), (2, "but bernoulli")):
        Y = drawn.Y.copy()
        Y[45, 8, 1, 4] = value
        with pytest.raises(InputError, match=rf"subject 45, time 8, edge \(1, 4\).*{cause}"):
            read_networks(Y, layout, X)


def test_masked_and_zarr_arrays_read_like_nan():
    X, Y, layout = small()
    holed = with_holes(Y)
    for source in (np.ma.array(Y, mask=np.isnan(holed)), zarr.array(holed, chunks=(5, 19, 7, 7))):
        assert_sums_the_cells(read_networks(source, layout, X).statistics, X, holed, layout)


@pytest.mark.parametrize(
    ("dtype", "diagonal"), [(np.uint8, 1), (np.uint8, 255), (float, np.nan), (float, np.inf)]
)
def test_the_diagonal_is_ignored(dtype, diagonal):
    X, Y, layout = small()
    marked = Y.astype(dtype)
    marked[:, :, range(7), range(7)] = diagonal
    assert_sums_the_cells(read_networks(marked, layout, X).statistics, X, Y, layout)


def test_a_range_of_edges_is_a_slice_of_the_whole():
    _, Y, layout = small()
    part = read_cohort(Y, layout, edge_range=slice(4, 15))
    np.testing.assert_array_equal(part.projections, read_cohort(Y, layout).projections[:, :, 4:15])


@pytest.mark.parametrize(
    ("family", "dtype", "value"),
    [
        ("bernoulli", np.uint8, 2),
        ("bernoulli", float, 0.5),
        ("bernoulli", float, np.inf),
        ("bernoulli", np.int8, -1),
        ("poisson", float, 1.5),
        ("poisson", int, -2),
        ("gaussian", float, -np.inf),
    ],
)
def test_a_value_outside_the_family_is_named(family, dtype, value):
    X, Y, layout = small(family)
    Y = Y.astype(dtype)
    Y[8, 17, 2, 5] = Y[8, 17, 5, 2] = value
    with pytest.raises(InputError, match=rf"subject 8, time 17, edge \(2, 5\), but {family}"):
        read_networks(Y, layout, X)


@pytest.mark.parametrize("dtype", [np.uint8, float])
def test_one_asymmetric_cell_is_named(dtype):
    X, Y, layout = small()
    Y = Y.astype(dtype)
    Y[3, 11, 6, 1] = 1 - Y[3, 11, 1, 6]
    with pytest.raises(InputError, match=r"subject 3, time 11, edge \(1, 6\).*not symmetric"):
        read_networks(Y, layout, X)


def test_projections_on_finer_splines_give_those_on_the_coarse_ones():
    _, Y, coarse = small("gaussian")
    Y = with_holes(Y)
    fine, other = (read_cohort(Y, Layout.of(Y, family="gaussian", n_basis=size)) for size in (7, 6))
    derived, read = fine.on_splines(coarse, slice(3, 9)), read_cohort(Y, coarse, edge_range=slice(3, 9))
    assert (fine.spans(coarse), other.spans(coarse)) == (True, False)
    np.testing.assert_allclose(derived.projections, read.projections, atol=1e-4)
    np.testing.assert_array_equal(derived.missing.bits, read.missing.bits)
