"""The look that all figures share. Every palette stays distinct under the common colour blindnesses."""

from typing import Any

from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap

WIDTH = 9.6  # inches; one width, so that text has one size throughout a page

INK = "#1c2430"
MUTED = "#5b6573"
RULE = "#c5cbd3"
WASH = "#f1f3f5"
NEGATIVE = "#2166ac"
POSITIVE = "#b2182b"

# The centre is grey, so that an estimate near zero differs from the white of no estimate.
DIVERGING = LinearSegmentedColormap.from_list(
    "effect", ["#0b3d75", NEGATIVE, "#74add1", "#e3e3e3", "#ec8f6f", POSITIVE, "#6b0a1e"], N=255
).with_extremes(bad="white")
SEQUENTIAL = colormaps["viridis"].resampled(255).with_extremes(bad="white")
MAGNITUDE = LinearSegmentedColormap.from_list(
    "size", ["#e9edf2", "#b3c9e0", "#8493c6", "#83419d", "#3b0240"], N=255
).with_extremes(bad="white")

# Paul Tol's "muted" scheme for groups of nodes; Okabe and Ito's colours for curves.
_GROUPS = ("#332288", "#ddcc77", "#117733", "#88ccee", "#aa4499", "#44aa99", "#999933", "#cc6677", "#882255")
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MARKERS = ("o", "s", "^", "D", "v", "P")
EVENTS = ("#bbbbbb", "#ddcc77", "#44aa99", "#aa4499", "#88ccee", "#332288")

SETTINGS: dict[Any, Any] = {
    "font.family": ["sans-serif", "DejaVu Sans"],
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # a label with dollar signs is still a label
    "axes.edgecolor": MUTED,
    "axes.facecolor": "none",  # the paper is white already
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # spares measuring every tick label to place a title
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",  # text stays editable in a drawing program
    "svg.hashsalt": "dnetreg",  # the same model gives the same bytes
}


def group_colour(index: int) -> str:
    return _GROUPS[index % len(_GROUPS)]


def tick_label(value: float, _position: float) -> str:
    """The whole number on each tick: a common factor above the axis would collide with the title."""
    return f"{round(value, 14) + 0.0:,.10g}".replace("-", "−")


def shorten(label: str, most: int = 28) -> str:
    """Fit a user's label into a figure: one printable line, cut in the middle, where names differ least."""
    line = "".join(character if character.isprintable() else " " for character in label)
    if len(line) <= most:
        return line
    tail = most // 3
    return f"{line[: most - tail - 1]}…{line[-tail:]}"
