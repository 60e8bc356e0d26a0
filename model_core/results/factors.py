"""The CP form of the baseline."""

from dataclasses import dataclass

from model_core.arrays import Floats
from model_core.data.edges import Edges


@dataclass(frozen=True, eq=False)
class Factors:
    """baseline[j, j', k] = sum over r of weights[r] sources[j, r] targets[j', r] time[k, r].

    Columns have unit length and weights decrease. For undirected networks `targets` equals `sources`.
    """

    weights: Floats
    sources: Floats
    targets: Floats
    time: Floats

    @property
    def rank(self) -> int:
        return len(self.weights)

    def tubes(self, edges: Edges) -> Floats:
        """(E, K)."""
        return (self.sources[edges.rows] * self.targets[edges.cols]) @ (self.time * self.weights).T
