"""Each subject's mean over time on each edge: the data of every analysis whose unit is the subject."""

from dataclasses import dataclass

import numpy as np

from model_core.arrays import Array, Networks
from model_core.data.layout import Layout, read_blocks


@dataclass(frozen=True, eq=False)
class SubjectMeans:
    """`means` (N, E) is float32, and 0 where `counts`, the number of observed times, is 0.

    `counts` (N, E) may be a read-only broadcast view.
    """

    means: Array
    counts: Array


def read_subject_means(Y: Networks, layout: Layout) -> SubjectMeans:
    shape = Y.shape[0], layout.edges.count
    means, counts = np.empty(shape, dtype=np.float32), np.empty(shape, dtype=np.int32)
    for start, block in read_blocks(Y):
        values, subjects = layout.edges.from_matrix(block), slice(start, start + len(block))
        counts[subjects] = (values == values).sum(axis=1)
        means[subjects] = np.nansum(values, axis=1, dtype=float) / np.maximum(counts[subjects], 1)
    return SubjectMeans(means, counts)
