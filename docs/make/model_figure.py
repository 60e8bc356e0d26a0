"""Draws the picture of docs/model.md: `python docs/make/model_figure.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from model_core.design.basis import SplineBasis

BLUE, ORANGE = "#0072b2", "#d55e00"


def draw() -> Figure:
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    baseline_map, effect_map, tube_plot, means_plot = figure.subplots(1, 4, width_ratios=[1, 1, 1.3, 1.3])
    nodes, times = np.arange(12), np.linspace(0, 1, 200)
    baseline = np.where(nodes[:, None] // 4 == nodes // 4, 0.7, 0.0)
    effect = np.zeros_like(baseline)
    effect[[1, 9, 2, 6, 5, 10], [9, 1, 6, 2, 10, 5]] = 1
    for plot, values, colours, title in (
        (baseline_map, baseline, "Blues", "Baseline: a few patterns\n(here the rank is 3)"),
        (effect_map, effect, "Oranges", "Effect of age:\na few edges"),
    ):
        plot.imshow(np.where(np.eye(12), np.nan, values), cmap=colours, vmin=0, vmax=1.2)
        plot.set(title=title, xlabel="Region", ylabel="Region", xticks=[], yticks=[])

    splines = SplineBasis.create(6).evaluate(times)
    tube = np.array([0.1, 0.2, 1.2, 1.0, 0.2, 0.1])
    tube_plot.plot(times, splines * tube, color="0.6", linewidth=1)
    tube_plot.plot(times, splines @ tube, color=ORANGE, linewidth=2.5)
    tube_plot.set(
        title="One edge's tube: 6 weights\nmake one curve", xlabel="Time", ylabel="Effect (log odds)"
    )

    for age, colour, label in (1, ORANGE, "Older"), (0, "0.3", "Average"), (-1, BLUE, "Younger"):
        means_plot.plot(times, expit(-1.4 + 0.5 * times + age * splines @ tube), color=colour, label=label)
    means_plot.set(title="That edge's\nprobability μ(t)", xlabel="Time", ylabel="Probability", ylim=(0, 0.6))
    means_plot.legend(frameon=False, loc="upper left", ncols=3, columnspacing=0.8, handlelength=1, fontsize=9)
    for plot in tube_plot, means_plot:
        plot.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    draw().savefig(Path(__file__).parents[1] / "images" / "model.png", dpi=110)
