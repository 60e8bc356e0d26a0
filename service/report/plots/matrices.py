"""Heat maps of node-by-node matrices, with communities and hemispheres marked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from model_core.arrays import Booleans, Floats
from service.report.layout import NodeLayout, Span
from service.report.plots.frames import (
    EFFECT_PERCENTILE,
    Panel,
    label_columns,
    label_rows,
    place,
    robust_reach,
)
from service.report.plots.renderers import widest
from service.report.plots.style import DIVERGING, INK, MAGNITUDE, MUTED, POSITIVE, SEQUENTIAL, WIDTH, shorten

_MOST_LABELS = 75  # more names than this cannot be read along one side
_LEAST_CELL = 2.2  # points; a lone cell that is smaller would be overlooked
_MOST_ENLARGED = 600
_LARGE = 5.6  # inches
_LETTER = 0.07  # inches


class Scale(NamedTuple):
    label: str
    colours: Colormap
    norm: Normalize


class Marks(NamedTuple):
    """The cells that pass a lenient rule and a strict one, and the rules' names."""

    title: str
    lenient: Booleans
    strict: Booleans
    names: tuple[str, str]

    @property
    def panel(self) -> Panel:
        return Panel(self.title, np.select([self.strict, self.lenient], [1.0, 0.0], np.nan))


_MARK_COLOURS = ("#8fb4d6", POSITIVE)
_MARK_SCALE = Scale("", ListedColormap(_MARK_COLOURS).with_extremes(bad="white"), Normalize(0, 1))


def diverging_scale(label: str, *matrices: Floats) -> Scale:
    reach = robust_reach(matrices, EFFECT_PERCENTILE)
    return Scale(label, DIVERGING, Normalize(-reach, reach))


def magnitude_scale(label: str, *matrices: Floats) -> Scale:
    return Scale(label, MAGNITUDE, Normalize(0, robust_reach(matrices)))


def mean_scale(label: str, family: str, *matrices: Floats) -> Scale:
    """A scale for means of the family: counts are skewed, and only Gaussian means have a sign."""
    if family == "bernoulli":
        return Scale(label, SEQUENTIAL, Normalize(0, min(1.0, np.ceil(10 * robust_reach(matrices)) / 10)))
    if family == "poisson":
        return Scale(label, SEQUENTIAL, PowerNorm(0.5, 0, robust_reach(matrices)))
    if any((matrix < 0).any() for matrix in matrices):
        return diverging_scale(label, *matrices)
    return Scale(label, SEQUENTIAL, Normalize(0, robust_reach(matrices)))


def draw_heat_map(
    figure: Figure,
    layout: NodeLayout,
    directed: bool,
    scale: Scale,
    main: Panel,
    moments: Sequence[Panel] = (),
) -> None:
    """One large matrix with the nodes' names, and beside it up to three small ones."""
    margin = _label_margin(layout)
    side = min(_LARGE, WIDTH - margin - 2.75) if moments else min(_LARGE + 0.6, WIDTH - margin - 1.7)
    left = margin + 0.1 if moments else (WIDTH - side + margin - 1.5) / 2
    figure.set_size_inches(WIDTH, 0.75 + side + margin + (0.7 if moments else 0.1))
    axes = place(figure, left, 0.75, side, side)
    _draw_matrix(axes, layout, scale, main.matrix, side)
    _mark_spans(axes, layout, side)
    _label_nodes(axes, layout, directed, side)
    axes.set_title(main.title, pad=36 if layout.sides else 22, fontweight="bold")
    small = (side - 0.7) / 3
    for index, moment in enumerate(moments):
        axes = place(figure, left + side + 0.85, 0.75 + index * (small + 0.35), small, small)
        _draw_matrix(axes, layout, scale, moment.matrix, small)
        axes.set_title(moment.title, fontsize=9, pad=4)
    if moments:
        bar = place(figure, left + side / 2 - 1.8, 0.85 + side + margin, 3.6, 0.13)
    else:
        bar = place(figure, left + side + 0.75, 0.75 + side / 2 - 1.6, 0.14, 3.2)
    draw_colour_bar(figure, bar, scale, [main, *moments], horizontal=bool(moments))


def draw_heat_map_row(
    figure: Figure, layout: NodeLayout, scale: Scale, panels: Sequence[Panel], marks: Marks | None = None
) -> None:
    """Matrices side by side on one scale."""
    count = len(panels) + (marks is not None)
    side = (WIDTH - 0.1) / count - 0.5
    figure.set_size_inches(WIDTH, side + 1.55)
    shown = [(panel, scale) for panel in panels] + ([(marks.panel, _MARK_SCALE)] if marks else [])
    for index, (panel, colours) in enumerate(shown):
        axes = place(figure, 0.1 + index * (side + 0.5), 0.75, side, side)
        _draw_matrix(axes, layout, colours, panel.matrix, side)
        _mark_spans(axes, layout, side)
        axes.set_title(panel.title, pad=36 if layout.sides else 22, fontweight="bold")
    middle = 0.1 + (len(panels) * (side + 0.5) - 0.5) / 2
    draw_colour_bar(figure, place(figure, middle - 1.8, side + 0.92, 3.6, 0.13), scale, panels, True)
    if marks:
        keys = [Patch(color=colour) for colour in _MARK_COLOURS]
        axes.legend(keys, marks.names, loc="upper center", bbox_to_anchor=(0.5, -0.02), handlelength=0.9)


def _draw_matrix(axes: Axes, layout: NodeLayout, scale: Scale, matrix: Floats, side: float) -> None:
    size = len(layout.labels)
    ordered = matrix[np.ix_(layout.order, layout.order)]
    np.fill_diagonal(ordered, np.nan)
    box = (0, size, size, 0)
    axes.imshow(ordered, cmap=scale.colours, norm=scale.norm, interpolation="none", extent=box)
    rows, columns = np.nonzero(np.isfinite(ordered))
    least = max(_LEAST_CELL, 0.7 * side)
    if 72 * side / size < least and 0 < len(rows) <= _MOST_ENLARGED:
        colours = scale.colours(scale.norm(ordered[rows, columns]))
        axes.scatter(columns + 0.5, rows + 0.5, least**2, colours, marker="s", linewidths=0)
    line = "white" if scale.colours is SEQUENTIAL else MUTED
    communities, sides = layout.spans()
    _rule(axes, communities, size, colors=line, linewidths=0.08 * side, linestyles="dashed")
    _rule(axes, sides, size, colors="white" if line == "white" else INK, linewidths=0.25 * side)
    axes.xaxis.set_visible(False)
    axes.yaxis.set_visible(False)
    axes.set(xlim=(0, size), ylim=(size, 0))
    axes.spines[:].set_visible(True)


def _rule(axes: Axes, spans: Sequence[Span], size: int, **style: object) -> None:
    cuts = [span.start for span in spans[1:]]
    axes.hlines(cuts, 0, size, **style)  # type: ignore[arg-type]
    axes.vlines(cuts, 0, size, **style)  # type: ignore[arg-type]


def _mark_spans(axes: Axes, layout: NodeLayout, side: float) -> None:
    """Name the communities, and beyond them the hemispheres, along the top and the right."""
    size = len(layout.labels)
    for spans, offset in zip(layout.spans(), (7, 20), strict=True):
        for name, start, stop in spans:
            if side * (stop - start) / size < _LETTER * len(name):
                continue
            middle, turn = (start + stop) / 2, -90 * (len(name) > 2)
            for point, shift, rotation in (
                ((middle, 0), (0, offset), 0),
                ((size, middle), (offset, 0), turn),
            ):
                axes.annotate(
                    shorten(name), point, shift, textcoords="offset points", ha="center", va="center",
                    rotation=rotation, fontsize=8.5, color=MUTED, annotation_clip=False,
                )  # fmt: skip


def _label_margin(layout: NodeLayout) -> float:
    if len(layout.labels) > _MOST_LABELS:
        return 0.35
    return 0.4 + widest(map(shorten, layout.labels), _label_size(layout, _LARGE))


def _label_size(layout: NodeLayout, side: float) -> float:
    return min(8.5, 72 * side / len(layout.labels))


def _label_nodes(axes: Axes, layout: NodeLayout, directed: bool, side: float) -> None:
    size = len(layout.labels)
    if size <= _MOST_LABELS:
        names = [shorten(layout.labels[node]) for node in layout.order]
        label_rows(axes, np.arange(size) + 0.5, names, _label_size(layout, side))
        label_columns(axes, np.arange(size) + 0.5, names, _label_size(layout, side))
    count, beyond = "" if size <= _MOST_LABELS else f"{size} nodes", (0.2 - _label_margin(layout)) / side
    style: dict[str, Any] = {"transform": axes.transAxes, "ha": "center", "va": "center", "color": MUTED}
    axes.text(beyond, 0.5, f"From {count}" if directed else count, rotation=90, **style)
    axes.text(0.5, beyond, f"To {count}" if directed else count, **style)


def draw_colour_bar(
    figure: Figure, axes: Axes, scale: Scale, panels: Sequence[Panel], horizontal: bool
) -> None:
    low, high = scale.norm.inverse(np.array([0.0, 1.0]))
    below = any((panel.matrix < low).any() for panel in panels)
    above = any((panel.matrix > high).any() for panel in panels)
    bar = figure.colorbar(
        ScalarMappable(scale.norm, scale.colours),
        cax=axes,
        orientation="horizontal" if horizontal else "vertical",
        extend=("neither", "min", "max", "both")[below + 2 * above],
        label=scale.label,
    )
    bar.outline.set_visible(False)
    # One small image, in place of a shape for each colour, whose seams would show in an SVG.
    assert bar.solids is not None
    bar.solids.set_visible(False)
    ramp = scale.colours(np.linspace(0, 1, scale.colours.N), bytes=True)
    image = AxesImage(
        axes, interpolation="none", origin="lower", extent=(0, 1, 0, 1), transform=axes.transAxes
    )
    image.set_data(ramp[None] if horizontal else ramp[:, None])
    axes.add_image(image)
