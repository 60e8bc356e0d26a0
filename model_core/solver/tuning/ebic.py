"""The extended BIC, in the reading that docs/method.md gives."""

import math

from model_core.solver.problem import Problem


class Ebic:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._cells = problem, problem.statistics.n_cells
        edges, size = problem.edges, problem.size
        pairs = edges.n_nodes**2 / edges.copies
        observations = pairs * problem.statistics.n_subjects * problem.n_times
        parameter_price: float = math.log(observations) + math.log(pairs * size * (problem.n_covariates + 1))
        self.tube_price: float = parameter_price * size
        self.rank_price: float = parameter_price * ((2 if edges.directed else 1) * edges.n_nodes + size)

    def __call__(self, loss: float, rank: int, n_selected: int) -> float:
        return 2 * self.nll(loss) + rank * self.rank_price + n_selected * self.tube_price

    def nll(self, loss: float) -> float:
        """The negative log-likelihood in the data's own units, with a Gaussian variance profiled out."""
        if not self._problem.family.free_dispersion:
            return loss
        return 0.5 * self._cells * (math.log(2 * math.pi * self.dispersion(loss) * self._problem.unit**2) + 1)

    def dispersion(self, loss: float) -> float:
        """In the solver's units. The floor is where rounding hides the residual of a perfect fit."""
        if not self._problem.family.free_dispersion:
            return 1.0
        return max(2 * loss, 1e-10 * self._problem.constant, 1e-10) / self._cells
