"""The extended BIC, in the reading that docs/method.md gives."""

import math

from model_core.data.statistics import Statistics


class Ebic:
    """Losses are those of Y / `unit`. A `static` baseline has no time factors to pay for.

    A term pays for a tube in each of its columns. Adjusted terms are in every candidate, and are free.
    """

    def __init__(
        self, statistics: Statistics, unit: float = 1.0, *, static: bool = False, inflation: float = 1.0
    ) -> None:
        layout = statistics.layout
        self._cells, self._unit, self._constant = statistics.n_cells, unit, statistics.constant / unit**2
        self._free_dispersion, edges, size = layout.family.free_dispersion, layout.edges, layout.basis.size
        pairs = edges.n_nodes**2 / edges.copies
        observations = pairs * statistics.n_subjects * len(layout.times)
        price = math.log(observations) + math.log(pairs * size * (statistics.n_covariates + 1))
        price *= inflation
        self.tube_price: float = price * size
        self.rank_price: float = price * ((1 + edges.directed) * edges.n_nodes + (0 if static else size))

    def __call__(self, loss: float, rank: int, n_selected: int) -> float:
        return 2 * self.nll(loss) + rank * self.rank_price + n_selected * self.tube_price

    def nll(self, loss: float) -> float:
        """The negative log-likelihood in the data's own units, with a Gaussian variance profiled out."""
        if not self._free_dispersion:
            return loss
        return 0.5 * self._cells * (math.log(2 * math.pi * self.dispersion(loss) * self._unit**2) + 1)

    def dispersion(self, loss: float) -> float:
        """In the units of the loss. The floor is where rounding hides the residual of a perfect fit."""
        if not self._free_dispersion:
            return 1.0
        return max(2 * loss, 1e-10 * (self._constant or 1.0)) / self._cells
