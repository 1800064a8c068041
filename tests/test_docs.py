"""The README and the docs show what their examples give, and the API page lists every name."""

import inspect
import re
from pathlib import Path

import pytest

import pslib_jax as ps
from docs import examples
from docs.hooks import api, offline

ROOT = Path(__file__).parent.parent
PAGES = examples.pages()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_give(page):
    if faults := examples.faults(page, examples.run(page)):
        remedy = f"If that is right, run: python docs/examples.py {page.relative_to(ROOT)}"
        pytest.fail("\n\n".join([*faults, remedy]), pytrace=False)


def test_the_readme_is_among_the_pages():
    assert ROOT / "README.md" in PAGES


@pytest.fixture
def page(tmp_path):
    return tmp_path / "page.md"


def test_a_broken_example_fails_at_its_line(page):
    page.write_text("```python\nzero = 0\n```\n\n```sh\nls\n```\n\n```python\n1 / zero\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        examples.run(page)
    assert caught.traceback[-1].lineno + 1 == 10


WARNS = "import warnings, pslib_jax as ps; warnings.warn('Few.', ps.DataWarning)"


@pytest.mark.parametrize(
    ("code", "before", "after"),
    [
        ("print(2)", "", "\n\n```text\n2\n```"),
        ("print(2)", "\n\n```text\n20\n```", "\n\n```text\n2\n```"),
        ("pass", "\n\n```text\n2\n```", ""),
        (WARNS, "", "\n\n```text\nDataWarning: Few.\n```"),
    ],
    ids=["missing", "wrong", "left over", "warning"],
)
def test_a_stale_output_is_found_and_rewritten(page, code, before, after):
    layout = "```python\n{}\n```{}\n\nProse.\n\n```text\nnot an output\n```\n"
    page.write_text(layout.format(code, before))
    assert len(examples.faults(page, examples.run(page))) == 1
    examples.refresh(page)
    assert page.read_text() == layout.format(code, after)
    assert not examples.faults(page, examples.run(page))


def test_only_a_figure_that_is_shown_is_kept(page):
    code = "from PIL import Image\nfor name in 'ab': Image.new('RGB', (9, 9)).save(name + '.png')"
    page.write_text(f"```python\n{code}\n```\n\n![first](a.png)\n")
    examples.refresh(page)
    assert [file.name for file in page.parent.glob("*.png")] == ["a.png"]


@pytest.mark.parametrize(
    ("stored", "fresh", "same"),
    [
        ("vf  2.06 -0.00", "vf 2.09  0.01", True),
        ("1,878 rows, 1.0e+03", "1,878 rows, 987.5", True),
        ("vf 2.06", "vf 2.36", False),
        ("vf 0.46", "vf -0.46", False),
        ("vf 2.06", "chf 2.06", False),
        ("vf 2.06", "vf NaN", False),
        ("vf 2.06", "vf 2.06 1.61", False),
    ],
)
def test_outputs_may_differ_by_noise_alone(stored, fresh, same):
    assert examples.agree(stored, fresh) == same


def public_names():
    for prefix, module in {"": ps, "model.": ps.model, "inference.": ps.inference}.items():
        yield prefix.rstrip(".") or "pslib_jax"
        for name in set(module.__all__) - {"__version__"}:
            yield prefix + name
            if inspect.isclass(value := getattr(module, name)):
                for member, method in inspect.getmembers(value, inspect.isfunction):
                    if not member.startswith("_") and method.__module__.startswith("pslib_jax"):
                        yield f"{prefix}{name}.{member}"


def test_the_api_page_lists_each_public_name_once():
    listed = api.ROW.findall((ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(public_names())


@pytest.mark.parametrize(
    ("name", "text", "loads"),
    [
        ("a.html", '<script src="https://example.org/a.js"></script>', True),
        ("a.html", '<link rel="stylesheet" href="//example.org/a.css">', True),
        ("a.html", '<img srcset="a.png 1x, https://example.org/a.png 2x">', True),
        ("a.css", '@font-face { src: url("https://example.org/a.woff") }', True),
        ("a.html", '<a href="https://example.org"><img src="a.png"></a>', False),
    ],
)
def test_the_site_may_link_to_another_host_but_load_nothing_from_it(tmp_path, name, text, loads):
    (tmp_path / name).write_text(text)
    assert bool(list(offline.foreign_loads(tmp_path))) == loads


def test_relative_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
