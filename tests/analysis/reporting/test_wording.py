import pytest

import pslib_jax as ps
from pslib_jax.analysis.reporting.wording import Wording, interval_text
from tests.analysis.handmade import make_fit, make_table

TABLE = make_table().assign(stage=["I", "II", "III"] * 40, arm=["a", "b"] * 60)
TIMES = "\N{MULTIPLICATION SIGN}"


@pytest.mark.parametrize(
    ("formula", "labels", "last"),
    [
        ("C(stage)", None, "stage: III vs I"),
        ("C(stage, contr.treatment('III'))", None, "stage: II vs III"),
        ("C(stage, contr.sum)", None, "C(stage, contr.sum)[S.II]"),
        ("stage*arm", None, f"stage (III vs I) {TIMES} arm (b vs a)"),
        ("x:arm", None, f"x {TIMES} arm = b"),
        ("center(x)", None, "x"),
        ("s(x)", None, "x (linear part)"),
        ("bs(x, df=3)", {"x": "age"}, "bs(age, df=3)[3]"),
        ("exp(x)", {"x": r"\1"}, r"exp(\1)"),
        ("stage", {"stage": "Stage", "I": "early"}, "Stage: III vs early"),
        ("stage", {"stage[T.III]": "late"}, "late"),
        ("stage", {"stage: III vs I": "late"}, "late"),
    ],
)
def test_a_coefficient_reads_as_in_a_paper(formula, labels, last):
    assert Wording(make_fit(TABLE, formula=formula), labels).coefficients()[-1] == last


def test_a_unit_is_named_but_never_converted():
    assert make_fit().plot("x", time_unit="months")[0].get_xlabel().startswith("time (months")
    table = TABLE.assign(time=(TABLE["time"] * 86_400e3).astype(int).astype("timedelta64[ms]"))
    with pytest.raises(ps.DataError, match="counts time in days"):
        make_fit(table, time_unit="days").plot(time_unit="years")


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((0.6826, 0.5357, 0.8703), "0.68 (0.54 to 0.87)"),
        ((0.99771, 0.99662, 0.99884), "0.9977 (0.9966 to 0.9988)"),
        ((0.05, 0.0012, 2.0), "0.0500 (0.0012 to 2.0000)"),
        ((1e9, 2.0, float("inf")), "1e+09 (2 to inf)"),
    ],
)
def test_rounding_keeps_an_interval_apart(values, text):
    assert interval_text(*values) == text
