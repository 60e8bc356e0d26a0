"""Panels of matrices: their shared scale, and their place in inches, so that they stay square."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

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


def label_rows(axes: Axes, heights: Iterable[float], names: Iterable[str], size: float) -> None:
    """Names along the left. As plain text they take a third of the time that ticks do."""
    shift = offset_copy(axes.get_yaxis_transform(), axes.get_figure(root=True), x=-3, units="points")
    for height, name in zip(heights, names, strict=True):
        axes.text(0, height, name, transform=shift, ha="right", va="center_baseline", fontsize=size)


def label_columns(
    axes: Axes, places: Iterable[float], names: Iterable[str], size: float, upright: bool = True
) -> None:
    shift = offset_copy(axes.get_xaxis_transform(), axes.get_figure(root=True), y=-3, units="points")
    for at, name in zip(places, names, strict=True):
        axes.text(at, 0, name, transform=shift, ha="center", va="top", fontsize=size, rotation=90 * upright)
