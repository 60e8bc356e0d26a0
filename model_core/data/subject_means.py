"""Each subject's mean over time on each edge: the data of every analysis whose unit is the subject."""

from dataclasses import dataclass

from model_core.arrays import Array


@dataclass(frozen=True, eq=False)
class SubjectMeans:
    """`means` (N, E) is float32, and 0 where `counts`, the number of observed times, is 0.

    `counts` (N, E) may be a read-only broadcast view.
    """

    means: Array
    counts: Array
