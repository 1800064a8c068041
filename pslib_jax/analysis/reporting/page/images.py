"""A figure as SVG whose text stays text. No setting of matplotlib or of `warnings` is changed."""

import io
import re
from typing import Any

from matplotlib import font_manager
from matplotlib.backend_bases import FigureCanvasBase, GraphicsContextBase
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

POINTS_AN_INCH = 72
_WIDE_LETTER = "W"  # about as wide as a Chinese or Japanese character
_DEFINITION = re.compile(
    r'(id="|href="#|url\(#)((?:[a-z]|C[0-9a-f]+_[0-9a-f]+_)[0-9a-f]{10})(?=[")])'
)
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
"""By matplotlib's alignment: SVG's name for it, and the share of the text's width before it."""


class _BrowserRenderer(RendererSVG):
    """It leaves the letters to the browser, which has fonts that matplotlib may lack.

    matplotlib's own way to ask for that, `svg.fonttype`, is a setting of the whole process.
    """

    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: Any = False,
        mtext: Text | None = None,
    ) -> None:
        """Write one line, whose baseline starts at (x, y). A formula is drawn as outlines.

        The browser's font may have other widths, so the line is pinned where it is aligned.
        """
        if ismath:
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        alignment = mtext.get_horizontalalignment() if mtext and angle == 0 else "center"
        anchor, share = _ANCHORS[alignment]
        width, _, _ = self.get_text_width_height_descent(s, prop, ismath)
        weight = prop.get_weight()
        attributes = {
            "transform": f"translate({x:.2f} {y:.2f}) rotate({-angle:zg})",
            "x": f"{share * width:.2f}",
            "text-anchor": anchor,
            "fill": to_hex(gc.get_rgb(), keep_alpha=True),
            "font-family": f"{prop.get_name()!r}, sans-serif",
            "font-size": f"{prop.get_size():g}",
            "font-style": prop.get_style(),
            "font-weight": str(font_manager.weight_dict.get(str(weight), weight)),
        }
        self.writer.element("text", s, attrib=attributes)

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> Any:
        """A letter that the font lacks is measured as a wide one, so matplotlib does not warn."""
        if not s.isascii():
            font = font_manager.get_font(font_manager.findfont(prop))
            s = "".join(it if font.get_char_index(ord(it)) else _WIDE_LETTER for it in s)
        return super().get_text_width_height_descent(s, prop, ismath)


class _Canvas(FigureCanvasBase):
    """It hands that renderer to the figure's layout engine."""

    def __init__(self, figure: Figure, renderer: Any) -> None:
        super().__init__(figure)
        self.renderer = renderer

    def get_renderer(self) -> Any:
        return self.renderer


def as_svg(figure: Figure) -> str:
    """The same figure gives the same text."""
    text, dpi, (width, height) = io.StringIO(), figure.dpi, figure.get_size_inches()
    size = width * POINTS_AN_INCH, height * POINTS_AN_INCH
    vector = _BrowserRenderer(*size, text, image_dpi=dpi, metadata={"Date": None})
    renderer: Any = MixedModeRenderer(figure, width, height, dpi, vector)
    _Canvas(figure, renderer)
    figure.set_dpi(POINTS_AN_INCH)
    figure.draw(renderer)
    renderer.finalize()
    numbers: dict[str, int] = {}  # matplotlib names its clip paths and marks at random
    return _DEFINITION.sub(
        lambda found: f"{found[1]}d{numbers.setdefault(found[2], len(numbers))}", text.getvalue()
    )
