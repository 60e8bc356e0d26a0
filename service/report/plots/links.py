"""Edges drawn as lines, the same way on the circle and in space: colour is sign, width is size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from model_core.arrays import Floats, Integers
from service.report.layout import NodeLayout
from service.report.plots.frames import EFFECT_PERCENTILE, Panel, robust_reach
from service.report.plots.style import NEGATIVE, POSITIVE, group_colour, shorten

MOST_LINKS = 120  # more lines than this hide one another
_THINNEST, _THICKEST = 0.3, 3.2  # points


@dataclass(frozen=True)
class Links:
    """The strongest edges of one matrix, the weakest first so that the strongest lie on top."""

    title: str
    sources: Integers
    targets: Integers
    values: Floats
    reach: float
    directed: bool

    @property
    def nodes(self) -> Integers:
        return np.union1d(self.sources, self.targets)

    def among(self, kept: Integers) -> "Links":
        inside = np.isin(self.sources, kept) & np.isin(self.targets, kept)
        edges = self.sources[inside], self.targets[inside], self.values[inside]
        return Links(self.title, *edges, self.reach, self.directed)


def strongest_links(panels: Sequence[Panel], directed: bool) -> list[Links]:
    """The links of each panel, all on one scale."""
    found = [_strongest(np.nan_to_num(matrix if directed else np.triu(matrix))) for _, matrix in panels]
    reach = float(f"{robust_reach((values for *_, values in found), EFFECT_PERCENTILE):.2g}")
    return [Links(panel.title, *edges, reach, directed) for panel, edges in zip(panels, found, strict=True)]


def _strongest(matrix: Floats) -> tuple[Integers, Integers, Floats]:
    sources, targets = np.nonzero(matrix)
    values = matrix[sources, targets]
    kept = np.argsort(np.abs(values), kind="stable")[-MOST_LINKS:]
    return sources[kept], targets[kept], values[kept]


def draw_links(axes: Axes, links: Links, points: Floats, bends: Floats, weight: float = 1.0) -> None:
    """Curves from source to target that lean towards `bends`, with an arrowhead when directed."""
    controls = np.stack([points[links.sources], bends, points[links.targets]], axis=1)
    colours = [POSITIVE if value > 0 else NEGATIVE for value in links.values]
    paths = [Path(control, [Path.MOVETO, Path.CURVE3, Path.CURVE3]) for control in controls]
    widths = weight * _width(np.abs(links.values) / links.reach)
    curves = PathCollection(paths, facecolors="none", edgecolors=colours, linewidths=widths, alpha=0.75)
    axes.add_collection(curves, autolim=False)
    if links.directed:
        size = 0.011 * np.ptp(axes.get_xlim()) * (0.8 + 0.25 * widths / weight)
        heads = PolyCollection(list(_arrowheads(controls, size)), facecolors=colours, linewidths=0)
        axes.add_collection(heads, autolim=False)


def _width(share: Floats) -> Floats:
    return _THINNEST + (_THICKEST - _THINNEST) * np.minimum(share, 1)


def _arrowheads(controls: Floats, size: Floats) -> Floats:
    """Triangles three quarters of the way along, where those of one target do not pile up."""
    start, bend, end = np.moveaxis(controls, 1, 0)
    centre = (start + 6 * bend + 9 * end) / 16
    tangent = (bend - start) + 3 * (end - bend)
    along = tangent * (size / np.maximum(np.hypot(*tangent.T), 1e-12))[:, None]
    across = 0.55 * along[:, ::-1] * [1, -1]
    return np.stack([centre + along, centre - 0.6 * along + across, centre - 0.6 * along - across], axis=1)


def legend_height(layout: NodeLayout) -> float:
    """Inches that `draw_legend` needs at the foot of a figure."""
    return 0.7 + 0.2 * int(np.ceil(len(layout.group_names) / _legend_columns(layout)))


def _legend_columns(layout: NodeLayout) -> int:
    return 7 if max(map(len, layout.group_names)) <= 12 else 5


def draw_legend(figure: Figure, layout: NodeLayout, reach: float, unit: str) -> None:
    weak = float(f"{reach / 4:.1g}")
    values = [-reach, -weak, weak, reach]
    widths = _width(np.abs(values) / reach)
    lines = [
        Line2D([], [], color=POSITIVE if value > 0 else NEGATIVE, linewidth=width, alpha=0.75)
        for value, width in zip(values, widths, strict=True)
    ]
    names = [f"≤ −{reach:g}", f"−{weak:g}", f"+{weak:g}", f"≥ +{reach:g}"]
    figure.legend(lines, names, loc="lower center", ncols=4, title=unit)
    dots: list[Artist] = [
        Line2D([], [], marker="o", linestyle="", color=group_colour(code))
        for code in range(len(layout.group_names))
    ]
    figure.legend(
        dots,
        [shorten(name, 20) for name in layout.group_names],
        loc="lower center",
        bbox_to_anchor=(0.5, 0.5 / figure.get_figheight()),
        ncols=_legend_columns(layout),
        handletextpad=0.1,
        columnspacing=1.2,
    )
