"""The paper's Algorithm 1 as printed, for undirected networks: slow, since every step visits every cell."""

from dataclasses import dataclass

import numpy as np

from tests.support.kkt import MEAN, VARIANCE, compose


@dataclass
class Estimate:
    weights: np.ndarray  # (R,)
    nodes: np.ndarray  # (n, R)
    times: np.ndarray  # (K, R)
    slopes: np.ndarray  # (p, n, n, K)

    @property
    def factors(self):
        return self.weights, self.nodes, self.nodes, self.times

    @property
    def baseline(self):
        return compose(*self.factors)


def algorithm1(problem, rank, tolerance=1e-9, target=-np.inf, max_sweeps=2000):
    """Minimise a `kkt.Problem` until a sweep gains less than `tolerance` of it, or `target` is reached."""
    tubes = problem.on_nodes(_edgewise_splines(problem))
    estimate = Estimate(*_symmetric_cp(tubes[0], rank), slopes=tubes[1:])
    previous = np.inf
    for _ in range(max_sweeps):
        for component in range(rank):
            _newton(problem, estimate, estimate.nodes[:, component], _node_jacobian, component)
            _newton(problem, estimate, estimate.times[:, component], _time_jacobian, component)
        _normalize(estimate)
        estimate.slopes = _fista(problem, estimate.baseline, estimate.slopes)
        objective = problem.objective(estimate.baseline, estimate.slopes)
        if objective <= target or previous - objective < tolerance * abs(objective):
            return estimate
        previous = objective
    raise RuntimeError(f"Algorithm 1 did not converge in {max_sweeps} sweeps")


def _edgewise_splines(problem):
    """Step 1, DEdgeReg: (p + 1, E, K) tubes. A faint ridge keeps a separated edge finite."""
    covariates = np.column_stack([np.ones(len(problem.X)), problem.X])
    design = np.kron(covariates, problem.basis)
    ridge = 1e-2 * np.eye(design.shape[1])
    tubes = []
    for edge in range(len(problem.rows)):
        observed = problem.observed[:, :, edge].ravel()
        rows, response = design[observed], problem.cells[:, :, edge].ravel()[observed]
        coefficients = np.zeros(design.shape[1])
        for _ in range(50):
            eta = rows @ coefficients
            gradient = rows.T @ (MEAN[problem.family](eta) - response) + ridge @ coefficients
            step = np.linalg.solve((rows.T * VARIANCE[problem.family](eta)) @ rows + ridge, gradient)
            coefficients -= step / max(1.0, np.abs(step).max() / 2)
            if np.abs(step).max() < 1e-6:
                break
        tubes.append(coefficients.reshape(covariates.shape[1], -1))
    return np.stack(tubes, axis=1)


def _symmetric_cp(tensor, rank):
    """Step 1, continued: alternating least squares, filling the unknown diagonal from the fit."""
    tensor, diagonal = tensor.copy(), np.arange(len(tensor))
    nodes = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)[0][:, :rank]
    for _ in range(200):
        gram = nodes.T @ nodes
        times = np.einsum("abk,ar,br->kr", tensor, nodes, nodes) @ np.linalg.pinv(gram**2)
        tensor[diagonal, diagonal] = nodes**2 @ times.T
        update = np.einsum("abk,br,kr->ar", tensor, nodes, times) @ np.linalg.pinv(gram * (times.T @ times))
        nodes = nodes + update
        nodes /= np.linalg.norm(nodes, axis=0)
    weights = np.linalg.norm(times, axis=0)
    return weights, nodes, times / weights


def _node_jacobian(problem, estimate, component):
    """(E, K, n): how the baseline tubes move with one node factor."""
    nodes, identity = estimate.nodes[:, component], np.eye(problem.n_nodes)
    pairs = (
        identity[problem.rows] * nodes[problem.cols, None]
        + identity[problem.cols] * nodes[problem.rows, None]
    )
    return estimate.weights[component] * pairs[:, None, :] * estimate.times[None, :, component, None]


def _time_jacobian(problem, estimate, component):
    """(E, K, K): how the baseline tubes move with one time factor."""
    nodes = estimate.nodes[:, component]
    loadings = estimate.weights[component] * nodes[problem.rows] * nodes[problem.cols]
    return loadings[:, None, None] * np.eye(len(estimate.times))


def _newton(problem, estimate, factor, jacobian_of, component):
    """Step 2: minimise the loss in one factor, a view into `estimate`, by Fisher scoring."""
    loss = problem.loss(estimate.baseline, estimate.slopes)
    for _ in range(50):
        jacobian = jacobian_of(problem, estimate, component)
        gradient = np.einsum("ek,ekm->m", problem.gradients(estimate.baseline, estimate.slopes)[0], jacobian)
        weights = _cell_weights(problem, estimate.baseline, estimate.slopes).mean(axis=0)
        curves = (problem.basis @ jacobian).reshape(-1, len(factor))
        step = np.linalg.solve((curves.T * weights.T.ravel()) @ curves, gradient)
        if gradient @ step < 1e-12 * abs(loss):
            return
        start, previous = factor.copy(), loss
        for halvings in range(30):
            factor[:] = start - step / 2**halvings
            loss = problem.loss(estimate.baseline, estimate.slopes)
            if loss <= previous:
                break


def _normalize(estimate):
    """Step 3."""
    node_norms, time_norms = np.linalg.norm(estimate.nodes, axis=0), np.linalg.norm(estimate.times, axis=0)
    estimate.weights = estimate.weights * node_norms**2 * time_norms
    estimate.nodes /= node_norms
    estimate.times /= time_norms


def _fista(problem, baseline, slopes):
    """Steps 4 to 6."""
    step = 1 / _lipschitz(problem, baseline, slopes)
    current = ahead = problem.on_edges(slopes)
    momentum = 1.0
    for _ in range(10_000):
        moved = ahead - step * problem.gradients(baseline, problem.on_nodes(ahead))[1]
        norms = np.maximum(np.linalg.norm(moved, axis=-1, keepdims=True), 1e-300)
        shrunk = moved * np.maximum(1 - step * problem.edge_penalty / norms, 0)
        if np.abs(shrunk - ahead).max() < 1e-6:
            break
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        ahead = shrunk + (momentum - 1) / following * (shrunk - current)
        current, momentum = shrunk, following
    return problem.on_nodes(shrunk)


def _lipschitz(problem, baseline, slopes):
    """A bound on the curvature in the slopes. Poisson's has none, so its current value stands in."""
    variance = 0.25 if problem.family == "bernoulli" else _cell_weights(problem, baseline, slopes).max()
    return (
        variance * np.linalg.norm(problem.X, 2) ** 2 * np.linalg.norm(problem.basis, 2) ** 2 / len(problem.X)
    )


def _cell_weights(problem, baseline, slopes):
    return problem.observed * VARIANCE[problem.family](problem.linear_predictor(baseline, slopes))
