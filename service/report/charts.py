"""A named figure that is drawn only when it is asked for, and its SVG or PNG."""

import base64
import io
import re
import struct
import threading
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from service.errors import InvalidInputError, NotFoundError
from service.report.plots.style import SETTINGS

MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_PNG_DPI = 300
_LESS_THE_ROW_ABOVE = 2  # the number of this filter in the PNG format
_EMBEDDED_PNG = re.compile(rb"(?<=xlink:href=\"data:image/png;base64,)[^\"]+")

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
            return {format: _svg(figure) if format == "svg" else _png(figure) for format in formats}


Charts = dict[str, Chart]


def _svg(figure: Figure) -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format="svg", dpi=_PNG_DPI, metadata={"Date": None})
    return _EMBEDDED_PNG.sub(_with_palette, output.getvalue())


def _png(figure: Figure) -> bytes:
    """Pillow tries five filters on each row, and takes three times as long as this one filter does."""
    figure.set_dpi(_PNG_DPI)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    width, height = canvas.get_width_height()
    rgb = Image.frombuffer("RGBA", (width, height), canvas.buffer_rgba()).tobytes("raw", "RGB")
    rows = np.frombuffer(rgb, np.uint8).reshape(height, -1)
    filtered = np.empty((height, 1 + 3 * width), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _LESS_THE_ROW_ABOVE, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    per_metre = round(_PNG_DPI / 0.0254)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + zlib.compress(filtered.data, 1),
        b"IEND",
    ]
    framed = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _with_palette(embedded: re.Match[bytes]) -> bytes:
    """A heat map has few colours, and takes a third of the bytes when stored as their numbers."""
    image = Image.open(io.BytesIO(base64.b64decode(embedded[0]))).convert("RGB")
    output = io.BytesIO()
    image.quantize().save(output, "png")
    return base64.b64encode(output.getvalue())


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
