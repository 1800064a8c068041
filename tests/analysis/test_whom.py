"""Every result, on every shape of study, is right for those it is about or is doubted by name.

A check is a generator: it makes the call, yields, and then compares the result with the truth.
Where `DOUBTED` has no entry, the call must raise no warning and the comparison must hold.
"""

import re
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import gammaln

import pslib_jax as ps
from tests.analysis import shapes
from tests.analysis.shapes import EFFECTS, OTHER_RATE, TICK, case_of, fit_of, rate, risks_of

SHAPES = [*shapes.BUILDERS, "one_cause"]
PROFILE, TIME, ARMS = pd.DataFrame({"arm": [0], "z": [1]}), 3.0, {"arm": [0, 1]}
(PROFILE_RATE,) = rate(PROFILE)
SDS = 4  # by which an estimate may miss; the grid makes several hundred comparisons
CHANCE_GAIN = 15  # in log likelihood, by fitting four parameters: exceeded once in 200,000

CURVES = "predict_survival_function predict_median predict_percentile predict_restricted_mean"
CURVES += " predict_survival_along predict_contrast plot_survival"
AVERAGES = "standardize plot_standardized plot_cumulative_incidence"
FORECASTS = "brier_score calibration plot_calibration cross_predict"
IN_SAMPLE = "waic loo"
BY_SUBJECT = f"log_predictive_density {IN_SAMPLE} to_arviz cross_validate select compare"
DOUBTED = {
    "periods_without_id": {f"{AVERAGES} {FORECASTS} {BY_SUBJECT} residuals": "id_col"},
    "changing_covariate": {f"{AVERAGES} {FORECASTS}": "'z' changes"},
    "frequency_weights": {"loo": "'count' count copies"},
    "sampling_weights": {f"{IN_SAMPLE} to_arviz compare": "robust"},
    "recurrent_with_cluster": {
        f"{CURVES} {AVERAGES} {FORECASTS}": "Events recur.*frailty='id'",
        f"{IN_SAMPLE} to_arviz compare": "robust",
    },
    "spells_without_id": {"residuals": "id_col"},
    "one_cause": {f"{CURVES} {AVERAGES} {FORECASTS}": "one cause among competing"},
}
DOUBTED_COUNTS = {
    shape: "times between events" if "spells" in shape else "No subject is seen at risk after"
    for shape in SHAPES
    if not shape.startswith("recurrent")
}
# These describe coefficients or the sampler. The first test of `hazard_ratios` stands for them.
ABOUT_NOBODY = "summary hyperparameters time_variation design plot plot_forest plot_ess"
ABOUT_NOBODY += " random_effects"
NEED_NO_FIT = "cross_validate cross_predict select"
OF_FIT, OF_RISKS = {}, {}


def checks(registry, *names):
    """Enter a check under the names of its methods: by default, under its own."""

    def enter(check):
        registry.update(dict.fromkeys(names or [check.__name__], check))
        return check

    return enter


def survival(case, rates, time):
    """The truth, over any frailty."""
    total = (rates + OTHER_RATE * case.competes) * time
    return (1 + case.variance * total) ** (-1 / case.variance) if case.variance else np.exp(-total)


def incidence(case, rates, time):
    return rates / (rates + OTHER_RATE) * (1 - survival(case, rates, time))


def averaged(case, curve, time=TIME):
    """The truth over the people, under each arm."""
    rates = [rate(case.people.assign(arm=arm)) for arm in ARMS["arm"]]
    return [np.average(curve(case, it, time), weights=case.people["weight"]) for it in rates]


def assert_covers(result, truth):
    """The truth is within a few of the sds that the 95% band implies, and those are small."""
    estimate, lower, upper = (np.ravel(result[it]) for it in ("estimate", "lower", "upper"))
    sd = (upper - lower) / 3.92
    assert (np.abs(estimate - truth) < SDS * sd).all()
    assert (sd < 0.2 * np.abs(truth)).all()


def at_risk(case, times):
    """Counted in the table, with those who enter at 0 counted there."""
    start, stop, count = (case.table[it].to_numpy() for it in ("start", "stop", "count"))
    return [count @ (((start < it) | (start == 0)) & (it <= stop)) for it in times]


def assert_at_risk(case, ax):
    written = [it for it in ax.texts if it.get_gid() == "number at risk"]
    totals = pd.Series([int(it.get_text().replace(",", "")) for it in written])
    totals = totals.groupby([it.xy[0] for it in written]).sum()
    assert list(totals) == at_risk(case, totals.index)


def until_first_event(case):
    """The case with the rows that a survival curve is about. Both eyes have a first event."""
    if len(case.people) == len(case.table) or not case.variance:
        return case
    return case._replace(table=case.table.drop_duplicates("id"))


def drawn_at(line, time=TIME):
    return np.interp(time, *line.get_data())


def log_likelihood(case):
    """Of the whole table under the truth, with sampling weights left out."""
    table, rates = case.table, rate(case.table)
    hazards, at_events = rates * (table["stop"] - table["start"]), np.log(rates)
    if case.options.get("weights_col") == "count":
        at_events = np.log(np.expm1(rates * TICK))
    total = table["count"] @ (table["event"] * at_events)
    if "frailty" not in case.options:
        return total - table["count"] @ hazards
    events, hazards = (it.groupby(table["id"]).sum() for it in (table["event"], hazards))
    k = 1 / case.variance
    return total + np.sum(
        gammaln(k + events) - gammaln(k) + k * np.log(k) - (k + events) * np.log(k + hazards)
    )


def assert_scores(case, total, num_entries):
    assert num_entries == case.table["id"].nunique()
    assert total == pytest.approx(log_likelihood(case), abs=CHANCE_GAIN)


@checks(OF_FIT)
def hazard_ratios(case, fit):
    table = fit.hazard_ratios()
    yield
    assert_covers(table.rename(columns={"hazard_ratio": "estimate"}), np.exp([*EFFECTS.values()]))


@checks(OF_FIT)
@checks(OF_RISKS)
def predict_survival_function(case, fit):
    result = fit.predict_survival_function(PROFILE, TIME, level=0.95)
    yield
    assert_covers(result, survival(case, PROFILE_RATE, TIME))


@checks(OF_FIT)
def predict_hazard(case, fit):
    result = fit.predict_hazard(PROFILE, TIME, level=0.95)
    yield  # under a frailty, that of those with no event yet; else that of all
    variance = case.variance * ("frailty" in case.options)
    assert_covers(result, PROFILE_RATE / (1 + variance * PROFILE_RATE * TIME))


@checks(OF_FIT)
def predict_cumulative_hazard(case, fit):
    result = fit.predict_cumulative_hazard(PROFILE, TIME, level=0.95, frailty=1)
    yield
    assert_covers(result, PROFILE_RATE * TIME)


@checks(OF_FIT)
def predict_event_count(case, fit):
    result = fit.predict_event_count(PROFILE, TIME, level=0.95)
    yield
    assert_covers(result, PROFILE_RATE * TIME)


def time_to(case, chance):
    if case.variance:
        return (chance**-case.variance - 1) / case.variance / PROFILE_RATE
    return -np.log(chance) / PROFILE_RATE


@checks(OF_FIT)
def predict_median(case, fit):
    result = fit.predict_median(PROFILE, level=0.95)
    yield
    assert_covers(result, time_to(case, 0.5))


@checks(OF_FIT)
def predict_percentile(case, fit):
    result = fit.predict_percentile(PROFILE, 0.8, level=0.95)
    yield
    assert_covers(result, time_to(case, 0.8))


@checks(OF_FIT)
def predict_restricted_mean(case, fit):
    result = fit.predict_restricted_mean(PROFILE, TIME, level=0.95)
    yield
    assert_covers(result, quad(lambda time: survival(case, PROFILE_RATE, time), 0, TIME)[0])


@checks(OF_FIT)
def predict_survival_along(case, fit):
    history = pd.DataFrame({"id": 7, "start": [0.0, 1.0], "arm": 0, "z": [0, 1]})
    result = fit.predict_survival_along(history, TIME, start_col="start", level=0.95)
    yield
    assert_covers(result, survival(case, rate(history) @ [1, TIME - 1] / TIME, TIME))


@checks(OF_FIT)
def predict_contrast(case, fit):
    other = PROFILE.assign(z=-1)
    result = fit.predict_contrast(other, PROFILE, TIME, level=0.95)
    yield
    assert_covers(result, survival(case, rate(other), TIME) - survival(case, PROFILE_RATE, TIME))


@checks(OF_FIT)
def arrays(case, fit):
    found = fit.arrays(PROFILE)
    yield
    draws = found["paths"][:, 0] @ found["design"][0]
    assert abs(draws.mean() - np.log(PROFILE_RATE)) < SDS * draws.std()


@checks(OF_FIT)
def standardize(case, fit):
    result, given = (fit.standardize(it, ARMS, TIME) for it in (None, case.table))
    yield
    assert_covers(result, averaged(case, survival))
    np.testing.assert_allclose(given, result, rtol=1e-5)
    assert f"the {case.num_subjects:,} fitted subjects" in result.attrs["over"]


@checks(OF_FIT)
def plot_survival(case, fit):
    ax = fit.plot_survival(PROFILE)
    yield
    expected = fit.predict_survival_function(PROFILE, TIME).iloc[0, 0]
    assert drawn_at(ax.lines[0]) == pytest.approx(expected, abs=1e-3)
    assert_at_risk(until_first_event(case), ax)


@checks(OF_FIT)
def plot_standardized(case, fit):
    ax = fit.plot_standardized(at=ARMS, times=[0, TIME, shapes.END - 1])
    yield
    expected = fit.standardize(at=ARMS, times=TIME)["estimate"]
    np.testing.assert_allclose([drawn_at(line) for line in ax.lines[:2]], expected, rtol=1e-5)
    assert_at_risk(until_first_event(case), ax)


@checks(OF_FIT)
def plot_kaplan_meier(case, fit):
    ax = fit.plot_kaplan_meier()
    yield
    if "entry_col" in case.options and case.variance:  # the events recur
        quantity, truth = "mean number of events", TIME * rate(case.people).mean()
    elif case.competes:
        mean_rate = quad(lambda time: hazard_of_all(case, time), 0, TIME)[0]
        quantity, truth = "cumulative cause-specific hazard", mean_rate
    else:
        quantity, truth = "survival probability" + " of a spell" * bool(case.variance), None
    assert ax.get_ylabel() == quantity
    assert_check(case, ax, truth)


def hazard_of_all(case, time):
    """Among those still at risk."""
    rates = rate(case.people)
    return np.average(rates, weights=survival(case, rates, time))


def assert_check(case, ax, truth):
    """The model follows the estimate, and both any truth."""
    model, (times, values) = drawn_at(ax.lines[0]), ax.lines[1].get_data()
    seen = values[np.searchsorted(times, TIME, side="right") - 1]
    error = SDS * np.sqrt(seen * (1 + case.variance) / case.num_subjects)
    assert model == pytest.approx(seen, abs=error / 2)
    assert truth is None or seen == pytest.approx(truth, abs=error)
    assert_at_risk(case, ax)


def assert_forecasts(case, table=None, brier=None):
    """Each is from its subject's entry. At most half of what is known is lost to censoring."""
    people = case.people
    alive = survival(case, rate(people), TIME - people["start"])
    size = people["weight"].sum() ** 2 / (people["weight"] ** 2 / people["count"]).sum()
    error = SDS * 0.5 / np.sqrt(size / 2)
    if brier is not None:
        expected = np.average(alive * (1 - alive), weights=people["weight"])
        assert brier.item() == pytest.approx(expected, abs=error / 2)
    if table is not None:
        assert table["subjects"].item() == people["count"].sum()
        risk = 1 - np.average(alive, weights=people["weight"])
        np.testing.assert_allclose(table[["predicted", "observed"]], risk, atol=error)
        assert_covers(table.rename(columns={"observed": "estimate"}), risk)


@checks(OF_FIT)
def brier_score(case, fit):
    result, given = (fit.brier_score(it, times=TIME) for it in (None, case.table))
    yield
    assert_forecasts(case, brier=result)
    np.testing.assert_allclose(given, result)


@checks(OF_FIT)
def calibration(case, fit):
    table = fit.calibration(times=TIME, bins=1)
    yield
    assert_forecasts(case, table)


@checks(OF_FIT)
def plot_calibration(case, fit):
    ax = fit.plot_calibration(times=TIME, bins=1)
    yield
    expected = fit.calibration(times=TIME, bins=1)[["predicted", "observed"]]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)


@checks(OF_FIT)
def cross_predict(case, fit):
    forecasts = ps.cross_predict(case.table, **case.arguments, times=TIME, folds=2)
    yield
    assert_forecasts(case, forecasts.calibration(bins=1), forecasts.brier_score())


@checks(OF_FIT)
def residuals(case, fit):
    result = fit.residuals()
    yield
    table = case.table
    assert len(result) == table["id"].nunique()
    weights = table.groupby("id")["weight"].first().to_numpy()
    assert abs(np.average(result, weights=weights)) < SDS / np.sqrt(case.num_subjects)
    if "frailty" not in case.options:
        exposure = table["stop"] - table["start"]
        expected = (table["event"] - rate(table) * exposure).groupby(table["id"]).sum()
        assert np.corrcoef(result, expected)[0, 1] > 0.99


@checks(OF_FIT)
def frailties(case, fit):
    if "frailty" not in case.options:
        with pytest.raises(ps.DataError, match="no frailty"):
            fit.frailties()
    yield
    if "frailty" in case.options:
        truth = case.table.groupby("id")["frailty"].first()
        estimate = fit.frailties().iloc[:, 0]
        # The truth scatters about a posterior mean, so the slope is 1.
        (slope, _), covariance = np.polyfit(estimate, truth[estimate.index], 1, cov=True)
        assert slope == pytest.approx(1, abs=2 * SDS * np.sqrt(covariance[0, 0]))


def of_copies(case, scores):
    """The sum of weighted scores, with sampling weights divided out."""
    if case.options.get("weights_col") == "weight":
        scores = scores / case.table["weight"] * case.table["weight"].mean()
    return scores.sum()


@checks(OF_FIT)
def log_predictive_density(case, fit):
    scores = fit.log_predictive_density()
    yield
    assert_scores(case, of_copies(case, scores), len(scores))


@checks(OF_FIT)
def waic(case, fit):
    value = fit.waic()
    yield
    assert -value / 2 == pytest.approx(log_likelihood(case), abs=CHANCE_GAIN)


@checks(OF_FIT)
def compare(case, fit):
    table = ps.compare({"only": fit})
    yield
    assert -table["waic"].item() / 2 == pytest.approx(log_likelihood(case), abs=CHANCE_GAIN)


@checks(OF_FIT)
def loo(case, fit):
    result = fit.loo()
    yield
    pointwise = result.loo_i if hasattr(result, "loo_i") else result.elpd_i
    assert_scores(case, float(pointwise.sum()), pointwise.size)
    assert -2 * float(pointwise.sum()) == pytest.approx(fit.waic(), abs=1)


@checks(OF_FIT)
def to_arviz(case, fit):
    values = fit.to_arviz(log_likelihood=True).log_likelihood["survival"].to_numpy()[0]
    yield
    assert_scores(case, values.mean(axis=0).sum(), values.shape[1])


@checks(OF_FIT)
def cross_validate(case, fit):
    table = ps.cross_validate(case.table, **case.arguments, folds=2)
    yield
    is_counted = case.options.get("weights_col") == "count"
    assert_scores(case, table["log_density"] @ table["weight"] ** is_counted, len(table))


@checks(OF_FIT)
def select(case, fit):
    arguments = {name: it for name, it in case.arguments.items() if name != "formula"}
    search = ps.select(case.table, **arguments, formulas=["arm", "arm + z"], test=case.table)
    yield
    assert list(search.table["formula"]) == ["arm + z", "arm"]
    if "waic" in search.table:
        best = search.table["waic"].iloc[0]
        assert -best / 2 == pytest.approx(log_likelihood(case), abs=CHANCE_GAIN)


def assert_counts(case, text, causes):
    is_unlinked = "entry_col" in case.options and case.table["id"].duplicated().any()
    is_unlinked &= "id_col" not in case.options
    whom = f"{len(case.table):,} rows" if is_unlinked else f"{case.num_subjects:,} subjects"
    for cause in causes:
        events = case.table["count"] @ (case.table["cause"] == cause)
        assert re.search(rf"{whom}[^.]*?, {events:,} events", " ".join(text.split()))


@checks(OF_FIT, "__repr__", "_repr_html_")
def printing(case, fit):
    texts = repr(fit), fit._repr_html_()
    yield
    for text in texts:
        assert_counts(case, text, [1])


@checks(OF_RISKS, "__repr__", "_repr_html_")
def printing_causes(case, risks):
    texts = repr(risks), risks._repr_html_()
    yield
    for text in texts:
        assert_counts(case, text, [1, 2])


@checks(OF_RISKS, "hazard_ratios")
def ratios_by_cause(case, risks):
    table = risks.hazard_ratios().rename(columns={"hazard_ratio": "estimate"})
    yield
    assert_covers(table, np.exp([*EFFECTS.values(), 0, 0]))


@checks(OF_RISKS)
def predict_cumulative_incidence(case, risks):
    result = risks.predict_cumulative_incidence(PROFILE, TIME, 1, 0.95)
    yield
    assert_covers(result, incidence(case, PROFILE_RATE, TIME))


@checks(OF_RISKS, "standardize")
def standardize_causes(case, risks):
    of_cause, of_all = (risks.standardize(at=ARMS, times=TIME, cause=it) for it in (1, None))
    yield
    assert_covers(of_cause, averaged(case, incidence))
    assert_covers(of_all, averaged(case, survival))


@checks(OF_RISKS)
def plot_cumulative_incidence(case, risks):
    ax = risks.plot_cumulative_incidence(times=[0, TIME, shapes.END - 1], cause=1, at=ARMS)
    yield
    expected = risks.standardize(at=ARMS, times=TIME, cause=1)["estimate"]
    np.testing.assert_allclose([drawn_at(line) for line in ax.lines[:2]], expected, rtol=1e-5)
    assert_at_risk(case, ax)


@checks(OF_RISKS)
def plot_aalen_johansen(case, risks):
    ax, _ = risks.plot_aalen_johansen()
    yield
    people, is_fixed = case.people, case.table["z"].max() == 1
    truth = np.average(incidence(case, rate(people), TIME), weights=people["weight"])
    assert_check(case, ax, truth if is_fixed else None)


def run(check, method, shape, case, result):
    doubts = [why for names, why in DOUBTED.get(shape, {}).items() if method in names.split()]
    if method == "predict_event_count" and shape in DOUBTED_COUNTS:
        doubts = [DOUBTED_COUNTS[shape]]
    steps = check(case, result)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            next(steps)
        except ps.DataError as error:
            warnings.warn(str(error), ps.DataWarning, stacklevel=1)
    said = [str(it.message) for it in raised if it.category.__module__.startswith("pslib_jax")]
    if doubts:
        assert any(re.search(doubts[0], text) for text in said), said
    else:
        assert not said
        assert next(steps, "done") == "done"
    plt.close("all")


def cells(registry):
    return [(shape, method) for shape in SHAPES for method in registry if is_cell(shape, method)]


def is_cell(shape, method):
    """Checks that serve two names run once, and no function of a table can fit one cause alone."""
    return method != "_repr_html_" and not (shape == "one_cause" and method in NEED_NO_FIT.split())


@pytest.mark.parametrize(("shape", "method"), cells(OF_FIT))
def test_a_fit(shape, method):
    run(OF_FIT[method], method, shape, case_of(shape), fit_of(shape))


@pytest.mark.parametrize(
    ("shape", "method"), [cell for cell in cells(OF_RISKS) if cell[0] in shapes.WITH_CAUSES]
)
def test_competing_risks(shape, method):
    run(OF_RISKS[method], method, shape, case_of(shape, True), risks_of(shape))


@pytest.mark.parametrize(("kind", "registry"), [(ps.Fit, OF_FIT), (ps.CompetingRisks, OF_RISKS)])
def test_every_public_method_has_a_row(kind, registry):
    methods = {it for it in dir(kind) if not it.startswith("_") and callable(getattr(kind, it))}
    assert methods <= {*registry, *ABOUT_NOBODY.split(), "save", "report"}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_itself_has_no_warning_and_is_the_same_when_saved(shape, tmp_path):
    fit = fit_of(shape)
    assert not fit.diagnostics.warnings + fit.diagnostics.data_warnings
    fit.save(tmp_path / "fit")
    for method in ("standardize", "plot_survival"):
        run(OF_FIT[method], method, shape, case_of(shape), ps.load(tmp_path / "fit"))


@pytest.mark.parametrize("shape", [it for it in DOUBTED if it != "spells_without_id"])
def test_the_report_leaves_out_what_is_doubted_and_counts_the_table(shape, tmp_path):
    with warnings.catch_warnings(action="error", category=ps.DataWarning):
        fit_of(shape).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    doubted = " ".join(DOUBTED.get(shape, {})).split()
    assert ("No standardised curve" in page) == ("standardize" in doubted)
    assert ("Calibration is not shown" in page) == ("calibration" in doubted)
    assert_counts(case_of(shape), page, [1])


def test_counts_are_the_tables_where_the_clock_and_the_other_causes_move_its_times(tmp_path):
    case = case_of("frequency_weights", True)
    table = case.table.assign(stop=case.table["stop"] - TICK * (case.table["cause"] > 0))
    arguments = case.arguments | {"event_col": "cause", "rounding": "down"}
    ps.fit_competing(table, **arguments).save(tmp_path / "risks")
    risks = ps.load(tmp_path / "risks")
    assert_at_risk(case._replace(table=table), risks.plot_cumulative_incidence())
    plt.close("all")


def test_causes_from_an_earlier_file_learn_of_each_other():
    fits = risks_of("one_row_each").fits
    alone = {
        cause: replace(it, _study=replace(it._study, other_cause=None))
        for cause, it in fits.items()
    }
    with pytest.warns(ps.DataWarning, match="one cause among competing"):
        ps.CompetingRisks(alone).fits[1].predict_survival_function(PROFILE, TIME)


@pytest.mark.parametrize("shape", ["sampling_weights", "two_eyes"])
def test_the_calibration_interval_is_as_wide_as_the_bootstrap_of_subjects_says(shape):
    """With no censoring, the observed risk is a weighted share."""
    case, random = case_of(shape), np.random.default_rng(0)
    table = case.table.query("event or stop >= @TIME")
    result = fit_of(shape).calibration(table, times=TIME, bins=1).iloc[0]
    sums = (
        table.assign(dead=table["weight"] * (table["stop"] < TIME))
        .groupby("id")[["dead", "weight"]]
        .sum()
    )
    drawn = sums.to_numpy()[random.integers(len(sums), size=(2000, len(sums)))].sum(axis=1)
    sd = np.std(drawn[:, 0] / drawn[:, 1])
    assert (result["upper"] - result["lower"]) / 3.92 == pytest.approx(sd, rel=SDS / np.sqrt(4000))


def test_a_life_table_gives_what_the_expanded_table_does():
    case, weighted = case_of("frequency_weights"), fit_of("frequency_weights")
    copies = case.table.loc[case.table.index.repeat(case.table["count"])].reset_index(drop=True)
    expanded = ps.fit(copies, **case.arguments | {"weights_col": None})
    for result in (
        lambda fit: fit.standardize(at=ARMS, times=TIME),
        lambda fit: fit.brier_score(times=TIME),
        lambda fit: fit.calibration(times=TIME, bins=3),
        lambda fit: fit.log_predictive_density().sum(),
        lambda fit: fit.waic(),
        lambda fit: ps.compare({"only": fit}),
    ):
        np.testing.assert_allclose(result(weighted), result(expanded), rtol=1e-3)


def test_following_the_advice_on_a_covariate_that_changes_ends_the_warning():
    case, fit = case_of("changing_covariate"), fit_of("changing_covariate")
    with warnings.catch_warnings(action="error"):
        assert_covers(fit.standardize(case.people, ARMS, TIME), averaged(case, survival))
        held = fit.standardize(at=PROFILE.to_dict("list"), times=TIME)
    assert_covers(held, survival(case, PROFILE_RATE, TIME))


def test_without_an_id_the_average_is_still_the_cohorts_but_a_given_table_is_doubted():
    case, fit = case_of("periods_without_id"), fit_of("periods_without_id")
    with pytest.warns(ps.DataWarning, match="id_col"):
        assert_covers(fit.standardize(at=ARMS, times=TIME), averaged(case, survival))
    with pytest.warns(ps.DataWarning, match="rows of data look like periods"):
        fit.standardize(case.table)
    with pytest.warns(ps.DataWarning, match="the column 'start' in data"):
        fit_of("periods").standardize(case.table[["id", "arm", "z"]])
    with warnings.catch_warnings(action="error"):
        fit.standardize(case.people)


UNNAMED, CLUSTERED = {"id_col": None, "cluster_col": None}, {"frailty": None, "cluster_col": "id"}


@pytest.mark.parametrize(
    ("shape", "options", "is_shuffled", "method", "doubt"),
    [
        ("recurrent_with_cluster", {"id_col": None}, False, "standardize", "Events recur"),
        ("recurrent_with_cluster", UNNAMED, True, "predict_median", "as if events recur"),
        ("successive_spells", CLUSTERED, False, "predict_median", "Events recur"),
        ("successive_spells", CLUSTERED, True, "predict_median", "sort each"),
        ("successive_spells", {}, True, "calibration", "Sort each"),
    ],
)
def test_other_ways_to_write_recurrences_are_doubted(shape, options, is_shuffled, method, doubt):
    case = case_of(shape)
    table = case.table.sample(frac=1, random_state=0) if is_shuffled else case.table
    fit = ps.fit(table, **case.arguments | options)
    with pytest.warns(ps.DataWarning, match=doubt):
        next(OF_FIT[method](case, fit))


def test_recurrences_that_the_hazard_explains_need_no_frailty():
    """With each subject's proneness as an offset, its events are a Poisson process."""
    case = case_of("recurrent_with_cluster")
    fit = ps.fit(case.table, **case.arguments | {"formula": "arm + z + offset(log(frailty))"})
    with warnings.catch_warnings(action="error"):
        result = fit.predict_survival_function(PROFILE.assign(frailty=1), TIME, level=0.95)
    assert_covers(result, np.exp(-PROFILE_RATE * TIME))


def test_the_estimator_weighs_copies_and_refuses_periods_and_causes():
    table = case_of("frequency_weights").table
    copies = table.loc[table.index.repeat(table["count"])]

    def score(rows, **weights):
        X, y = rows[["arm", "z"]], rows[["event", "stop"]].to_records(index=False)
        return ps.SurvivalEstimator(**shapes.MODEL).fit(X, y, **weights).score(X, y, **weights)

    assert score(table, sample_weight=table["count"]) == pytest.approx(score(copies))
    for fields in (["event", "start", "stop"], ["cause", "stop"]):
        with pytest.raises(ps.DataError, match=r"entry_col.*fit_competing"):
            ps.SurvivalEstimator().fit(table[["arm"]], table[fields].to_records(index=False))
