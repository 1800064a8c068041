"""Run the examples of the README and the docs, and write what they give into the pages.

    python docs/examples.py [PAGE ...]

A page's `python` blocks run in order, in one namespace and in a temporary folder. What a block
prints, with any warning of the package, goes in the `text` block straight after it. A PNG file that
the page both saves and shows is copied into docs/. With no page named, all are run.

`tests/test_docs.py` uses the same runner to check that the pages are current.
"""

import argparse
import io
import re
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import pslib_jax as ps

DOCS = Path(__file__).resolve().parent
# A `python` block. Its `tail` is the `text` block that follows it, if any, which holds `output`.
EXAMPLE = re.compile(
    r"^```python[ \t]*\n(?P<code>.*?)^```[ \t]*$(?P<tail>\s*^```text[ \t]*\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)\s]+\.png)\)")
NUMBER = re.compile(r"([-+]?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?)")
OUR_WARNINGS = (ps.DataWarning, ps.InferenceWarning)

LINE_WIDTH = 100
DOTS_PER_INCH = 130
MOST_PIXELS = 1400  # along either side of a stored figure

# A seed fixes the draws only up to rounding, and on another processor a rounding error can change
# which particle survives. So two runs may differ by the Monte Carlo error, which these allow for.
RELATIVE_NOISE = 0.05
ABSOLUTE_NOISE = 0.02


class Run(NamedTuple):
    """What a page's examples gave: each block's output, and each PNG file by its name."""

    outputs: list[str]
    pictures: dict[str, bytes]


def pages() -> list[Path]:
    """The pages that have an example."""
    every = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text(encoding="utf-8"))]


@contextmanager
def _same_everywhere() -> Iterator[None]:
    """Make the output independent of the terminal, and undo the settings that a page changes."""
    plt.switch_backend("agg")
    with (
        pd.option_context("display.width", LINE_WIDTH, "display.max_columns", None),
        np.printoptions(linewidth=LINE_WIDTH),
        plt.rc_context({"savefig.dpi": DOTS_PER_INCH}),
    ):
        try:
            yield
        finally:
            plt.close("all")


@contextmanager
def _printing_our_warnings() -> Iterator[None]:
    """Print the package's warnings among the output, where the reader will meet them too."""
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, OUR_WARNINGS):
                print(textwrap.fill(f"{category.__name__}: {message}", LINE_WIDTH))
            else:
                show_others(message, category, *where, **more)

        warnings.showwarning = show
        for category in OUR_WARNINGS:
            warnings.simplefilter("always", category)
        yield


def run(page: Path) -> Run:
    """Run a page's blocks. Each is padded with blank lines, so a traceback has the page's line."""
    page = page.resolve()
    text, namespace, outputs = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        _same_everywhere(),
        _printing_our_warnings(),
    ):
        for example in EXAMPLE.finditer(text):
            padding = "\n" * text.count("\n", 0, example.start("code"))
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(padding + example["code"], str(page), "exec"), namespace)
            lines = [line.rstrip() for line in printed.getvalue().splitlines()]
            outputs.append("\n".join(lines).strip("\n"))
        return Run(outputs, {file.name: file.read_bytes() for file in Path().glob("*.png")})


def with_outputs(text: str, outputs: list[str]) -> str:
    """The page's text with each block followed by its output, or by nothing if it has none."""
    remaining = iter(outputs)

    def rewritten(example: re.Match[str]) -> str:
        code, output = example[0].removesuffix(example["tail"] or ""), next(remaining)
        return f"{code}\n\n```text\n{output}\n```" if output else code

    return EXAMPLE.sub(rewritten, text)


def _close(stored: str, fresh: str) -> bool:
    """Whether two printed numbers differ by no more than noise and a unit in the last place."""
    digits, _, exponent = stored.partition("e")
    last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    first, second = (float(number.replace(",", "")) for number in (stored, fresh))
    noise = max(RELATIVE_NOISE * max(abs(first), abs(second)), ABSOLUTE_NOISE)
    return abs(first - second) <= noise + last_place


def agree(stored: str, fresh: str) -> bool:
    """Whether two outputs have the same words and close numbers. Spacing does not count."""
    # The split alternates: words are at the even positions, and numbers at the odd ones.
    old, new = NUMBER.split(stored), NUMBER.split(fresh)
    old_words, new_words = (["".join(part.split()) for part in parts[::2]] for parts in (old, new))
    return old_words == new_words and all(map(_close, old[1::2], new[1::2]))


def faults(page: Path, result: Run) -> list[str]:
    """Where the page does not show what its examples gave."""
    text, found = page.read_text(encoding="utf-8"), []
    for example, fresh in zip(EXAMPLE.finditer(text), result.outputs, strict=True):
        stored = (example["output"] or "").rstrip()
        if not agree(stored, fresh):
            line = text.count("\n", 0, example.start()) + 1
            found.append(
                f"{page.name}:{line} shows\n{stored or 'nothing'}\nbut gives\n{fresh or 'nothing'}"
            )
    return found


def _store_picture(content: bytes, target: Path) -> None:
    """Write a figure with a palette, which makes the file about a third of the size."""
    picture = Image.open(io.BytesIO(content)).convert("RGB")
    picture.thumbnail((MOST_PIXELS, MOST_PIXELS), Image.Resampling.LANCZOS)
    palette = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(target, optimize=True)


def refresh(page: Path) -> list[str]:
    """Rewrite a page's outputs and figures, and return the names of the figures."""
    before = page.read_text(encoding="utf-8")
    result = run(page)
    text = page.read_text(encoding="utf-8")  # its prose may have been edited meanwhile
    if [e["code"] for e in EXAMPLE.finditer(text)] != [e["code"] for e in EXAMPLE.finditer(before)]:
        raise SystemExit(f"The examples of {page} changed while they ran. Run it again.")
    page.write_text(with_outputs(text, result.outputs), encoding="utf-8")
    shown = [page.parent / link for link in PICTURE.findall(text)]
    made = [target for target in shown if target.name in result.pictures]
    for target in made:
        _store_picture(result.pictures[target.name], target)
    return [target.name for target in made]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE", help="such as docs/jax.md")
    chosen = [page if page.exists() else DOCS / page for page in parser.parse_args().pages]
    if missing := [page.name for page in chosen if not page.is_file()]:
        parser.error(f"there is no page {', '.join(missing)}")
    for page in chosen or pages():
        start = time.process_time()
        figures = refresh(page)
        print(f"{page.name}: {time.process_time() - start:.1f} CPU seconds", *figures, sep=", ")


if __name__ == "__main__":
    main()
