import io
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.analysis.assessment import variation
from tests.analysis.handmade import PROFILES, SMALL, make_fit, make_table, widened

STUDY = "study.csv --duration time --event dead --breakpoints 0.3 1 2.5 --num-particles 500"


def test_a_terminal_gets_the_hazard_ratios_and_a_pipe_does_not_pay_for_them(pslib, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(variation, "_table")
        assert "interval  start" in pslib(f"fit {STUDY}")[1]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    out = pslib(f"fit {STUDY} --level 0.8")[1]
    row = next(line for line in out.splitlines() if line.startswith("x "))
    expected = ps.fit("study.csv", "time", "dead", **SMALL).hazard_ratios(0.8).loc["x"]
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected, atol=0.005)
    assert "interval  start" not in out


def test_competing_risks_from_the_table_to_the_report(pslib, folder):
    table = make_table()
    table["dead"] = np.where(table["dead"], ["relapse", "death"] * 60, "none")
    table.to_csv("study.csv", index=False)
    status, out, _ = pslib(f"fit {STUDY} --censored none --out out")
    risks = ps.fit_competing("study.csv", "time", "dead", "none", **SMALL)
    assert status == 0
    for summary in (
        pd.read_csv("out/summary.csv"),
        pd.read_csv(io.StringIO(out.split("\n\n")[1]), sep=r"\s+"),
    ):
        assert list(summary.columns[:2]) == ["cause", "term"]
        own = summary.query("cause == 'relapse'")["mean"]
        np.testing.assert_allclose(own, risks.fits["relapse"].summary()["mean"], rtol=1e-3)
    assert pslib("predict out/fit.pslib new.csv --times 2 --out out")[0] == 0
    incidence = pd.read_csv("out/predictions.csv").set_index("cause")["cumulative_incidence"]
    expected = risks.predict_cumulative_incidence(PROFILES, 2, "death")
    np.testing.assert_allclose(incidence["death"], expected.iloc[0])
    assert matplotlib.image.imread("out/survival.png").std() > 0
    assert "must be survival or" in pslib("predict out/fit.pslib new.csv --quantity median")[2]
    assert pslib("report out/fit.pslib --out out")[0] == 0
    assert "incidence of relapse" in (folder / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("frailty", ["fitted", 2.0])
def test_predict_takes_a_frailty(pslib, frailty):
    fit = widened(make_fit(make_table().assign(g=np.arange(120) % 5), frailty="g"), 0.5)
    fit.save("saved.pslib")
    PROFILES.assign(g=[0, 3, 4]).to_csv("new.csv", index=False)
    out = pslib(f"predict saved.pslib new.csv --times 2 --frailty {frailty}")[1]
    expected = fit.predict_survival_function("new.csv", 2, frailty=frailty)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["survival"], expected.iloc[0])


def test_a_report_from_a_table_is_the_librarys(pslib, folder):
    flags = "--at x 0 1.5 --times 2 --label x dose --time-unit years --title Trial --out a/b.html"
    assert pslib(f"report {STUDY} {flags}") == (
        0,
        "",
        f"wrote {folder.joinpath('a', 'b.html').relative_to(folder)}\n",
    )
    page = {"times": [2], "labels": {"x": "dose"}, "time_unit": "years", "title": "Trial"}
    ps.fit("study.csv", "time", "dead", **SMALL).report("own.html", at={"x": [0, 1.5]}, **page)
    assert (folder / "a/b.html").read_bytes() == (folder / "own.html").read_bytes()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("report study.csv", 1, "give --duration and --event"),
        ("report study.csv --duration time", 2, "needs both"),
        ("report saved.pslib --formula x", 2, "need a table"),
        ("predict saved.pslib new.csv --cause 1", 1, "--cause applies only"),
        ("predict saved.pslib new.csv --quantity cumulative-incidence", 1, "--competing"),
        ("predict saved.pslib new.csv --frailty own", 2, "'fitted' or a number"),
    ],
)
def test_mistakes_are_named(pslib, line, status, message):
    code, _, err = pslib(line)
    assert code == status
    assert message in err
