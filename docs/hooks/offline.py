"""Keep the site readable with no network and no server.

The theme's own `offline` plugin is not used, because it loads a script from another host.
"""

import json
import logging
import re
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from typing import Any

log = logging.getLogger("mkdocs.hooks.offline")

ELSEWHERE = r"(?:https?:)?//[^\s\"'),]+"  # an address on another host
IN_A_STYLE = re.compile(rf"(?:url\(|@import)\s*[\"']?({ELSEWHERE})")
IN_AN_ATTRIBUTE = re.compile(rf"(?:^|,)\s*({ELSEWHERE})")


class _Loads(HTMLParser):
    """Gathers the addresses on other hosts that a page loads. A link to follow is not one."""

    def __init__(self) -> None:
        super().__init__()
        self.addresses: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        # The theme's link to the repository counts: its script fetches the number of stars.
        only_a_link = tag == "a" and attributes.get("data-md-component") != "source"
        if not only_a_link and attributes.get("rel") != "canonical":
            for name in ("src", "srcset", "href", "xlink:href", "data", "poster"):
                self.addresses += IN_AN_ATTRIBUTE.findall(attributes.get(name) or "")


def foreign_loads(site: Path) -> Iterator[tuple[Path, str]]:
    """Each page or style sheet that loads something from another host, with the address."""
    for file in sorted([*site.rglob("*.html"), *site.rglob("*.css")]):
        text, loads = file.read_text(encoding="utf-8"), _Loads()
        if file.suffix == ".html":
            loads.feed(text)
        for address in [*loads.addresses, *IN_A_STYLE.findall(text)]:
            yield file.relative_to(site), address


def _write_search_as_script(site: Path) -> None:
    """A page that is opened as a file may load a script, but neither fetch data nor a worker.

    So the index and the worker's code go in the one script that the theme loads in that case.
    `assets/search_from_files.js` starts the worker from there.
    """
    index = (site / "search" / "search_index.json").read_text(encoding="utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    code = json.dumps(worker.read_text(encoding="utf-8"))
    script = f"var __index = {index};\nstartSearchWorker({code});\n"
    (site / "search" / "search_index.js").write_text(script, encoding="utf-8")


def on_post_build(*, config: Any) -> None:
    site = Path(config.site_dir)
    _write_search_as_script(site)
    for file, address in foreign_loads(site):
        log.warning("%s loads %s, so the site would need a network", file, address)
