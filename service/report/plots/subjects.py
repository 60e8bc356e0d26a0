"""New subjects' scores: how their centiles are spread, and each one's deviation against its loss."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from model_core.arrays import Booleans, Floats
from service.report.plots.frames import place
from service.report.plots.style import INK, POSITIVE, SERIES, WIDTH

UNUSUAL_CENTILE = 95
_NUMBERED = 5


class Subjects(NamedTuple):
    """The most unusual come first."""

    loss: Floats
    deviation: Floats
    centile: Floats
    control: Booleans


def draw_subjects(figure: Figure, subjects: Subjects) -> None:
    figure.set_size_inches(WIDTH, 3.9)
    _draw_centiles(place(figure, 0.7, 0.45, 3.8, 2.9), subjects.centile)
    _draw_scores(place(figure, 5.5, 0.45, 3.9, 2.9), subjects)


def _draw_centiles(axes: Axes, centiles: Floats) -> None:
    width = 100 - UNUSUAL_CENTILE
    starts = np.arange(0, 100, width)
    counts = np.bincount(np.searchsorted(starts[1:], centiles), minlength=len(starts))
    colours = np.where(starts >= UNUSUAL_CENTILE, POSITIVE, SERIES[0])
    axes.bar(starts, counts, width, align="edge", color=colours, edgecolor="white")
    axes.axhline(len(centiles) / len(starts), color=INK, linewidth=1, linestyle="dashed", label="Expected")
    axes.set(xlabel="Centile of the deviation", ylabel="Subjects", xlim=(0, 100))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1))


def _draw_scores(axes: Axes, subjects: Subjects) -> None:
    loss, deviation, centile, control = subjects
    above = centile > UNUSUAL_CENTILE
    kinds: list[tuple[str, Booleans, dict[str, Any]]] = [
        ("Up to the 95th centile", ~above, {"color": SERIES[0], "markeredgewidth": 0, "alpha": 0.7}),
        ("Above it", above, {"color": POSITIVE, "markeredgewidth": 0}),
        ("Control", control, {"color": INK, "markerfacecolor": "none", "markeredgewidth": 0.9}),
    ]
    for label, members, style in kinds:
        if members.any():
            axes.plot(loss[members], deviation[members], "o", markersize=5.5, label=label, **style)
    for rank, point in enumerate(zip(loss[:_NUMBERED], deviation[:_NUMBERED], strict=True), start=1):
        axes.annotate(str(rank), point, (4, 2), textcoords="offset points", fontsize=8.5)
    axes.set(xlabel="Loss (lower is better)", ylabel="Deviation (about 1 is typical)")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, handletextpad=0.1, columnspacing=1)
