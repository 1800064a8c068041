"""The page's own SVG text, against what matplotlib writes when asked to keep text."""

import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from pslib_jax.analysis.reporting.page.images import as_svg

LABEL = "a <label> & more"


def figure_with(**style):
    figure = Figure(figsize=(4, 3))
    figure.text(0.4, 0.3, LABEL, **style)
    return figure


def only_text(svg):
    (element,) = ElementTree.fromstring(svg).findall(".//{*}text")
    return element


def anchor_point(element):
    """Where on the page our text is pinned."""
    x, y, degrees = map(float, re.findall(r"-?[\d.]+", element.get("transform")))
    angle = np.radians(degrees)
    return np.array([x, y]) + float(element.get("x")) * np.array([np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize(
    "style",
    [
        {"ha": "left"},
        {"ha": "center"},
        {"ha": "right", "weight": "bold"},
        {"ha": "center", "rotation": 90, "rotation_mode": "anchor"},
    ],
)
def test_text_is_pinned_where_matplotlib_pins_it(style):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure_with(**style).savefig(written := io.StringIO(), format="svg")
    ours, theirs = only_text(as_svg(figure_with(**style))), only_text(written.getvalue())
    assert ours.text == LABEL
    assert f"text-anchor: {ours.get('text-anchor')}" in theirs.get("style")
    expected = float(theirs.get("x")), float(theirs.get("y"))
    np.testing.assert_allclose(anchor_point(ours), expected, atol=0.02)  # two roundings
