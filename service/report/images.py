# mypy: allow-untyped-calls
"""A drawn figure as the bytes of an SVG or a PNG."""

import base64
import io
import re
import struct
from collections.abc import Iterator

import numpy as np
from isal import isal_zlib
from matplotlib.figure import Figure
from PIL import Image

from model_core.arrays import Array
from service.report.plots.renderers import RasterRenderer, VectorRenderer

_PNG_DPI = 300
_LESS_THE_ROW_ABOVE = 2  # the number of this filter in the PNG format
_ROWS_AT_ONCE = 32
_EMBEDDED_PNG = re.compile(rb"(?<=xlink:href=\"data:image/png;base64,)[^\"]+")


def as_svg(figure: Figure) -> bytes:
    figure.set_dpi(72)
    output, (width, height) = io.StringIO(), figure.bbox.size
    renderer = VectorRenderer(width, height, output, image_dpi=_PNG_DPI, metadata={"Date": None})
    figure.draw(renderer)
    renderer.finalize()
    return _EMBEDDED_PNG.sub(_with_palette, output.getvalue().encode())


def as_png(figure: Figure) -> bytes:
    """Pillow tries five filters on each row, and takes many times as long as this filter with ISA-L does."""
    figure.set_dpi(_PNG_DPI)
    width, height = map(round, figure.bbox.size)
    renderer = RasterRenderer(width, height, _PNG_DPI)
    rows = np.frombuffer(renderer.buffer_rgba(), np.uint8).reshape(height, -1)
    # Filling in the white paper is quicker than drawing it.
    rows.fill(255)
    figure.set_frameon(False)
    figure.draw(renderer)
    figure.set_frameon(True)
    pixels = b"".join(_compressed(rows))
    vars(renderer).clear()  # It is in a cycle, and the next figure should get its memory at once.
    per_metre = round(_PNG_DPI / 0.0254)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + pixels,
        b"IEND",
    ]
    framed = (
        struct.pack(">I", len(own) - 4) + own + struct.pack(">I", isal_zlib.crc32(own)) for own in chunks
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _compressed(rows: Array) -> Iterator[bytes]:
    """A few rows at a time, which stay in the cache."""
    packer, filtered = isal_zlib.compressobj(1), np.empty((_ROWS_AT_ONCE, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0] = _LESS_THE_ROW_ABOVE
    yield packer.compress(b"\0" + rows[0].tobytes())
    for start in range(1, len(rows), _ROWS_AT_ONCE):
        own = rows[start - 1 : start + _ROWS_AT_ONCE]
        np.subtract(own[1:], own[:-1], out=filtered[: len(own) - 1, 1:])
        yield packer.compress(filtered[: len(own) - 1].data)
    yield packer.flush()


def _with_palette(embedded: re.Match[bytes]) -> bytes:
    """A heat map has few colours, and takes a third of the bytes when stored as their numbers."""
    image = Image.open(io.BytesIO(base64.b64decode(embedded[0]))).convert("RGB")
    output = io.BytesIO()
    image.quantize().save(output, "png")
    return base64.b64encode(output.getvalue())
