# mypy: allow-untyped-calls
"""Matplotlib's renderers, with quicker text and heat maps.

Matplotlib loads each letter's glyph several times wherever it occurs, which is two fifths of all drawing.
Here a letter is loaded once. Text that is not plain ASCII may need shaping, and takes the usual way.
"""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backend_bases import GraphicsContextBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ft2font import FT2Font, LoadFlags
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Bbox

from model_core.arrays import Array, Floats

_EM = 100  # points; outlines are loaded at this size
_SIGNS = str.maketrans("", "", "−–≤≥²")


class _Outline(NamedTuple):
    """Of a letter or a line, one point high."""

    vertices: Floats
    codes: Array
    advance: float


def _font(weight: str | int) -> FT2Font:
    return get_font(findfont(FontProperties(family=["sans-serif"], weight=weight)))


@lru_cache(maxsize=256)
def _line_heights(weight: str | int, size: float) -> tuple[float | None, ...]:
    """The ascent, the descent and the gap between lines. None leaves them to Matplotlib."""
    font = _font(weight)
    if (table := font.get_sfnt_table("OS/2")) is None:
        return None, None, None
    heights = table["sTypoAscender"], -table["sTypoDescender"], table["sTypoLineGap"]
    return tuple(height * size / font.units_per_EM for height in heights)


@cache
def _letter(character: str, weight: str | int) -> _Outline:
    font = _font(weight)
    font.clear()
    font.set_size(_EM, 72)
    advance = font.load_char(ord(character), LoadFlags.NO_HINTING).linearHoriAdvance / 2**16
    vertices, codes = font.get_path()
    return _Outline(vertices.reshape(-1, 2) / _EM, codes, advance / _EM)


@lru_cache(maxsize=2048)
def _line(text: str, weight: str | int) -> _Outline | None:
    if not (text.strip() and text.translate(_SIGNS).isascii() and text.isprintable()):
        return None
    letters = [_letter(character, weight) for character in text]
    starts = np.cumsum([0.0, *(letter.advance for letter in letters)])
    vertices = np.concatenate([letter.vertices for letter in letters])
    vertices[:, 0] += np.repeat(starts[:-1], [len(letter.codes) for letter in letters])
    return _Outline(vertices, np.concatenate([letter.codes for letter in letters]), starts[-1])


def widest(labels: Iterable[str], size: float) -> float:
    """In inches, at `size` points. Other scripts are given ample room."""
    lines = ((_line(label, "normal"), label) for label in labels)
    return max(line.advance if line else 0.7 * len(label) for line, label in lines) * size / 72


def _extent(text: str, font: FontProperties, dpi: float) -> tuple[float, float, float] | None:
    """The width, the height and the descent."""
    if (line := _line(text, font.get_weight())) is None:
        return None
    size, heights = font.get_size_in_points() * dpi / 72, line.vertices[:, 1]
    top, bottom = heights.max(initial=0), heights.min(initial=0)
    return size * line.advance, size * (top - bottom), -size * bottom


class VectorRenderer(RendererSVG):
    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> Any:
        return _extent(s, prop, 72) or super().get_text_width_height_descent(s, prop, ismath)

    def _get_font_height_metrics(self, prop: FontProperties) -> Any:
        """Without this, Matplotlib looks the font up again for every text."""
        return _line_heights(prop.get_weight(), prop.get_size_in_points())


class RasterRenderer(RendererAgg):
    def __init__(self, width: int, height: int, dpi: float) -> None:
        super().__init__(width, height, dpi)
        # The base class sets this method on each instance.
        self._paste = self.draw_image
        self.__dict__["draw_image"] = self._draw_cells

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> Any:
        return _extent(s, prop, self.dpi) or super().get_text_width_height_descent(s, prop, ismath)

    def _get_font_height_metrics(self, prop: FontProperties) -> Any:
        return _line_heights(prop.get_weight(), prop.get_size_in_points() * self.dpi / 72)

    def draw_text(
        self, gc: GraphicsContextBase, x: float, y: float, s: str, prop: FontProperties, angle: float,
        ismath: Any = False, mtext: Any = None,
    ) -> None:  # fmt: skip
        if (line := _line(s, prop.get_weight())) is None:
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        size = prop.get_size_in_points() * self.dpi / 72
        placed = Affine2D().scale(size).rotate_deg(angle).translate(x, self.height - y)
        gc.set_linewidth(0)
        gc.set_snap(False)
        self.draw_path(gc, Path(line.vertices, line.codes), placed, gc.get_rgb())

    def option_scale_image(self) -> bool:
        return True

    def _draw_cells(
        self, gc: GraphicsContextBase, x: float, y: float, im: Array, transform: Affine2D | None = None
    ) -> None:
        """Enlarge a heat map's colours. Matplotlib would enlarge its numbers, and colour every pixel."""
        if transform is not None:
            box = Bbox(transform.transform([(0, 0), (1, 1)]))
            x, y = round(x + box.xmin), round(y + box.ymin)
            im = np.ascontiguousarray(im).view(np.uint32)
            for axis, length in (1, box.width), (0, box.height):
                pixels = round(abs(length))
                cells = (2 * np.arange(pixels) + 1) * im.shape[axis] // (2 * pixels)
                im = np.take(im, cells if length > 0 else -1 - cells, axis=axis)
            im = im.view(np.uint8)
        self._paste(gc, x, y, im)
