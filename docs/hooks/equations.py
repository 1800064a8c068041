"""Turn LaTeX into MathML while the site is built, so that a browser typesets it with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.equations")

# How the Markdown extension `arithmatex` marks $...$ (a span) and $$...$$ (a div).
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# These two match the converter's MathML: a name such as log, and then one of ( [ {.
FUNCTION_NAME = re.compile(r"<m[io]>([A-Za-z]{2,})</m[io]>")
OPENING_BRACKET = re.compile(r"(?:<mrow>)?<mo[^>]*>&#x000(?:28|5B|7B);")
THIN_SPACE = "0.1667em"
SPACING = {  # \sim, a semicolon and a full stop, which the converter spaces unlike TeX
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mi>;</mi>": "<mo>;</mo>",
    "<mo>&#x0002E;</mo>": "<mtext>.</mtext>",
}


def _spaced(name: re.Match[str]) -> str:
    """Set a name such as log apart from its neighbours, but not from its bracket, as TeX does."""
    after = "0" if OPENING_BRACKET.match(name.string, name.end()) else THIN_SPACE
    return f'<mo lspace="{THIN_SPACE}" rspace="{after}">{name[1]}</mo>'


def to_mathml(latex: str, display: str) -> str:
    latex = latex.replace("{aligned}", "{align*}")  # the converter knows only the second
    latex = re.sub(r"\\mathrm\{([A-Za-z])\}", r"\\mathrm \1", latex)  # in braces it would slant
    mathml = FUNCTION_NAME.sub(_spaced, convert(latex, display=display))
    for crowded, spaced in SPACING.items():
        mathml = mathml.replace(crowded, spaced)
    return mathml


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    def typeset(marked: re.Match[str]) -> str:
        tag, latex = marked[1], html.unescape(marked[2])
        mathml = to_mathml(latex, "block" if tag == "div" else "inline")
        # The converter raises no error for a command that it lacks, or a stray &. It leaves it in.
        if unknown := re.findall(r"\\[A-Za-z]+|(?<=<mi>)&(?=</mi>)", mathml):
            log.warning("%s: cannot typeset %s in %s", page.file.src_uri, unknown[0], latex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    content = MARKED.sub(typeset, content)
    if "$$" in re.sub(r"<code.*?</code>", "", content, flags=re.DOTALL):
        log.warning("%s: a $$ equation needs a blank line on each side", page.file.src_uri)
    return content
