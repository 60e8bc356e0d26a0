"""A network at its nodes' coordinates: in the outline of a brain, or on a map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from model_core.arrays import Floats, Integers
from service.report.layout import NodeLayout, Positions
from service.report.plots.frames import Panel, place
from service.report.plots.links import Links, draw_legend, draw_links, legend_height, strongest_links
from service.report.plots.style import MUTED, RULE, WASH, WIDTH, group_colour

# Schematic outlines in MNI millimetres: corners, which `_rounded` smooths.
_HEMISPHERE = np.array([
    (0.6, 60), (0.6, 72), (14, 74), (34, 66), (50, 47), (59, 22), (68, -2), (73, -26), (70, -50), (60, -73),
    (45, -93), (26, -106), (9, -108), (0.6, -100), (0.6, -85),
])  # fmt: skip
_CEREBRUM = np.array([
    (74, 4), (69, 28), (55, 50), (32, 68), (4, 79), (-27, 83), (-57, 76), (-82, 55), (-100, 28), (-109, 0),
    (-101, -18), (-80, -21), (-58, -25), (-38, -33), (-16, -45), (4, -51), (20, -44), (27, -29), (21, -22),
    (36, -27), (56, -25), (70, -14),
])  # fmt: skip
_CEREBELLUM = np.array([(-36, -20), (-88, -14), (-94, -36), (-82, -57), (-58, -65), (-38, -54)])
_STEM = np.array([(-12, -25), (-42, -25), (-44, -55), (-48, -72), (-35, -74), (-30, -56), (-14, -48)])
_KILOMETRES_A_DEGREE = 111.2


class _View(NamedTuple):
    points: Floats
    visible: Integers
    outlines: Sequence[Floats]
    centre: tuple[float, float]


def draw_places(
    figure: Figure, layout: NodeLayout, directed: bool, unit: str, panels: Sequence[Panel]
) -> None:
    assert layout.positions is not None
    large, *small = strongest_links(panels, directed)
    draw = _draw_brains if layout.positions.space == "brain" else _draw_maps
    draw(figure, layout, layout.positions, large, small)
    draw_legend(figure, layout, large.reach, unit)


def _draw_brains(
    figure: Figure, layout: NodeLayout, positions: Positions, large: Links, small: Sequence[Links]
) -> None:
    """The main network from the left, above and the right; under it each moment from above."""
    side = 3.1
    figure.set_size_inches(WIDTH, (side + 0.4) * (1 + bool(small)) + 0.1 + legend_height(layout))
    left, above, right = _brain_views(positions.points)
    panels = [
        (left, large, "Left hemisphere"),
        (above, large, "From above"),
        (right, large, "Right hemisphere"),
    ]
    panels += [(above, links, links.title) for links in small]
    figure.suptitle(large.title, y=1 - 0.06 / figure.get_figheight(), fontsize=10, fontweight="bold")
    for index, (view, links, title) in enumerate(panels):
        row, column = divmod(index, 3)
        axes = place(figure, 0.05 + column * (side + 0.1), 0.5 + row * (side + 0.35), side, side)
        x, y = view.centre
        axes.set(xlim=(x - 96, x + 96), ylim=(y - 96, y + 96))
        axes.set_axis_off()
        axes.set_title(title, fontsize=9, pad=3)
        _draw_view(axes, layout, view, links, weight=0.85)
        if view is above:
            axes.text(-62, 58, "L", color=MUTED, ha="center")
            axes.text(62, 58, "R", color=MUTED, ha="center")


def _brain_views(points: Floats) -> tuple[_View, _View, _View]:
    x, y, z = points.T
    profile = [_rounded(shape) for shape in (_STEM, _CEREBELLUM, _CEREBRUM)]
    half = _rounded(_HEMISPHERE)
    mirror = np.array([-1, 1])
    return (
        _View(np.column_stack([-y, z]), np.flatnonzero(x <= 0), [part * mirror for part in profile], (17, 5)),
        _View(np.column_stack([x, y]), np.flatnonzero(np.isfinite(x)), [half, half * mirror], (0, -17)),
        _View(np.column_stack([y, z]), np.flatnonzero(x >= 0), profile, (-17, 5)),
    )


def _rounded(corners: Floats) -> Floats:
    """Chaikin's corner cutting of a closed polygon."""
    for _ in range(3):
        following = np.roll(corners, -1, axis=0)
        corners = np.stack([3 * corners + following, corners + 3 * following], axis=1).reshape(-1, 2) / 4
    return corners


def _draw_maps(
    figure: Figure, layout: NodeLayout, positions: Positions, large: Links, small: Sequence[Links]
) -> None:
    points, names = positions.points, ("x", "y")
    if positions.space == "map":
        middle = np.nanmean(points, axis=0)
        points = (points - middle) * [np.cos(np.radians(middle[1])), 1] * _KILOMETRES_A_DEGREE
        names = ("East of the centre (km)", "North of the centre (km)")
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    (x, y), reach = (low + high) / 2, 0.56 * ((high - low).max() or 1.0)
    view = _View(points, np.flatnonzero(np.isfinite(points[:, 0])), [], (x, y))
    figure.set_size_inches(WIDTH, 7.0 + legend_height(layout))
    main = place(figure, 0.8 if small else 1.9, 0.4, 6.0, 6.0)
    main.set(xlabel=names[0], ylabel=names[1])
    sides = [place(figure, 7.4, 0.4 + index * 2.12, 1.76, 1.76) for index in range(len(small))]
    for axes, links in zip([main, *sides], [large, *small], strict=True):
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        axes.spines[:].set(visible=True, color=RULE)
        _draw_view(axes, layout, view, links, weight=1.0 if axes is main else 0.5)
    main.set_title(large.title, fontweight="bold")
    for axes, links in zip(sides, small, strict=True):
        axes.set(xticks=[], yticks=[])
        axes.set_title(links.title, fontsize=9, pad=4)


def _draw_view(axes: Axes, layout: NodeLayout, view: _View, links: Links, weight: float) -> None:
    for outline in view.outlines:
        axes.fill(*outline.T, facecolor=WASH, edgecolor=RULE, linewidth=0.9, zorder=0)
    links = links.among(view.visible)
    start, end = view.points[links.sources], view.points[links.targets]
    # The two directions of a pair bend to opposite sides.
    bends = (start + end) / 2 + 0.12 * links.directed * (end - start)[:, ::-1] * [1, -1]
    draw_links(axes, links, view.points, bends, weight)
    linked = np.isin(view.visible, links.nodes)
    area = weight**2 * (46 if len(links.nodes) <= 80 else 22)
    idle = weight**2 * (15 if len(layout.labels) <= 120 else 7)
    for nodes, size, alpha in ((view.visible[~linked], idle, 0.5), (view.visible[linked], area, 1.0)):
        colours = [group_colour(code) for code in layout.group_codes[nodes]]
        x, y = view.points[nodes].T
        axes.scatter(x, y, size, colours, alpha=alpha, edgecolors="white", linewidths=0.5 * weight, zorder=3)
