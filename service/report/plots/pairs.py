"""The tests of pairs of communities as a matrix, beside those of the leading nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from model_core.arrays import Floats
from service.report.plots.frames import Panel, label_columns, label_rows, place
from service.report.plots.matrices import Scale, draw_colour_bar
from service.report.plots.renderers import widest
from service.report.plots.style import DIVERGING, INK, MAGNITUDE, MUTED, WIDTH, shorten
from service.report.wording import p_value

_SIDE = 3.4  # inches
_MOST_NODES = 18
_MOST_NUMBERED = 8
_CELL = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
# Chance alone reaches this far, and must stay pale.
_LEAST_Z, _LEAST_SQUARE = 1.5, 3.0


class Scores(NamedTuple):
    """The mean squared z of each set of edges, their mean z if they have a sign, and the family-wise p."""

    names: Sequence[str]
    statistic: Floats
    direction: Floats | None
    p: Floats


def draw_pairs_and_nodes(figure: Figure, pairs: Scores, nodes: Scores, alpha: float, directed: bool) -> None:
    names = [shorten(name, 18) for name in pairs.names]
    size = min(8.5, 66 * _SIDE / len(names))
    margin = 0.15 + widest(names, size)
    upright = (margin - 0.1) * len(names) > _SIDE
    figure.set_size_inches(WIDTH, 0.4 + _SIDE + max(0.6, margin * upright + 0.1))
    axes = place(figure, margin + 0.05, 0.4, _SIDE, _SIDE)
    scale, shown = _draw_pairs(axes, pairs, alpha, directed)
    label_rows(axes, np.arange(len(names)) + 0.5, names, size)
    label_columns(axes, np.arange(len(names)) + 0.5, names, size, upright)
    bar = place(figure, margin + _SIDE + 0.2, 0.4 + _SIDE / 4, 0.12, _SIDE / 2)
    draw_colour_bar(figure, bar, scale, [Panel("", shown)], horizontal=False)
    _draw_nodes(place(figure, 7.3, 0.4, 2.1, _SIDE), nodes, alpha)


def _draw_pairs(axes: Axes, pairs: Scores, alpha: float, directed: bool) -> tuple[Scale, Floats]:
    count = len(pairs.names)
    # A community of one node has no edge within it.
    rows, columns = np.nonzero((pairs.statistic > 0) & (directed | np.tri(count, dtype=bool)))
    values = (pairs.statistic if pairs.direction is None else pairs.direction)[rows, columns]
    if pairs.direction is None:
        scale = Scale("Mean z²", MAGNITUDE, Normalize(1, values.max(initial=_LEAST_SQUARE)))
    else:
        reach = np.abs(values).max(initial=_LEAST_Z)
        scale = Scale("Mean z", DIVERGING, Normalize(-reach, reach))
    p, colours = pairs.p[rows, columns], scale.colours(scale.norm(values))
    cells = (
        np.column_stack([columns, rows])[:, None]
        + 0.5
        + np.where(p <= alpha, 0.94, 0.72)[:, None, None] * _CELL
    )
    outlines = (p <= alpha) * min(2.0, 20 / count)
    axes.add_collection(PolyCollection(list(cells), facecolors=colours, edgecolors=INK, linewidths=outlines))
    for (x, y), own, colour in (
        zip(cells.mean(axis=1), p, colours, strict=True) if count <= _MOST_NUMBERED else ()
    ):
        axes.text(
            x, y, "p = " * (count <= 3) + p_value(own), ha="center", va="center",
            fontsize=min(9, 50 / count), fontweight="bold" if own <= alpha else "normal",
            color="white" if colour[:3].mean() < 0.5 else INK,
        )  # fmt: skip
    axes.set(xlim=(0, count), ylim=(count, 0))
    axes.set_axis_off()
    axes.set_title(
        "Pairs of communities" + ", from row to column" * directed + " (p)" * (3 < count <= _MOST_NUMBERED),
        fontweight="bold",
    )
    return scale, values


def _draw_nodes(axes: Axes, nodes: Scores, alpha: float) -> None:
    leading = np.lexsort((-nodes.statistic, nodes.p))[:_MOST_NODES]
    heights, fills = np.arange(len(leading)), np.where(nodes.p[leading] <= alpha, INK, "white")
    axes.axvline(1, color=MUTED, linewidth=0.7, linestyle="dashed")
    axes.hlines(heights, 1, nodes.statistic[leading], colors=MUTED, linewidths=0.9)
    axes.scatter(nodes.statistic[leading], heights, 24, fills, edgecolors=INK, linewidths=0.9, zorder=3)
    axes.set(ylim=(len(leading) - 0.4, -0.6), xlabel="Mean z² (1 by chance)")
    axes.locator_params(axis="x", nbins=4)
    axes.yaxis.set_visible(False)
    axes.spines["left"].set_visible(False)
    label_rows(axes, heights, [shorten(nodes.names[node], 24) for node in leading], 8.5)
    axes.set_title("Nodes", fontweight="bold")
