import numpy as np
import pytest
from scipy.signal import windows

from model_core import InputError, sliding_networks

SERIES = (
    np.random.default_rng(0).normal(size=(2, 53, 12)) @ np.random.default_rng(1).normal(size=(12, 12)) + 1e4
)
OFF_DIAGONAL = ~np.eye(12, dtype=bool)


def correlations(series, *arguments, **keywords):
    return np.tanh(sliding_networks(series, *arguments, threshold=None, **keywords))


def test_pearson_agrees_with_corrcoef():
    expected = (
        np.array([[np.corrcoef(one[at : at + 20].T) for at in range(3, 34, 5)] for one in SERIES])
        * OFF_DIAGONAL
    )
    np.testing.assert_allclose(correlations(SERIES, 20, 5, drop_first=3), expected, atol=1e-6)
    assert np.array_equal(sliding_networks(SERIES, 20, 5, drop_first=3), expected > 0.5)


@pytest.mark.parametrize(
    ("taper", "weights"), [("hamming", windows.hamming(20)), ("gaussian", windows.gaussian(20, 5))]
)
def test_tapers_agree_with_weighted_covariance(taper, weights):
    covariance = np.cov(SERIES[0, 5:25].T, aweights=weights)
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(
        correlations(SERIES[0], 20, 5, taper=taper)[1], expected * OFF_DIAGONAL, atol=1e-6
    )


@pytest.mark.parametrize("window", [8, 53])
def test_partial_correlation_agrees_with_nilearn(window):
    from nilearn.connectome import ConnectivityMeasure

    block = SERIES[0, :window]
    scores = (block - block.mean(axis=0)) / block.std(axis=0)
    (expected,) = ConnectivityMeasure(kind="partial correlation").fit_transform([scores])
    np.testing.assert_allclose(
        correlations(block, None, correlation="partial")[0], expected * OFF_DIAGONAL, atol=1e-6
    )


@pytest.mark.parametrize("correlation", ["pearson", "partial"])
def test_censored_volumes_and_unusable_regions_are_as_if_never_there(correlation):
    series, keep = SERIES[0].copy(), np.arange(53) % 4 > 0
    series[keep, 0], series[7, 1], series[~keep, 2] = 0.1, np.nan, np.nan
    (network,) = correlations(series, None, keep=keep, correlation=correlation)
    np.testing.assert_allclose(
        network[2:, 2:], correlations(series[keep, 2:], None, correlation=correlation)[0], atol=1e-6
    )
    assert np.isnan(network[:2, 2:]).all()


def test_too_few_volumes_make_the_window_missing():
    keep = np.arange(53) >= 11
    assert np.isnan(sliding_networks(SERIES[0], 20, 1, keep=keep)[:3, 0, 1]).tolist() == [True, False, False]
    assert np.isnan(sliding_networks(SERIES[0], 20, 1, keep=keep, min_volumes=11)[:3, 0, 1]).tolist() == [
        True,
        True,
        False,
    ]


def test_a_fixed_density_keeps_the_strongest_observed_edges():
    series = SERIES[0].copy()
    series[:, 0] = 0
    networks, weights = sliding_networks(series, 20, density=0.2), correlations(series, 20)
    for network, weight in zip(networks, weights, strict=True):
        assert np.nansum(network) == 2 * 11
        assert weight[network == 1].min() > weight[(network == 0) & OFF_DIAGONAL].max()


def test_identical_regions_have_a_finite_fisher_z():
    assert 5 < sliding_networks(SERIES[0][:, [0, 0]], None, threshold=None)[0, 0, 1] < np.inf


@pytest.mark.parametrize(
    "settings",
    [
        {"window": 54},
        {"step": 0},
        {"taper": "box"},
        {"density": 2},
        {"threshold": 50},
        {"keep": [1]},
        {"min_volumes": 31},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        sliding_networks(SERIES, **settings)
