"""A signed network as two figures: on the circle, and in space where the nodes have coordinates."""

from collections.abc import Callable, Sequence

import numpy as np

from model_core.wording import counted
from service.report.charts import Chart, Charts
from service.report.layout import NodeLayout
from service.report.plots.circles import draw_circles
from service.report.plots.frames import Panel
from service.report.plots.places import draw_places


def network_charts(
    slug: str,
    title: str,
    caption: str,
    layout: NodeLayout,
    directed: bool,
    unit: str,
    panels: Callable[[], Sequence[Panel]],
) -> Charts:
    unplaced = int(np.isnan(layout.positions.points[:, 0]).sum()) if layout.positions else 0
    absent = f" It leaves out {counted(unplaced, 'node')} without coordinates." * bool(unplaced)

    def chart(draw: Callable[..., None], where: str, note: str = "") -> Chart:
        return Chart(
            f"{title}, {where}", caption + note, lambda figure: draw(figure, layout, directed, unit, panels())
        )

    charts = {f"circle-{slug}": chart(draw_circles, f"by {layout.group_kind}")}
    if layout.positions and layout.positions.space == "brain":
        note = " Each side view has the edges within its hemisphere. The outline is schematic."
        charts[f"brain-{slug}"] = chart(draw_places, "on the brain", note + absent)
    elif layout.positions:
        charts[f"map-{slug}"] = chart(draw_places, "in space", absent)
    return charts
