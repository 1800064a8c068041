"""A page under construction. Every text that enters it is escaped here."""

import base64
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
h2, h3, caption { break-after: avoid; }
figure { margin: 1.4rem 0; overflow-x: auto; break-inside: avoid; }
figcaption { margin: .4rem 0; color: #444; font-size: 14px; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; border-block: 1.5px solid; font-variant-numeric: tabular-nums; }
thead { border-bottom: 1px solid; }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; vertical-align: top; }
tbody th { font-weight: normal; min-width: 7em; }
tbody th[colspan] { font-weight: bold; padding-top: .6rem; }
thead + tbody td { white-space: nowrap; }
.warning { border-left: 4px solid #c44e00; background: #fff4ec; padding: .5rem .8rem; }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    """Tables and figures are numbered as they are added."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.counts = {"Table": 0, "Figure": 0}

    def heading(self, text: str, depth: int = 2) -> None:
        self.parts.append(_tag(f"h{depth}", text))

    def paragraph(self, text: str) -> None:
        self.parts.append(_tag("p", text))

    def warnings(self, texts: Iterable[str], place: int) -> None:
        marked = (f'<p class="warning"><b>Warning.</b> {escape(text)}</p>' for text in texts)
        self.parts[place:place] = marked

    def table(self, caption: str, head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """A row of one cell is a heading for those that follow it."""
        top = f"<thead><tr>{''.join(_tag('th', it) for it in head)}</tr></thead>" if head else ""
        body = "\n".join(
            f"<tr>{_tag('th', name)}{''.join(_tag('td', it) for it in cells)}</tr>"
            if cells
            else f'<tr><th colspan="{len(head)}">{escape(name)}</th></tr>'
            for name, *cells in rows
        )
        table = f"<table>{top}<tbody>{body}</tbody></table>"
        self.parts.append(f"<figure>{self._caption('Table', caption)}{table}</figure>")

    def figure(self, caption: str, draw: Callable[[], Any]) -> None:
        """Add the figure of the axes that `draw` returns, as an image, in which nothing can run."""
        from pslib_jax.analysis.reporting.figures.axes import off_screen
        from pslib_jax.analysis.reporting.page.images import as_svg

        with off_screen():
            svg = as_svg(np.ravel(draw())[0].figure)
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        self.parts.append(f"<figure>{image}{self._caption('Figure', caption)}</figure>")

    def html(self, title: str) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
            f"{_tag('title', title)}<style>{STYLE}</style>"
        )
        body = "\n".join([_tag("h1", title), *self.parts])
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )

    def _caption(self, kind: str, text: str) -> str:
        self.counts[kind] += 1
        return f"<figcaption><b>{kind} {self.counts[kind]}.</b> {escape(text)}</figcaption>"


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"
