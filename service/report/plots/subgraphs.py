"""Each subgraph's observed distance against its permutation distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from model_core.arrays import Floats
from service.report.plots.style import INK, MUTED, POSITIVE, WASH, WIDTH, shorten
from service.report.wording import p_value

_MOST_DOTS = 200
_GOLDEN = 0.618  # spreads the dots evenly without a random generator


class Distances(NamedTuple):
    name: str
    observed: float
    permuted: Floats
    p: float


def draw_subgraphs(figure: Figure, unit: str, rows: Sequence[Distances]) -> None:
    figure.set_size_inches(WIDTH, 1.3 + 0.42 * len(rows))
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    for index, row in enumerate(rows):
        dots = row.permuted[:_MOST_DOTS]
        heights = index + 0.5 * (np.arange(len(dots)) * _GOLDEN % 1 - 0.5)
        (cloud,) = axes.plot(dots, heights, "o", color=MUTED, markersize=2.6, markeredgewidth=0, alpha=0.4)
        axes.plot(np.percentile(row.permuted, [2.5, 97.5]), [index, index], color=INK, linewidth=1.1)
        (mean,) = axes.plot(row.permuted.mean(), index, "o-", color=INK, markersize=5, linewidth=1.1)
        (seen,) = axes.plot(row.observed, index, "^", color=POSITIVE, markersize=9, markeredgecolor="white")
        axes.text(
            1.01,
            index,
            f"p = {p_value(row.p)}",
            transform=axes.get_yaxis_transform(),
            va="center",
            fontsize=9,
        )
        if index % 2 == 0:
            axes.axhspan(index - 0.5, index + 0.5, color=WASH, zorder=0, linewidth=0)
    axes.set_yticks(range(len(rows)), [shorten(row.name, 40) for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=unit)
    axes.tick_params(axis="y", length=0, labelsize=9, labelcolor=INK)
    axes.spines["left"].set_visible(False)
    names = ["Observed", "Permuted labels", "Their mean and central 95%"]
    figure.legend([seen, cloud, mean], names, loc="outside upper center", ncols=3)
