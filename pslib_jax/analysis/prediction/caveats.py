"""Where a result is not about whom its reader would take it to be about.

Each function gives the texts of the warnings for one kind of result, and none if it is right as it
stands. The hazards are right in all these cases, so the fit itself does not warn.
"""

from collections.abc import Collection, Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.analysis.imputation.tables import mean_over_tables
from pslib_jax.analysis.prediction.predictor import at_mean
from pslib_jax.analysis.prediction.units import expected_events, row_frailties, terms_of_rows
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.messages import listing, show
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of, shape_of
from pslib_jax.model.curves.hazards import mean_decay

BEYOND_CHANCE = 2.5  # standard deviations, of a bound that errs on the high side
SHARE_THAT_MATTERS = 0.05  # of the first events, or of all
MOST_SPANS = 2000  # that are looked at, to see how many events one holds

Fits = FitRecord | Sequence[FitRecord]
"""One fit, or those of all the competing causes."""

_first_events: WeakKeyDictionary[FitRecord, float] = WeakKeyDictionary()


def raise_all(texts: Iterable[str]) -> None:
    for text in texts:
        warn(text)


def check_survival(fits: Fits) -> None:
    """Raise the warnings of `of_survival`."""
    raise_all(of_survival(fits))


def of_survival(fits: Fits) -> list[str]:
    """For a survival curve, and whatever follows from one."""
    fits = _as_list(fits)
    study, texts = fits[0]._study, []
    shape = shape_of(study)
    if len(fits) == 1 and shape.is_one_cause:
        texts.append(
            "This is the fit of one cause among competing risks. Its survival is that of a world "
            "without the others, so 1 - survival overstates the cause's incidence. Use "
            "predict_cumulative_incidence, predict_survival_function or standardize of the "
            "result of fit_competing, or predict_occupancy of that of fit_multistate."
        )
    if shape.is_recurrent and shape.is_unlinked:
        texts.append(
            "Rows start where others end in an event, as if events recur, but there is no id_col. "
            f"So survival from this fit may not be the chance of having had no event. "
            f"{_NAME_THEM} {_COUNT_THEM}"
        )
    is_by_subject = study.schema.id_col in study.schema.group_cols
    if shape.is_order_unknown and study.schema.frailty is None and not is_by_subject:
        texts.append(
            "The rows are successive spells, so subjects with many events weigh most in the "
            "hazard, and survival from this fit may not be the chance of having had no event. Give "
            "frailty, or sort each subject's rows by time so that this can be checked."
        )
    ratio = max(map(_first_event_ratio, fits), key=lambda it: abs(it - 1))
    if ratio != 1:
        column = study.schema.id_col or study.schema.cluster_col or study.schema.frailty
        instead = " in place of cluster_col" * (study.schema.cluster_col is not None)
        remedy = f"frailty={show(column)}{instead}, or fit the first events alone"
        if study.schema.frailty == column or is_by_subject:
            remedy = "the number of earlier events as a covariate, or fit the first events alone"
        texts.append(
            f"Events recur, and there are {abs(ratio - 1):.0%} {'fewer' if ratio < 1 else 'more'} "
            "first events than the hazard of all events implies. So survival from this fit is not "
            f"the chance of having had no event. For that, give {remedy}."
            + f" {_COUNT_THEM}"
            * shape.is_recurrent
        )
    return texts


def of_event_counts(fit: FitRecord) -> list[str]:
    """For the expected number of events, which is the integral of their rate.

    Raises:
        DataError: if the clock starts again after each event.
    """
    study, texts = fit._study, []
    shape = shape_of(study)
    if shape.are_successive and not shape.is_recurrent:
        raise DataError(
            "An event count needs one clock for all of a subject's events, but these rows are the "
            "times between events, each from 0. Their cumulative hazard is not a mean count. Fit "
            "(start, stop] rows on the time since entry, with entry_col and id_col."
        )
    if not shape.is_recurrent:
        texts.append(
            "No subject is seen at risk after an event, so this count is only the cumulative "
            "hazard. If the event happens at most once, its expected number is the risk, 1 - "
            "survival. If it recurs, fit (start, stop] rows with entry_col and id_col."
        )
    if shape.is_one_cause:
        texts.append(
            "This is the fit of one cause among competing risks. Its event count is that of "
            "subjects whom no other cause removes, so it overstates the events that happen. To "
            "allow for an event that ends follow-up, such as death, use fit_multistate."
        )
    if study.expected is not None:
        texts.append(
            "With expected_col the fit is of the excess hazard, so the count leaves out the events "
            "that the population's rates explain. To count them all, fit without expected_col."
        )
    if names := shape.follow_events:
        texts.append(
            f"{listing(names, 20)} change{'s' * (len(names) == 1)} only after an event, as the "
            "number of earlier events does, but the count holds each covariate and stratum fixed. "
            "So it is not the mean number of events. For that, fit a model without "
            f"{'it' if len(names) == 1 else 'them'}, and with cluster_col or frailty."
        )
    if shape.is_recurrent and (unseen := mean_over_tables(fit, _unseen_share)) > SHARE_THAT_MATTERS:
        remedy = "leave out lower_col and " * (study.schema.lower_col is not None)
        texts.append(
            "The table shows at most one event in a step of its clock, or in a span. The count "
            f"includes the further ones that the fitted rate implies, which are {unseen:.0%} more. "
            f"To count only the events that such a table shows, {remedy}fit with resolution=0."
        )
    return texts


def of_average(fits: Fits, given: Collection[str] = ()) -> list[str]:
    """For a curve averaged over the fitted subjects, with the columns in `given` set."""
    return of_survival(fits) + of_fitted_subjects(_as_list(fits)[0]._study, given)


def of_fitted_subjects(study: Study, given: Collection[str]) -> list[str]:
    """Those of `of_average` that the rows alone decide."""
    texts = of_held_columns(study, given)
    if shape_of(study).is_unlinked:
        texts.append(
            f"{_no_id(study)} Rows that start where others end were left out of the average, which "
            f"may not leave each subject once. {_NAME_THEM}"
        )
    return texts


def of_held_columns(study: Study, given: Collection[str]) -> list[str]:
    """For an average that takes each subject's first row, and passes over the later ones."""
    if not (held := [name for name in shape_of(study).changing if name not in given]):
        return []
    return [
        f"{_changes(held)}, but the average holds each subject at its values on entry. So it is "
        "not the curve of the cohort. For that, fit a model of the values on entry alone. For a "
        "given course of values, use predict_survival_along. To hold them fixed on purpose, set "
        "them with at, or pass one row for each subject as data."
    ]


def of_forecasts(fit: FitRecord, study: Study | None = None) -> list[str]:
    """For the Brier score and the calibration of a study: by default, the one that was fitted."""
    return of_survival(fit) + of_forecast_subjects(fit._study if study is None else study)


def of_forecast_subjects(study: Study) -> list[str]:
    """Those of `of_forecasts` that the rows alone decide."""
    shape, texts = shape_of(study), []
    if shape.is_unlinked:
        texts.append(f"{_no_id(study)} Each row was given a forecast of its own. {_NAME_THEM}")
    if shape.is_order_unknown:
        texts.append(
            "The rows are successive spells, but not in the order in which they came, so each was "
            "given a forecast and subjects with many events count many times. Sort each subject's "
            "rows by time."
        )
    elif changing := [*shape.changing, *_changing_weights(study)]:
        texts.append(
            f"{_changes(changing)}, but a forecast holds each subject at its values on "
            "entry, so even the true model would look miscalibrated. Score a model of the values "
            "on entry alone. To check this one, use plot_kaplan_meier or cross_validate."
        )
    return texts


def of_subjects(study: Study) -> list[str]:
    """For a result that has an entry for each subject."""
    if not shape_of(study).lacks_id:
        return []
    return [f"{_no_id(study)} Each row was taken for a subject. {_NAME_THEM}"]


def of_units(study: Study) -> list[str]:
    """For scores, which go by group if there is a frailty."""
    return [] if len(study.groups) else of_subjects(study)


def of_leaving_out(study: Study) -> list[str]:
    """For `loo`, whose pointwise log likelihood has one entry for all of a subject's copies."""
    if len(study.groups) or copies_of(study).max() <= 1:
        return of_units(study)
    return [
        *of_units(study),
        f"The weights in {show(study.schema.weights_col)} count copies of a row, and loo leaves "
        "them all out at once. So it is harsher than on the expanded table. Use waic or "
        "cross_validate, which take one copy at a time.",
    ]


_NAME_THEM = "Name the column of the subjects with id_col (--id)."
_COUNT_THEM = "For the expected number of events, use predict_event_count."


def _no_id(study: Study) -> str:
    kind = "successive spells" if shape_of(study).are_successive else "periods"
    return f"The rows look like {kind} of fewer subjects, but there is no id_col."


def _changing_weights(study: Study) -> list[str]:
    shape = shape_of(study)
    if study.schema.weights_col is None or not shape.has_periods:
        return []
    rows = np.flatnonzero(shape.until_first_event)
    on_entry = study.weights[shape.starts[shape.leading[rows]]]
    return [] if np.allclose(study.weights[rows], on_entry, atol=0) else [study.schema.weights_col]


def _changes(names: Sequence[str]) -> str:
    return f"{listing(names, 20)} change{'s' * (len(names) == 1)} during follow-up"


def _as_list(fits: Fits) -> list[FitRecord]:
    return [fits] if isinstance(fits, FitRecord) else list(fits)


def _first_event_ratio(fit: FitRecord) -> float:
    """The first events seen over those expected, or 1 if the gap is small or could be chance.

    Survival is exp(-H) only if the hazard holds for those who have had no event yet. Where some
    subjects are more prone than the model knows, later events raise it above theirs.
    """
    shape = shape_of(fit._study)
    if shape.until_first_event.all():
        return 1.0
    if fit not in _first_events:
        seen, expected, variance = mean_over_tables(fit, _first_event_totals)
        least = max(BEYOND_CHANCE * np.sqrt(variance), SHARE_THAT_MATTERS * expected)
        _first_events[fit] = float(seen / expected) if abs(seen - expected) > least else 1.0
    return _first_events[fit]


def _first_event_totals(fit: FitRecord) -> np.ndarray:
    """(3,) the first events seen, those expected, and the variance of their difference."""
    study, first = fit._study, shape_of(fit._study).until_first_event
    due = study.weights * expected_events(fit, study)
    seen, expected = study.weights[first] @ study.event[first], due[first].sum()
    # A Poisson count's variance, given the total of all events, which the fit matches.
    variance = (due * study.weights / copies_of(study))[first].sum()
    return np.array([seen, expected, variance * (1 - expected / due.sum())])


def _unseen_share(fit: FitRecord) -> float:
    """For each event in the table, how many more its span is expected to hold.

    A span with the cumulative hazard H that has any event has H / (1 - exp(-H)) of them.
    """
    study = fit._study
    spans = np.flatnonzero(study.lower < study.exit)
    if not len(spans):
        return 0.0
    mean, some = at_mean(fit), spans[:: len(spans) // MOST_SPANS + 1]
    hazards = terms_of_rows(mean, study, some).span_hazards[:, 0] * row_frailties(mean, study)[some]
    further = np.average(1 / mean_decay(hazards) - 1, weights=study.weights[some])
    return float(further * study.weights[spans].sum() / (study.weights @ study.event))
