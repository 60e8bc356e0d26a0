"""Placement in inches, for figures whose panels must be square and aligned."""

from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from model_core.arrays import Floats


class Panel(NamedTuple):
    """A node-by-node matrix under a title. NaN is drawn as nothing."""

    title: str
    matrix: Floats


def place(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes at a distance from the top left corner."""
    across, down = figure.get_size_inches()
    return figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
