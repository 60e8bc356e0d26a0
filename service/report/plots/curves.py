"""Fitted curves with their bands, drawn over the observed means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from model_core.arrays import Floats
from service.report.plots.style import EVENTS, INK, MARKERS, MUTED, SERIES, WIDTH, shorten, tick_label
from service.report.timeline import Timeline

_COLUMNS = 3
_PANEL_HEIGHT = 1.85  # inches
_EVENT_ALPHA = 0.18
_BAND_ALPHA = 0.2


class Curves(NamedTuple):
    """One panel: by group, `fitted` on the timeline's grid; `observed` and the two `bands` at its times."""

    title: str
    fitted: Floats
    observed: Floats | None = None
    bands: Floats | None = None


def draw_curves(
    figure: Figure,
    timeline: Timeline,
    unit: str,
    groups: Sequence[str],
    panels: Sequence[Curves],
    zero: bool = False,
) -> None:
    columns = min(_COLUMNS, len(panels))
    shades = _event_colours(timeline)
    dotted = any(panel.observed is not None and np.isfinite(panel.observed).any() for panel in panels)
    above = _draw_legends(figure, groups, shades, dotted)
    grid = _make_grid(figure, panels, columns, above, 0.35 * bool(shades))
    over_time = len(timeline.times) > 1
    for index, (axes, panel) in enumerate(zip(grid, panels, strict=False)):
        if over_time:
            _draw_over_time(axes, timeline, shades, panel)
        else:
            _draw_single_time(axes, panel)
        if zero:
            axes.axhline(0, color=MUTED, linewidth=0.7)
        axes.set_title(panel.title, fontsize=9, loc="left")
        # Ticks are the slowest thing to draw, so only the outer panels have them.
        axes.xaxis.set(visible=over_time and index >= len(panels) - columns, label_text=timeline.label)
        axes.yaxis.set(visible=index % columns == 0, label_text=unit, major_formatter=tick_label)
    for axes in grid[len(panels) :]:
        axes.remove()


def _make_grid(
    figure: Figure, panels: Sequence[Curves], columns: int, above: float, below: float
) -> list[Axes]:
    """Margins in inches. Matplotlib's own layout would take as long as all the rest of the drawing."""
    rows = -(-len(panels) // columns)
    title = 0.16 * max(len(panel.title.splitlines()) for panel in panels) + 0.1
    top, bottom, between = above + title, below + 0.5, title + 0.15
    height = top + bottom + rows * _PANEL_HEIGHT + (rows - 1) * between
    figure.set_size_inches(WIDTH, height)
    figure.subplots_adjust(0.08, bottom / height, 0.99, 1 - top / height, 0.06, between / _PANEL_HEIGHT)
    return list(figure.subplots(rows, columns, squeeze=False, sharey="all").ravel())


def _event_colours(timeline: Timeline) -> dict[str, str]:
    kinds = list(dict.fromkeys(event.trial_type for event in timeline.visible_events))
    return dict(zip(kinds, EVENTS, strict=False)) if len(kinds) <= len(EVENTS) else {"Events": EVENTS[0]}


def _draw_over_time(axes: Axes, timeline: Timeline, shades: dict[str, str], panel: Curves) -> None:
    for event in timeline.visible_events:
        onset, duration, colour = event.onset, event.duration, shades.get(event.trial_type, EVENTS[0])
        # An instant has no width, so its outline shows it.
        axes.axvspan(onset, onset + duration, color=colour, alpha=_EVENT_ALPHA, linewidth=float(not duration))
    grid = np.interp(timeline.grid, timeline.times, timeline.axis)
    shared = len(panel.fitted) > 1 and not np.ptp(panel.fitted, axis=0).any()
    for group, (fitted, colour, marker) in enumerate(zip(panel.fitted, SERIES, MARKERS, strict=False)):
        if panel.bands is not None:
            axes.fill_between(timeline.axis, *panel.bands[:, group], color=colour, alpha=_BAND_ALPHA, lw=0)
        if panel.observed is not None:
            axes.plot(timeline.axis, panel.observed[group], marker, color=colour, ms=2.8, mew=0, alpha=0.6)
        axes.plot(grid, fitted, color=INK if shared else colour, linewidth=1.7, zorder=3)
    first, last = timeline.axis[[0, -1]]
    axes.set_xlim(first - 0.015 * (last - first), last + 0.015 * (last - first))


def _draw_single_time(axes: Axes, panel: Curves) -> None:
    for group, (fitted, colour, marker) in enumerate(zip(panel.fitted, SERIES, MARKERS, strict=False)):
        ends = [group - 0.3, group + 0.3]
        if panel.bands is not None:
            axes.fill_between(ends, *panel.bands[:, group, 0], color=colour, alpha=_BAND_ALPHA, linewidth=0)
        axes.plot(ends, np.repeat(fitted, 2), color=colour, linewidth=1.7)
        if panel.observed is not None:
            axes.plot([group], panel.observed[group], marker, color=colour, ms=6, mew=0, alpha=0.6)
    axes.set(xlim=(-0.7, min(len(panel.fitted), len(SERIES)) - 0.3))


def _draw_legends(figure: Figure, groups: Sequence[str], shades: dict[str, str], dotted: bool) -> float:
    """Returns the inches that the upper one takes."""
    lines: list[Artist] = [
        Line2D([], [], color=colour, marker=marker * dotted, markersize=4)
        for _, colour, marker in zip(groups, SERIES, MARKERS, strict=False)
    ]
    columns = 3 if max(map(len, groups)) < 36 else 2
    figure.legend(lines, groups[: len(lines)], loc="upper center", ncols=columns)
    if shades:
        keys = [Patch(color=colour, alpha=_EVENT_ALPHA, linewidth=0) for colour in shades.values()]
        figure.legend(keys, [shorten(kind, 16) for kind in shades], loc="lower center", ncols=len(keys))
    return 0.2 + 0.2 * -(-len(lines) // columns)
