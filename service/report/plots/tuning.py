"""The eBIC of the candidates that the search tried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from model_core.results.summary import Candidate
from service.report.plots.style import POSITIVE, SERIES, WIDTH, tick_label
from service.report.wording import number


class Search(NamedTuple):
    """The candidates along one setting, which is named as `Candidate` names it."""

    setting: str
    label: str
    title: str
    candidates: Sequence[Candidate]
    chosen: float | None


def draw_searches(figure: Figure, searches: Sequence[Search]) -> None:
    figure.set_size_inches(WIDTH, 3.4)
    figure.subplots_adjust(0.1, 0.15, 0.98, 0.9, wspace=0.14 * len(searches))
    for axes, search in zip(figure.subplots(1, len(searches), squeeze=False)[0], searches, strict=True):
        _draw_search(axes, search)


def _draw_search(axes: Axes, search: Search) -> None:
    candidates = sorted(search.candidates, key=lambda candidate: getattr(candidate, search.setting))
    x = np.array([getattr(candidate, search.setting) for candidate in candidates])
    ebic = np.array([candidate.ebic for candidate in candidates])
    ebic -= ebic.min()
    stalled = np.array([not candidate.converged for candidate in candidates])
    axes.plot(x, ebic, "o-", color=SERIES[0], markersize=4, linewidth=1.2)
    if stalled.any():
        axes.plot(x[stalled], ebic[stalled], "o", color=SERIES[0], ms=4, mfc="white", label="Not converged")
        axes.legend(loc="best")
    if search.chosen is not None:
        axes.axvline(search.chosen, color=POSITIVE, lw=1, ls="dashed")
        chosen = f"{search.chosen:,}" if x.dtype.kind == "i" else number(search.chosen)
        axes.set_title(f"chosen: {chosen}", loc="right", color=POSITIVE, fontsize=9)
    if x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    elif x[0] > 0 and x[-1] > 20 * x[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(tick_label)
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(tick_label)
    axes.set(xlabel=search.label, ylabel="eBIC above the lowest")
    axes.set_title(search.title, loc="left", fontweight="bold")
