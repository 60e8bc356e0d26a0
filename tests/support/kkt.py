"""The penalised objective and its optimality conditions, from the raw cells and with no solver code."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

CUMULANT = {
    "bernoulli": lambda eta: np.logaddexp(0, eta),
    "gaussian": lambda eta: eta**2 / 2,
    "poisson": np.exp,
}
MEAN = {"bernoulli": expit, "gaussian": lambda eta: eta, "poisson": np.exp}
VARIANCE = {"bernoulli": lambda eta: expit(eta) * expit(-eta), "gaussian": np.ones_like, "poisson": np.exp}


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


@dataclass(frozen=True)
class Violations:
    """The largest departure from each condition, in units of the penalty on one edge."""

    selected: float
    unselected: float
    baseline: float

    @property
    def worst(self):
        return max(self.selected, self.unselected, self.baseline)


class Problem:
    """NLL / N + penalty * the sum of tube norms over both triangles.

    X is (N, p) on the scale of the slopes, Y is (N, T, n, n) with NaN for missing cells, and basis is (T, K).
    A baseline is (n, n, K) and slopes are (p, n, n, K).
    """

    def __init__(self, X, Y, basis, penalty, family="bernoulli", directed=False):
        self.X, self.basis, self.family, self.directed = X, basis, family, directed
        self.n_nodes = Y.shape[-1]
        pairs = ~np.eye(self.n_nodes, dtype=bool)
        self.rows, self.cols = np.nonzero(pairs if directed else np.triu(pairs))
        cells = Y[:, :, self.rows, self.cols].astype(float)
        self.observed = ~np.isnan(cells)
        self.cells = np.where(self.observed, cells, 0.0)
        self.edge_penalty = penalty if directed else 2 * penalty

    def on_edges(self, tensor):
        return tensor[..., self.rows, self.cols, :]

    def on_nodes(self, tubes):
        """The inverse of `on_edges`."""
        tensor = np.zeros((*tubes.shape[:-2], self.n_nodes, self.n_nodes, tubes.shape[-1]))
        tensor[..., self.rows, self.cols, :] = tubes
        return tensor if self.directed else tensor + tensor.swapaxes(-2, -3)

    def linear_predictor(self, baseline, slopes):
        """(N, T, E)."""
        effects = self.basis @ self.on_edges(slopes).swapaxes(1, 2)
        return self.basis @ self.on_edges(baseline).T + np.tensordot(self.X, effects, axes=1)

    def loss(self, baseline, slopes):
        eta = self.linear_predictor(baseline, slopes)
        terms = CUMULANT[self.family](eta) - self.cells * eta
        if self.family == "gaussian":
            terms += self.cells**2 / 2
        return terms[self.observed].sum() / len(self.X)

    def objective(self, baseline, slopes):
        norms = np.linalg.norm(self.on_edges(slopes), axis=-1)
        return self.loss(baseline, slopes) + self.edge_penalty * norms.sum()

    def gradients(self, baseline, slopes):
        """Of the loss in the baseline tubes (E, K) and in the slope tubes (p, E, K)."""
        eta = self.linear_predictor(baseline, slopes)
        residuals = self.observed * (MEAN[self.family](eta) - self.cells) / len(self.X)
        by_covariate = np.tensordot(self.X.T, residuals, axes=1)
        return residuals.sum(axis=0).T @ self.basis, by_covariate.swapaxes(1, 2) @ self.basis

    def violations(self, factors, slopes):
        """`factors` are the weights (R,) and the row (n, R), column (n, R) and time (K, R) factors."""
        baseline_gradient, gradient = self.gradients(compose(*factors), slopes)
        tubes = self.on_edges(slopes)
        norms = np.linalg.norm(tubes, axis=-1)
        active = norms > 0
        stationarity = gradient[active] + self.edge_penalty * tubes[active] / norms[active][:, None]
        excess = np.linalg.norm(gradient[~active], axis=-1) - self.edge_penalty
        return Violations(
            selected=np.linalg.norm(stationarity, axis=-1).max(initial=0) / self.edge_penalty,
            unselected=excess.max(initial=0) / self.edge_penalty,
            baseline=self._factor_gradient(baseline_gradient, *factors[1:]) / self.edge_penalty,
        )

    def _factor_gradient(self, tube_gradient, *factors):
        """The largest gradient in one factor, with the other two of unit length."""
        rows, cols, times = (factor / np.linalg.norm(factor, axis=0) for factor in factors)
        gradient = self.on_nodes(tube_gradient)
        parts = (
            np.einsum("abk,br,kr->ar", gradient, cols, times),
            np.einsum("abk,ar,kr->br", gradient, rows, times),
            np.einsum("abk,ar,br->kr", gradient, rows, cols),
        )
        return max(np.linalg.norm(part, axis=0).max() for part in parts)


def compose(weights, rows, cols, times):
    """The (n, n, K) tensor of a CP decomposition."""
    return np.einsum("r,ar,br,kr->abk", weights, rows, cols, times)
