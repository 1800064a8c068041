"""`s(x, by=g)` through every way of fitting, with groups that are given as bare numbers."""

import jax
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.cli import main

TERM = "s(age, by=stage, k=5)"
MODEL = {"formula": TERM, "static": True, "breakpoints": [2, 5]}
QUICK = MODEL | {"num_particles": 400}
AGES = np.array([45.0, 60.0, 75.0])


def log_hazard(age, stage):
    """A U in stage 1, a line in stage 2 and an arch in stage 3: not linear in the stage."""
    z = (age - 60) / 10
    return np.log(0.15) + np.choose(stage - 1, [0.4 * z**2 - 0.5, 0.5 + 0.3 * z, -0.3 * z**2])


@pytest.fixture(scope="module")
def table():
    rng, size = np.random.default_rng(0), 1500
    age, stage = rng.uniform(40, 80, size), rng.integers(1, 4, size)
    time, end = rng.exponential(np.exp(-log_hazard(age, stage))), rng.uniform(5, 12, size)
    outcome = {"time": np.minimum(time, end), "event": time <= end}
    return pd.DataFrame({**outcome, "age": age, "stage": stage, "noise": rng.random(size)})


def assert_finds_the_truth(fit):
    """The ratios of stages 2 and 3 to stage 1, at each age, within 3.5 posterior sd."""
    ratios = fit.hazard_ratios(at={"age": AGES})
    for stage in (2, 3):
        rows = ratios.loc[f"C(stage)[T.{stage}]", ["hazard_ratio", "lower", "upper"]]
        estimate, lower, upper = np.log(rows.to_numpy(float)).T
        sd = (upper - lower) / (2 * 1.96)
        truth = log_hazard(AGES, stage) - log_hazard(AGES, 1)
        assert (np.abs(estimate - truth) < 3.5 * sd).all() and sd.max() < 0.25
    assert sum("read as groups" in note for note in fit.diagnostics.notes) == 1


def test_delayed_entry(table):
    late = table.assign(entry=2 * table.noise).query("entry < time")
    assert_finds_the_truth(ps.fit(late, "time", "event", entry_col="entry", **QUICK))


def test_events_in_spans(table):
    seen = table.assign(lower=np.floor(table.time), event=table.time.lt(5) & table.event)
    seen["time"] = np.where(seen.event, seen.lower + 1, 5)
    assert_finds_the_truth(ps.fit(seen, "time", "event", lower_col="lower", **QUICK))


def test_competing_risks(table):
    leaving = -15 * np.log(table.noise)
    to = np.select([leaving < table.time, table.event], ["left", "ill"], "no")
    seen = table.assign(time=np.minimum(table.time, leaving), to=to)
    causes = ps.fit_competing(seen, "time", "to", censored="no", **QUICK)
    assert_finds_the_truth(causes.fits["ill"])


def test_multi_state(table):
    first = table.assign(id=table.index, start=0.0, was="well")
    first["to"] = np.where(table.event, "ill", "no")
    second = first[table.event].assign(start=table.time, was="ill", to="dead")
    second["time"] -= 3 * np.log(second.noise)
    columns = {"state_col": "was", "entry_col": "start", "id_col": "id"}
    states = ps.fit_multistate(pd.concat([first, second]), "time", "to", "no", **columns, **QUICK)
    assert_finds_the_truth(states.fits["well", "ill"])


def test_imputed_ages_and_groups(table):
    rng, is_missing = np.random.default_rng(1), table.noise < 0.02
    tables = [
        table.assign(**{n: table[n].mask(is_missing, rng.permutation(table[n])) for n in names})
        for names in [("age", "stage")] * 3
    ]
    assert_finds_the_truth(ps.fit_imputed(tables, "time", "event", **QUICK))


def test_the_pure_sampler(table):
    problem = ps.prepare(table, "time", "event", **MODEL)
    sample = jax.jit(ps.inference.dense_smoother, static_argnames="num_particles")
    posterior = sample(jax.random.key(0), problem.data, problem.prior, num_particles=400)
    assert_finds_the_truth(problem.to_fit(posterior))


def test_the_command(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("study.csv", index=False)
    table[:3].to_csv("new.csv", index=False)
    study = ["study.csv", "--duration", "time", "--event", "event", "--formula", TERM]
    assert main(["fit", *study, "--breakpoints", "2", "5", "--out", "."]) == 0
    assert "read as groups" in capsys.readouterr().out
    assert_finds_the_truth(ps.load("fit.pslib"))
    assert main(["predict", "fit.pslib", "new.csv"]) == 0


def test_cross_validation_prefers_groups_to_an_amount(table):
    scores = {
        by: ps.cross_validate(
            table, "time", "event", folds=2, **QUICK | {"formula": f"s(age, by={by}, k=5)"}
        )
        for by in ("stage", "I(stage)")
    }
    assert ps.compare(scores).index[0] == "stage"


def test_the_groups_keep_their_names(table):
    floats = table.astype({"stage": float})
    fit = ps.fit(floats, "time", "event", **QUICK | {"static": "stage"})
    moves = dict(zip(fit.names, np.ptp(fit.mean, axis=0) > 0, strict=True))
    assert moves["age"] and not moves["C(stage)[T.2.0]"] and not moves["C(stage)[T.3.0]"]
    curves, *others = np.ravel(fit.plot([TERM, "stage", "s(age, by=stage)[2]"]))
    legend = curves.get_legend()
    assert [it.get_text() for it in (legend.get_title(), *legend.get_texts())] == ["stage", *"123"]
    assert len(others) == 3


def test_subsets_list_each_model_once(table):
    chosen = ps.select(table[:600], "time", "event", formula=TERM, subsets=True, num_particles=500)
    assert sorted(chosen.table["formula"]) == ["1", "C(stage)", TERM]
