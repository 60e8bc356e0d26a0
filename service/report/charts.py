"""A named figure that is drawn only when it is asked for, and its SVG or PNG."""

import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from matplotlib import rc_context
from matplotlib.figure import Figure

from service.errors import InvalidInputError, NotFoundError
from service.report.images import as_png, as_svg
from service.report.plots.style import SETTINGS

MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}

# Matplotlib's settings and the warning filters belong to the whole process.
_DRAWING = threading.Lock()


@dataclass(frozen=True)
class Chart:
    """One that is `on_request` is served by name, and is no part of the page."""

    title: str
    caption: str
    draw: Callable[[Figure], None]
    on_request: bool = False

    def render(self, format: str) -> bytes:
        return self.render_all([format])[format]

    def render_all(self, formats: Iterable[str]) -> dict[str, bytes]:
        with _DRAWING, rc_context(SETTINGS), warnings.catch_warnings():
            # An SVG keeps such a character as text, and the reader's own fonts draw it.
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            figure = Figure()
            self.draw(figure)
            return {format: as_svg(figure) if format == "svg" else as_png(figure) for format in formats}


Charts = dict[str, Chart]


def render_figure(figures: Mapping[str, Chart], name: str, format: str = "svg") -> bytes:
    """One of a report's figures, as an image file."""
    if format not in MEDIA_TYPES:
        raise InvalidInputError(
            f"A figure cannot be drawn as {format!r}.", field="format", remedy="Ask for svg or png."
        )
    if name not in figures:
        raise NotFoundError(
            f"There is no figure named {name!r}.", field="name", remedy=f"Choose from: {', '.join(figures)}."
        )
    return figures[name].render(format)
