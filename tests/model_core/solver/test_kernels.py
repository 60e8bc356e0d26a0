import numpy as np
import pytest
from scipy.special import expit

from model_core.data.edges import Edges
from model_core.families import get_family
from model_core.solver.baseline.cp import CpSpace, Curvature
from model_core.solver.baseline.growth import best_component
from model_core.solver.baseline.loss import Derivatives
from model_core.solver.cumulants import moments
from model_core.solver.rows import RowLadder, gauss_rule
from model_core.solver.small_linalg import invert_stack

BERNOULLI, POISSON = get_family("bernoulli"), get_family("poisson")


def test_the_logistic_kernel_agrees_with_the_library():
    eta = np.r_[np.linspace(-60, 60, 2001), 1e4, -1e4]
    weights = np.linspace(0.5, 2, len(eta))
    _, mean, variance = moments(BERNOULLI, eta, weights)
    np.testing.assert_allclose(mean, weights * expit(eta), rtol=1e-13, atol=1e-40)
    np.testing.assert_allclose(variance, weights * expit(eta) * expit(-eta), rtol=1e-13, atol=1e-40)
    cumulants = [moments(BERNOULLI, eta[[i]], weights[[i]])[0] for i in range(len(eta))]
    np.testing.assert_allclose(cumulants, weights * np.logaddexp(0, eta), rtol=1e-12, atol=1e-40)


def test_the_exponential_agrees_with_the_library_and_never_overflows():
    eta = np.linspace(-90, 90, 1001)
    np.testing.assert_allclose(moments(POISSON, eta, np.ones_like(eta))[1], np.exp(eta), rtol=1e-13)
    assert np.isfinite(moments(POISSON, np.array([1e6]), np.ones(1))[0])


def test_a_gauss_rule_sums_polynomials_exactly():
    random = np.random.default_rng(0)
    points, counts = random.gamma(2, size=200), random.integers(1, 4, 200).astype(float)
    nodes, weights = gauss_rule(points, counts, 6)
    for power in range(12):
        assert weights @ nodes**power == pytest.approx(counts @ points**power, rel=1e-9)


@pytest.mark.parametrize(("family", "mean"), [(BERNOULLI, expit), (POISSON, np.exp)])
@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_each_rule_matches_the_exact_sum_within_its_reach(family, mean, distribution):
    random = np.random.default_rng(1)
    design = np.c_[np.ones(600), random.integers(0, 2, 600), getattr(random, distribution)(size=600)]
    *rules, exact = RowLadder(design, family, n_times=1)
    assert len(rules) == 2
    assert exact.reach == np.inf
    for rule in rules:
        assert len(rule.values) < 100
        for slope in (rule.reach, -rule.reach / 3):
            coefficients = np.array([0.3 - slope * design[:, 2].mean(), -0.7, slope])
            ruled = rule.weights[:, 0] @ mean(rule.values @ coefficients)
            assert ruled == pytest.approx(mean(design @ coefficients).sum(), rel=2e-6)


def test_a_stack_is_inverted():
    roots = np.random.default_rng(2).normal(size=(9, 5, 8))
    matrices = roots @ roots.swapaxes(1, 2)
    stack = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    invert_stack(stack)
    np.testing.assert_allclose(stack.transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-10)


@pytest.mark.parametrize("directed", [False, True])
def test_factor_derivatives_agree_with_finite_differences(directed):
    random, space = np.random.default_rng(3), CpSpace(Edges(6, directed), 4)
    point, step = random.normal(size=(2, 3, space.origin().shape[1]))
    roots = random.normal(size=(space.edges.count, 4, 4))
    blocks, pull = roots @ roots.swapaxes(1, 2), random.normal(size=(4, space.edges.count))

    def objective(at):
        tubes = space.tubes(at)
        return np.einsum("ke,ekm,me", tubes, blocks, tubes) / 2 + np.sum(pull * tubes) + 0.3 * space.ridge(at)

    def curvature(at):
        gradient = np.ascontiguousarray(np.einsum("ekm,me->ke", blocks, space.tubes(at)) + pull)
        return Curvature(space, at, gradient, np.ascontiguousarray(blocks[:, *np.tril_indices(4)].T), 0.3)

    ahead, behind, here = point + 1e-6 * step, point - 1e-6 * step, curvature(point)
    assert np.vdot(here.gradient, step) == pytest.approx((objective(ahead) - objective(behind)) / 2e-6)
    difference = (curvature(ahead).gradient - curvature(behind).gradient) / 2e-6
    np.testing.assert_allclose(here.times(step), difference, atol=1e-6 * np.abs(difference).max())


@pytest.mark.parametrize("half", [1, 3, 10])
def test_a_component_is_found_where_the_largest_eigenvalues_differ_only_in_sign(half):
    edges = Edges(2 * half, directed=False)
    between = edges.from_matrix(np.kron([[0.0, 1.0], [1.0, 0.0]], np.ones((half, half))))
    space, gradient = CpSpace(edges, 1), -between[None]
    tubes = space.tubes(best_component(space, Derivatives(0.0, gradient, np.ones_like(gradient))))
    # Either eigenvector gives a constant size on every edge, and so the mean gradient as its length.
    np.testing.assert_allclose(np.abs(tubes), between.mean())
