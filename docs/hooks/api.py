"""Put the full entry of each name that `api.md` lists under that name's table.

The page itself stays plain Markdown, with a name and a line in each row.
"""

import re
from typing import Any

ROW = re.compile(r"^\| `([\w.]+)` \|", re.MULTILINE)
SECTION_START = re.compile(r"^(?=## )", re.MULTILINE)
# The directive that makes mkdocstrings render one name's signature and docstring.
ENTRY = """
::: {path}
    options:
      heading: "{name}"
      toc_label: "{name}"
      merge_init_into_class: {constructed}
"""
# Only the package makes these, so their constructors are not shown.
RESULTS = {
    "CompetingRisks",
    "Diagnostics",
    "Fit",
    "Forecasts",
    "MultiState",
    "Problem",
    "Selection",
}


def _path(name: str) -> str:
    return name if name == "pslib_jax" else f"pslib_jax.{name}"


def _with_entries(section: str) -> str:
    """A section of the page, with the names in its table linked to entries that follow it."""
    entries = "".join(
        ENTRY.format(name=name, path=_path(name), constructed=name not in RESULTS)
        for name in ROW.findall(section)
    )
    linked = ROW.sub(lambda row: f"| [`{row[1]}`][{_path(row[1])}] |", section)
    return f"{linked}{entries}\n"


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    return "".join(map(_with_entries, SECTION_START.split(markdown)))
