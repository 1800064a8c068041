"""Only a formula that the user typed is code. Each text here would create a file if it ran."""

import numpy as np
import pytest

from pslib_jax import DataError
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.schema import Schema
from tests.data.samples import assert_same, encode, load

TOUCH = "open('ran','w')"


@pytest.fixture(autouse=True)
def nothing_ran(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob("ran*"))


def test_the_probe_would_be_noticed(table, tmp_path):
    load(table, formula=f"I(age + bool({TOUCH}.close()))")
    (tmp_path / "ran").unlink()


@pytest.mark.parametrize(
    "text",
    [
        TOUCH,
        f"{{{TOUCH}}}",
        f"a` + {{{TOUCH}}} + `b",
        f"a\\` + {TOUCH} + `b\\",
        f'") + {TOUCH} + ("',
        f"') + {TOUCH} + ('",
        "=1+1 <b> $x$ {0.__class__} %in% ~ |",
        "_quoted_0_",
        ".",
    ],
)
def test_names_and_cells_stay_text(table, text):
    cells = text if text != "." else "x"
    odd = table.rename(columns={"dose": text}).replace({"city": {"New York": cells}})
    odd.to_csv("odd.csv", index=False)
    for source in (odd, "odd.csv"):
        study = load(source, formula=None)
        assert study.schema.names[2] == text
        assert study.design[:, 2].tolist() == table.dose.tolist()
        assert_same(load(source, formula=study.schema.formula), study)
        assert_same(load(source, formula="."), study)
        assert_same(read_study(Schema.from_dict(study.schema.to_dict()), source), study)
    centred = load(odd, formula=f"center({study.schema.term_formulas[text]}) + C(city, Sum)")
    np.testing.assert_allclose(centred.design[:, 1], table.dose - table.dose.mean())


@pytest.mark.parametrize(
    "code",
    [
        TOUCH,
        "__import__('os').mkdir('ran')",
        "x0.tofile('ran')",
        "np.save('ran', x0)",
        "np.log.__class__",
        "np.add.reduce(x0)",
        "np.add(x0, 1, x0)",
        "np.log(x0, out=x0)",
        "contr.treatment.__init__.__globals__",
        "center(x0, _state=x0)",
        "center(**{'data': x0})",
        "center(*[x0])",
        "I(I)(x0)",
        f"center(x0, scale={TOUCH})",
        f"(lambda: {TOUCH})()",
        f"[{TOUCH} for _ in x0]",
        f"x0[{TOUCH}]",
        'f"{' + TOUCH + '}"',
        "(y := x0)",
        "x1",
        "import os",
        pytest.param("-" * 9000 + "x0", id="deep"),
    ],
)
def test_an_edited_term_is_refused(table, code):
    saved = load(table, formula="center(age)").schema.to_dict()
    saved["factors"][0].update(code=code, trusted=True)
    with pytest.raises(DataError, match="altered"):
        Schema.from_dict(saved)


@pytest.mark.parametrize(
    "code",
    [
        "x0 + 9**9**9**9",
        "x0 + 'a' * 10**12",
        "poly(x0, 10**9)",
        "bs(x0, df=1000000000)",
        f"center(x0, '\")+{TOUCH.replace(chr(39), chr(34))}+(\"')",
    ],
)
def test_an_edited_term_inside_the_language_fails_harmlessly(table, code):
    saved = load(table, formula="center(age)").schema.to_dict()
    saved["factors"][0].update(code=code, trusted=True)
    schema = Schema.from_dict(saved)
    with pytest.raises(DataError):
        encode(schema, table)


def test_the_saved_formula_and_names_are_only_labels(table):
    study = load(table, formula="center(age)")
    saved = study.schema.to_dict()
    saved["formula"] = saved["names"][1] = saved["factors"][0]["name"] = TOUCH
    saved["terms"][1][:2] = [TOUCH, TOUCH]
    np.testing.assert_array_equal(encode(Schema.from_dict(saved), table)[0], study.design)
