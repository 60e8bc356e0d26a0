"""Panels of matrices: their shared scale, and their place in inches, so that they stay square."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from model_core.arrays import Floats

# Effects have long tails: where an edge is always absent, they are as large as the prior lets them be.
EFFECT_PERCENTILE = 97


class Panel(NamedTuple):
    """A node-by-node matrix under a title. NaN is drawn as nothing."""

    title: str
    matrix: Floats


def robust_reach(matrices: Iterable[Floats], percentile: float = 99.5) -> float:
    """The end of a scale, which a few extremes may pass so that they do not wash out the rest."""
    sizes = np.concatenate([np.abs(matrix[np.isfinite(matrix) & (matrix != 0)]) for matrix in matrices])
    return float(np.percentile(sizes, percentile, method="higher")) if sizes.size else 1.0


def place(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes at a distance from the top left corner."""
    across, down = figure.get_size_inches()
    return figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
