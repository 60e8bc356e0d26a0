"""A network on a circle of nodes, grouped by lobe."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from model_core.arrays import Floats, Integers
from service.report.layout import NodeLayout
from service.report.plots.frames import Panel, place
from service.report.plots.links import Links, draw_legend, draw_links, legend_height, strongest_links
from service.report.plots.renderers import widest
from service.report.plots.style import INK, MUTED, WIDTH, group_colour, shorten

_SIDE = 6.9  # inches
_LONGEST_LABEL = 26
_BAND = (1.015, 1.065)  # radii of the coloured ring


def draw_circles(
    figure: Figure, layout: NodeLayout, directed: bool, unit: str, panels: Sequence[Panel]
) -> None:
    """One large circle with the nodes' names, and beside it up to three small ones."""
    large, *small = strongest_links(panels, directed)
    figure.set_size_inches(WIDTH, _SIDE + 0.35 + legend_height(layout))
    longest = widest((shorten(label, _LONGEST_LABEL) for label in layout.labels), _label_size(layout))
    radius = (_SIDE / 2 - 0.1 - longest) / 1.09
    axes = place(figure, 0.1 if small else (WIDTH - _SIDE) / 2, 0.35, _SIDE, _SIDE)
    _draw_circle(axes, layout, large, _SIDE / 2 / radius, weight=1.0)
    axes.set_title(large.title, fontweight="bold", pad=4)
    _label_nodes(axes, layout, large, least_angle=_label_size(layout) / 72 / (1.09 * radius))
    if layout.sides:
        axes.text(0.02, 0.98, "Left", transform=axes.transAxes, va="top", color=MUTED)
        axes.text(0.98, 0.98, "Right", transform=axes.transAxes, va="top", ha="right", color=MUTED)
    for index, links in enumerate(small):
        axes = place(figure, WIDTH - 2.25, 0.4 + index * _SIDE / 3, 2.0, 2.0)
        _draw_circle(axes, layout, links, 1.08, weight=0.6)
        axes.set_title(links.title, fontsize=9, pad=4)
    draw_legend(figure, layout, large.reach, unit)


def _label_size(layout: NodeLayout) -> float:
    return 9.0 if len(layout.labels) <= 30 and max(map(len, layout.labels)) <= 20 else 7.0


def _unit(angles: Floats) -> Floats:
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def _draw_circle(axes: Axes, layout: NodeLayout, links: Links, limit: float, weight: float) -> None:
    angles, step = layout.ring
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit))
    axes.set_axis_off()
    corners = _unit(angles[:, None] + step * np.linspace(-0.5, 0.5, max(2, int(step / 0.04))))
    cells = np.concatenate([_BAND[0] * corners, _BAND[1] * corners[:, ::-1]], axis=1)
    colours = [group_colour(code) for code in layout.group_codes]
    seams = "white" if weight == 1 and step > 0.04 else colours
    axes.add_collection(PolyCollection(list(cells), facecolors=colours, edgecolors=seams, linewidths=0.4))
    points = _unit(angles)
    draw_links(axes, links, points, 0.22 * (points[links.sources] + points[links.targets]), weight)


def _label_nodes(axes: Axes, layout: NodeLayout, links: Links, least_angle: float) -> None:
    angles, step = layout.ring
    linked = set(links.nodes.tolist())
    shown = range(len(angles)) if step >= least_angle else _with_room(angles, links, least_angle)
    for node in shown:
        flipped = np.cos(angles[node]) < 0
        x, y = 1.09 * _unit(angles[node])
        axes.text(
            x, y, shorten(layout.labels[node], _LONGEST_LABEL),
            rotation=np.degrees(angles[node]) + 180 * flipped, rotation_mode="anchor",
            ha="right" if flipped else "left", va="center",
            fontsize=_label_size(layout), color=INK if node in linked else "#8a929d",
        )  # fmt: skip


def _with_room(angles: Floats, links: Links, least_angle: float) -> list[int]:
    """The ends of the strongest edges first, for as long as their names do not collide."""
    ends: Integers = np.column_stack([links.sources, links.targets])[::-1].ravel()
    shown: list[int] = []
    for node in ends.tolist():
        if all(abs(angles[node] - angles[other]) >= least_angle for other in shown):
            shown.append(node)
    return shown
