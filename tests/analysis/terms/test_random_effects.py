"""Fits with random effects: against the truth, against NUTS, and with the other features."""

import io
import json
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sksurv.util import Surv

import pslib_jax as ps
from experiments.studies import multistate
from experiments.studies.centres import BASELINE, EFFECTS, FORMULA, trial
from pslib_jax import inference
from pslib_jax.cli import main
from tests.references import kept
from tests.references.cases import CASES
from tests.references.random_effects import DESIGNS, draws_of

pytestmark = [
    pytest.mark.filterwarnings("error::pslib_jax.DataWarning"),
    pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning"),
]

RUNS = 12
SDS = ["random(centre) sd", "random(centre, arm) sd", "random(surgeon) sd"]
QUICK = {"breakpoints": [1, 3], "num_particles": 300}
ROWS = pd.DataFrame({"arm": [0, 1], "age": 60, "sex": "f", "centre": [2, 99]})


def fitted(table, formula=FORMULA, **options):
    return ps.fit(table, "time", "event", formula=formula, **QUICK | options)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    return trial(400, 20).table.assign(sex=rng.choice(["f", "m"], 400), w=rng.integers(1, 3, 400))


@pytest.fixture(scope="module")
def fit(table):
    return fitted(table)


def test_the_truth_of_a_simulation_is_found():
    sds = {"centre_sd": 0.9, "slope_sd": 0.5, "surgeon_sd": 0.4}
    study, *truths = trial(6000, 200, surgeons=25, **sds)
    fit = fitted(study, f"{FORMULA} + random(surgeon)", static=True, num_particles=1000)
    wide = fit.hyperparameters(0.999).loc[SDS]
    assert (wide["lower"] < list(sds.values())).all() and (wide["upper"] > list(sds.values())).all()
    assert (wide["upper"] < 4 * wide["lower"]).all()
    assert (np.abs(fit.mean[0, 1:] - list(EFFECTS.values())) < 3.3 * fit.sd[0, 1:]).all()
    groups, truth = fit.random_effects(0.9), np.concatenate(truths)
    covered = ((groups["lower"] < truth) & (truth < groups["upper"])).mean()
    assert abs(covered - 0.9) < 3.3 * np.sqrt(0.9 * 0.1 / len(truth))
    assert np.corrcoef(groups.loc["random(centre)", "estimate"], truths[0])[0, 1] > 0.9

    total = np.hypot(sds["centre_sd"], sds["surgeon_sd"])
    frailties = np.exp(total * stats.norm.ppf((np.arange(1000) + 0.5) / 1000))
    band = fit.predict_survival_function({"arm": 0, "age": 60}, 1, level=0.999).iloc[0]
    assert band["lower"][0] < np.exp(-BASELINE * frailties).mean() < band["upper"][0]
    # Without the random effects, the ratio is that of the population, and is nearer to 1.
    plain = fitted(study, "arm + age", static=True)
    assert (np.abs(plain.mean[0, 1:]) < np.abs(fit.mean[0, 1:]) - fit.sd[0, 1:]).all()
    assert fit.log_evidence - plain.log_evidence > 100


@pytest.mark.parametrize("name", DESIGNS)
def test_an_intercept_a_slope_and_a_crossed_factor_are_those_of_nuts(name):
    fits = [CASES[name].fit(seed=seed) for seed in range(RUNS)]
    runs = [draws_of(fit) for fit in fits]
    for quantity in runs[0]:
        nuts = kept.reference(name, fits[0], quantity)
        draws = np.array([run[quantity] for run in runs])
        for statistic in ("mean", "median" if quantity == "sds" else "sd"):
            ours = kept.STATISTICS[statistic](draws, axis=1)
            error = np.hypot(stats.sem(ours), getattr(nuts, f"{statistic}_error"))
            distance = np.abs(ours.mean(axis=0) - getattr(nuts, statistic))
            bound = stats.t(kept.NUM_BATCHES - 1).isf(1e-4 / error.size) * error
            assert (distance < np.minimum(bound, 0.1 * nuts.sd)).all(), (quantity, statistic)


def test_the_unit_and_the_origin_of_a_slope_change_nothing(table):
    formula = "random(centre) + random(centre, age)"
    years, months = fitted(table, formula), fitted(table.assign(age=12 * table.age - 700), formula)
    assert abs(years.log_evidence - months.log_evidence) < 4 * years.diagnostics.log_evidence_error
    sds = [it.hyperparameters()["median"].iloc[-2:] for it in (years, months)]
    np.testing.assert_allclose(sds[0], sds[1] * [1, 12], rtol=0.2)


OTHER_FEATURES = {
    "weights": {"weights_col": "w"},
    "robust": {"cluster_col": "centre"},
    "strata": {"strata": "sex"},
    "slope in strata": {"formula": "arm + random(centre, arm)", "strata": "centre"},
    "frailty": {"frailty": "surgeon"},
    "smooth": {"formula": "s(age, by=sex) + offset(0.1 * arm) + random(centre/sex)"},
    "given steps": {"evolution": ps.RandomWalk([0.1, 0.01, 0])},
    "periods": {"entry_col": "began", "id_col": "who"},
    "spans": {"lower_col": "seen"},
    "excess": {"expected_col": "rate"},
}


@pytest.mark.parametrize("options", OTHER_FEATURES.values(), ids=OTHER_FEATURES)
def test_other_features_fit_predict_and_save(table, options, tmp_path):
    table = table.assign(who=table.index, began=0.0, seen=0.8 * table.time)
    table = table.assign(rate=1e-4 * table.age + 1e-3 * table.time)
    if "entry_col" in options:
        earlier = table.assign(time=table.time / 2, event=0)
        table = pd.concat([earlier, table.assign(began=earlier.time)], ignore_index=True)
    fit = fitted(table, **options)
    fit.save(tmp_path / "fit.pslib")
    back, rows = ps.load(tmp_path / "fit.pslib"), table.head(2)
    pd.testing.assert_frame_equal(back.random_effects(), fit.random_effects())
    pd.testing.assert_series_equal(back.log_predictive_density(), fit.log_predictive_density())
    if options.get("strata") != "centre":
        rows = rows.assign(centre=[2, 99])
    curves = fit.predict_survival_function(rows, [1, 2])
    pd.testing.assert_frame_equal(back.predict_survival_function(rows, [1, 2]), curves)
    average = fit.standardize(rows.assign(w=1), times=[1, 2])["estimate"]
    np.testing.assert_allclose(average, curves.mean(axis=1), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty": "centre"}, "cannot be told apart"),
        ({"strata": "centre"}, "already accounted for by strata"),
        ({"method": "pslib"}, "cannot fit random effects"),
    ],
)
def test_what_makes_no_sense_is_refused(table, options, message):
    with pytest.raises(ps.DataError, match=message):
        fitted(table, **options)


def test_competing_causes_agree_on_a_new_group(table):
    causes = table.assign(cause=table.event * (1 + table.index % 2))
    fits = ps.fit_competing(causes, "time", "cause", censored=0, formula=FORMULA, **QUICK)
    incidence = fits.predict_cumulative_incidence(ROWS, times=2, cause=1)
    average = fits.standardize(ROWS, times=2, cause=1)["estimate"]
    np.testing.assert_allclose(average, incidence.mean(axis=1), atol=2e-4)


def test_the_states_of_a_new_group_are_standardised_and_saved(tmp_path):
    stays = multistate.stays(300).assign(centre=lambda it: it["id"] % 12)
    options = multistate.COLUMNS | QUICK | {"formula": "arm + random(centre)"}
    states, asked = ps.fit_multistate(stays, **options), {"times": 2, "num_draws": 5}
    states.save(tmp_path / "states.pslib")
    back = ps.load(tmp_path / "states.pslib")
    shares = [back.predict_occupancy(ROWS, state=it, **asked) for it in multistate.STATES]
    np.testing.assert_allclose(sum(shares), 1, atol=1e-5)
    average = states.standardize(ROWS.assign(was="well"), state="ill", **asked)["estimate"]
    np.testing.assert_allclose(average, shares[1].mean(axis=1), atol=1e-5)
    typical = states.predict_occupancy(ROWS, state="ill", frailty=1, **asked).iloc[0]
    assert typical[0] == pytest.approx(shares[1].iloc[0, 0])
    assert typical[1] != pytest.approx(shares[1].iloc[0, 1])


def assert_same_posterior(fit, other):
    """Each group's effects, and the curves of a fitted group and of a new one."""
    ours, theirs = fit.random_effects(), other.random_effects()
    pd.testing.assert_index_equal(ours.index, theirs.index)
    sds = (ours["upper"] - ours["lower"]) / 4
    least_effective_draws = QUICK["num_particles"] / 3
    error = np.sqrt(2 / least_effective_draws)  # of a difference between two means, in sds
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * error * sds).all()
    ours, theirs = (it.predict_survival_function(ROWS, 2, level=0.95) for it in (fit, other))
    sds = (ours["upper"] - ours["lower"]) / 4
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * error * sds).all(axis=None)


def test_imputed_tables_that_agree_give_the_fit_of_one(table, fit, tmp_path):
    tables = [table.assign(age=table.age + (table.index == row)) for row in range(3)]
    ps.fit_imputed(tables, "time", "event", formula=FORMULA, **QUICK).save(tmp_path / "fit.pslib")
    assert_same_posterior(fit, ps.load(tmp_path / "fit.pslib"))


def test_the_estimator_gives_the_fit(table, fit):
    outcome = Surv.from_arrays(table.event == 1, table.time)
    estimator = ps.SurvivalEstimator(formula=FORMULA, **QUICK)
    estimator.fit(table[["arm", "age", "centre"]], outcome)
    for rows in (ROWS, ROWS.drop(columns="centre")):
        expected = fit.predict_survival_function(rows, 2)
        np.testing.assert_allclose(estimator.predict_survival_function(rows, 2), expected)


def test_the_pure_sampler_gives_the_fit(table, fit):
    problem = ps.prepare(table, "time", "event", formula=FORMULA, breakpoints=[1, 3])
    key, count = jax.random.key(0), QUICK["num_particles"]
    posterior = inference.dense_smoother(key, problem.data, problem.prior, count)
    assert_same_posterior(fit, problem.to_fit(posterior))


LABELS = {
    "floats": lambda centre: centre / 10,
    "text": lambda centre: centre.map("c{:02}".format),
    "unused levels": lambda centre: pd.Categorical(centre, categories=range(-3, 120)),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
def test_the_type_of_the_labels_changes_nothing(table, fit, label):
    other = fitted(table.assign(centre=label(table.centre)))
    np.testing.assert_allclose(other.random_effects(), fit.random_effects())
    found = other.predict_survival_function(ROWS.assign(centre=label(ROWS.centre)), 2)
    np.testing.assert_allclose(found, fit.predict_survival_function(ROWS, 2))


def test_a_group_with_no_events_has_the_lowest_effect_and_a_finite_one(table):
    spared = table.assign(event=table.event * (table.centre != 4))
    effects = fitted(spared, "arm + random(centre)").random_effects().loc["random(centre)"]
    assert effects["estimate"].idxmin() == 4 and effects.loc[4, "lower"] > -5


@pytest.mark.parametrize("by", ["site", "sex"])
def test_kaplan_meier_knows_the_groups_without_the_table(table, by):
    table = table.assign(site=table.centre.mod(3).map({0: "oslo", 1: "bergen", 2: "alta"}))
    fit = fitted(table, "arm + random(site/sex)")
    given, recalled = (fit.plot_kaplan_meier(it, by=by) for it in (table, None))
    assert len(given.lines) >= 2 * table[by].nunique()
    for ours, theirs in zip(recalled.lines, given.lines, strict=True):
        np.testing.assert_allclose(ours.get_xydata(), theirs.get_xydata())
    texts = [[it.get_text() for it in ax.get_legend().get_texts()] for ax in (given, recalled)]
    assert texts[0] == texts[1]


def test_selection_tries_each_random_term_and_prefers_the_truth(table):
    strong = trial(400, 20, centre_sd=1, slope_sd=0).table
    found = ps.select(
        strong, "time", "event", formula="random(centre)", subsets=True, folds=2, **QUICK
    )
    assert found.table["formula"].tolist() == ["random(centre)", "1"]


def test_printing_arviz_and_the_report_show_the_effects(fit, tmp_path):
    assert "random(centre, arm): 20 groups, sd 0." in repr(fit)
    draws = fit.to_arviz().posterior["random(centre, arm)"].sel({"centre group": 7})
    estimate = fit.random_effects().loc[("random(centre, arm)", 7), "estimate"]
    np.testing.assert_allclose(draws.mean(), estimate)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "shared a random intercept and a random slope on arm" in page
    assert "random(centre, arm) sd" in page


def test_the_command_keeps_the_labels(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = table.assign(centre="0" + table.centre.astype(str))
    table.to_csv("study.csv", index=False)
    table.head(2).to_csv("new.csv", index=False)
    outcome = ["--duration", "time", "--event", "event", "--formula", FORMULA]
    assert main(["fit", "study.csv", *outcome, "--out", "."]) == 0
    assert main(["predict", "fit.pslib", "new.csv", "--times", "2", "--out", "."]) == 0
    fit = ps.load("fit.pslib")
    assert ("random(centre)", "07") in fit.random_effects().index
    written = pd.read_csv("random_effects.csv", dtype={"group": str}).set_index(["term", "group"])
    pd.testing.assert_frame_equal(written, fit.random_effects(), check_index_type=False)
    expected = fit.predict_survival_function(table.head(2), 2).iloc[0]
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["survival"], expected, atol=1e-4)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize("damage", ["members.npy", "term_draws_1.npy", "term_draws", "effects"])
def test_a_damaged_file_is_refused(fit, damage, tmp_path):
    fit.save(tmp_path / "fit.pslib")
    with zipfile.ZipFile(tmp_path / "fit.pslib") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["fit.json"])
    if damage in members:
        array = np.load(io.BytesIO(members[damage]))
        members[damage] = npy(array - 1 if damage == "members.npy" else array[:, 1:])
    elif damage == "effects":
        header["schema"]["random"]["effects"][1]["column"] = 3
    else:
        del header["term_draws"]
    with zipfile.ZipFile(tmp_path / "damaged.pslib", "w") as archive:
        for name, contents in (members | {"fit.json": json.dumps(header)}).items():
            archive.writestr(name, contents)
    with pytest.raises(ps.DataError, match=damage):
        ps.load(tmp_path / "damaged.pslib")
