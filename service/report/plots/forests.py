"""Estimates with their intervals, a row for each."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from model_core.arrays import Booleans, Floats
from service.report.plots.frames import label_rows, place
from service.report.plots.renderers import widest
from service.report.plots.style import MUTED, NEGATIVE, POSITIVE, WIDTH, tick_label

_ROW = 0.22  # inches
_GAP = 0.3
_LETTER = 0.072


class Forest(NamedTuple):
    """`values` (3, rows) are the estimates, then their lower and upper bounds."""

    title: str
    values: Floats
    passes: Booleans


def draw_forests(figure: Figure, rows: Sequence[str], forests: Sequence[Forest], unit: str) -> None:
    height, margin = _ROW * (len(rows) + 0.4), 0.15 + widest(rows, 8.5)
    width = min(5.5, (WIDTH - margin) / len(forests) - _GAP)
    left = margin + (WIDTH - margin - len(forests) * (width + _GAP)) / 2
    titles = [textwrap.fill(forest.title, round((width + _GAP) / _LETTER)) for forest in forests]
    top = 0.2 + 0.16 * max(len(title.splitlines()) for title in titles)
    figure.set_size_inches(WIDTH, top + height + 0.55)
    for index, (_, (estimate, lower, upper), passes) in enumerate(forests):
        axes, heights = place(figure, left + index * (width + _GAP), top, width, height), np.arange(len(rows))
        colours = np.where(estimate > 0, POSITIVE, NEGATIVE).tolist()
        axes.axvline(0, color=MUTED, linewidth=0.7)
        axes.hlines(heights, lower, upper, colors=colours, linewidths=1.3)
        axes.scatter(estimate, heights, 30, np.where(passes, colours, "white"), edgecolors=colours, zorder=3)
        axes.set(ylim=(len(rows) - 0.3, -0.7), xlabel=unit)
        axes.set_title(titles[index], fontsize=9)
        axes.xaxis.set(major_locator=MaxNLocator(round(1.5 * width) + 1), major_formatter=tick_label)
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
        if index == 0:
            label_rows(axes, heights, rows, 8.5)
