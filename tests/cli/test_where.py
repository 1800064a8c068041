"""`--where`, and labels on their way through the command."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.data.samples import make_table

FIT = "--duration time --event dead --formula age --num-particles 200"
PAGE = Path(__file__).parents[2] / "docs" / "trials.md"


@pytest.fixture
def table(folder):
    row = np.arange(120)
    table = make_table(120).assign(
        who=[f"{i:04}" for i in row],
        PARAMCD=np.resize(["OS  ", "PFS"], 120),
        site=np.resize(["01", "1", "2"], 120),
        region=np.resize(["NA", "EU", "EU", ""], 120),
        level=np.resize(["0.5", "1", "1.0", "2"], 120),
    )
    table.to_csv("trial.csv", index=False)
    ps.fit(table[::2], "time", "dead", formula="age", num_particles=200).save("age.pslib")
    return table


def subjects(pslib, options, *more):
    status, out, err = pslib(f"predict age.pslib {options} --times 1", *more)
    assert status == 0, err
    return [row[0] for row in csv.reader(out.splitlines())][1:]


def test_values_match_as_they_are_typed_and_rows_keep_their_numbers(pslib, table):
    number = np.arange(1, 121)
    expected = {
        ("PARAMCD", "OS"): number[::2],
        ("PARAMCD", "os"): number[::2],
        ("site", "01"): number[::3],
        ("site", "1", "2"): number[number % 3 != 1],
        ("region", "NA"): number[::4],
        ("region", ""): number[3::4],
        ("level", "1"): number[np.isin(number % 4, (2, 3))],
        ("level", ".50", "--where", "site", "01"): number[::12],
    }
    for words, rows in expected.items():
        assert subjects(pslib, "trial.csv", "--where", *words) == list(map(str, rows)), words


def test_a_labelled_value_matches_by_label_and_by_code(pslib, table):
    coded = table[["age"]].assign(sex=np.resize([1, 2, 2], 120))
    coded.to_stata("trial.dta", write_index=False, value_labels={"sex": {1: "Male", 2: "Female"}})
    for value in ("Male", "1"):
        assert subjects(pslib, f"trial.dta --where sex {value}") == list(map(str, range(1, 121, 3)))


@pytest.mark.parametrize(
    ("where", "status", "message"),
    [
        ("PARAM OS", 1, "no column 'PARAM' (--where). The columns are 'time', 'dead'"),
        (
            "PARAMCD OS DFS",
            1,
            "No row has 'DFS' in 'PARAMCD' (--where). The values are 'OS', 'PFS'",
        ),
        ("PARAMCD PFS --where region NA", 1, "No row among those where PARAMCD is 'PFS' has 'NA'"),
        ("PARAMCD=OS", 2, "--where takes a column and its values"),
    ],
)
def test_a_mistaken_selection_is_refused(pslib, table, where, status, message):
    outcome = pslib(f"fit trial.csv {FIT} --where {where}")
    assert outcome[0] == status
    assert message in outcome[2]


def test_messages_point_to_the_files_rows(pslib, table):
    table.assign(age=table["age"].mask(table.index == 7)).to_csv("gap.csv", index=False)
    assert "in row 7 (counting from 0)" in pslib(f"fit gap.csv {FIT} --where PARAMCD PFS")[2]
    assert pslib(f"fit {FIT} --where PARAMCD OS gap.csv")[0] == 0


def test_select_chooses_from_both_files_and_an_option_may_suit_only_one(pslib, table):
    table.to_excel("trial.xlsx", sheet_name="S", index=False)
    table.assign(time=table["time"].where(table.index % 2 == 0)).to_csv("test.csv", index=False)
    search = "--equal-events 10 20 --sheet S --test test.csv --where PARAMCD OS --out best"
    status, _, err = pslib(f"select trial.xlsx {FIT} {search}")
    assert status == 0, err
    assert "Selected 60 of the file's 120 rows" in str(ps.load("best/fit.pslib"))


def test_predict_prints_identifiers_as_the_file_has_them(pslib, table):
    for ids in (["007", "7", "7"], ["1.10", "1e5", "NA"], [str(2**53 + 1), ""], ["TRUE", "false"]):
        pd.DataFrame({"tag": ids, "age": 60}).to_csv("ids.csv", index=False)
        assert subjects(pslib, "ids.csv --id tag") == ids


def test_the_manuals_commands_fit_the_rows_that_they_name(pslib):
    text, made = PAGE.read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], made)
    for line in re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].replace("\\\n", "").splitlines():
        status, _, err = pslib("", *shlex.split(line)[1:])
        assert status == 0 and "warning" not in err, err
    overall = made["endpoints"][0].query("ITTFL == 'Y'")
    fit = ps.load("os/fit.pslib")
    assert fit.residuals().index.tolist() == overall["USUBJID"].tolist()
    assert fit._study.event.tolist() == (overall["CNSR"] == 0).tolist()
    note = f"Selected {len(overall)} of the file's 800 rows: those where PARAMCD is 'OS' and ITTFL"
    assert note in " ".join(str(fit).split())
    assert f"Selected {len(overall)} of the file" in Path("os/report.html").read_text("utf-8")


def test_several_censoring_codes_get_the_advice_that_suits_them(pslib, table):
    table.assign(CNSR=table.index % 3).to_csv("codes.csv", index=False)
    assert "(--event-value 0)" in pslib("fit codes.csv --duration time --event CNSR")[2]
