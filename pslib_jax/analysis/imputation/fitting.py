"""`fit_imputed`: from several completed tables to one `Fit`."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import InferenceWarning, collected, kept, warn
from pslib_jax._options import ModelOptions, split_options
from pslib_jax.analysis.fitting import fit_problem, fit_study
from pslib_jax.analysis.imputation.pooling import (
    ENOUGH_TABLES,
    missing_information,
    pooled,
    share_for_pool,
    too_few_tables,
)
from pslib_jax.analysis.imputation.posing import posed_alike
from pslib_jax.analysis.imputation.tables import seeds_of_tables, studies_of
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.hazard_ratios import averaged_draws
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.progress import stage_bar
from pslib_jax.analysis.sampling.run import pose_model
from pslib_jax.analysis.sampling.settings import checked
from pslib_jax.analysis.terms.strata import ANCHORED, WITHIN
from pslib_jax.data.messages import show
from pslib_jax.data.study.imputed import (
    COVARIATES,
    Imputations,
    imputed_rows,
    load_tables,
    naming_table,
)
from pslib_jax.data.study.study import Study

# A check that fails in fewer of the tables has little weight in the pooled draws, and among many
# tables some fail by chance. It is then a note, unless those tables have an sd that is so many
# times the usual one, as they do if they lack a level.
SHARE_WORTH_A_WARNING, _WIDE = 0.2, 2.0
_FIGURE = re.compile(r"(?<![\w'.])\d[\d,.]*(e[-+]?\d+)?")


class _Finding(NamedTuple):
    text: str
    tables: list[int]  # that have it, counted from 0


def fit_imputed(
    tables: Iterable[Any], duration_col: str, event_col: str | None = None, **options: Any
) -> Fit:
    """Fit a model to each of several imputed tables, and pool the draws into one `Fit`.

    The tables get one coding, one prior and one set of cut points. The pooled draws have the mean
    and the variance of Rubin's rules, and `hazard_ratios()` gains the column `missing_information`.
    Whatever uses the fitted rows, such as `standardize`, `waic` or `residuals`, pairs each draw
    with its own table.

    Args:
        tables: the completed tables, as frames or paths; 20 are usually enough. They have the same
            rows in the same order, and may differ in their covariates, strata, weights and
            population rates. Impute with the outcome among the predictors.
        duration_col: the column of the times at which the rows end.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        **options: those of `fit`. Each table is fitted with `num_particles` and a seed of its own.

    Returns:
        A `Fit` whose `paths` (draws, intervals, coefficients) come equally from all the tables.
        There are about `num_particles` of them, and at least 100 for each table.

    Raises:
        DataError: for fewer than two tables, or tables whose rows or outcomes differ.

    Warns:
        InferenceWarning: as `fit` does, and if there are too few tables for what is missing.

    Examples:
        >>> guesses = np.random.default_rng(0).normal(60, 10, (10, 400))  # crude, to show the call
        >>> tables = [table.assign(age=table.age.where(table.index >= 20, it)) for it in guesses]
        >>> pooled = ps.fit_imputed(tables, "time", "event", formula="arm + age")
        >>> pooled.hazard_ratios()[["hazard_ratio", "missing_information"]].round(2)
              hazard_ratio  missing_information
        term
        arm           0.64                 0.01
        age           1.03                 0.14
    """
    progress = options.pop("progress", None)
    table_options, model = split_options(
        "fit_imputed", duration_col=duration_col, event_col=event_col, **options
    )
    settings = checked(model)
    with kept() as about_tables:
        studies, raised = load_tables(tables, table_options, exact=settings.method == "pslib")
        for finding in _once_each(raised):
            warn(finding.text)
    schema = replace(studies[0].schema, warnings=tuple(about_tables))
    studies = [replace(study, schema=schema) for study in studies]
    if imputed_rows(studies).any():
        return _fit_and_pool(studies, settings, progress)
    plain = fit_study(studies[0], settings, progress)
    note = f"The {len(studies)} tables agree in all that the model uses, so one was fitted."
    return replace(
        plain,
        diagnostics=replace(plain.diagnostics, notes=(*plain.diagnostics.notes, note)),
        _imputations=Imputations((plain._study,), np.zeros(len(plain.paths), int)),
    )


def _fit_and_pool(studies: list[Study], settings: ModelOptions, progress: bool | None) -> Fit:
    problems, about_model, fits = [], [], []
    for number, study in enumerate(studies, 1):
        with collected() as raised, naming_table(number):
            problems.append(pose_model(study, settings))
        about_model.append(raised)
    of_posing = [finding.text for finding in _once_each(about_model)]
    for text in of_posing:
        warn(text)

    seeds = seeds_of_tables(settings.seed, len(studies))
    with stage_bar(progress) as tick:
        for number, (problem, seed) in enumerate(zip(posed_alike(problems), seeds, strict=True), 1):
            with collected(), naming_table(number):  # each fit keeps its own warnings
                fit = fit_problem(problem, replace(settings, seed=seed), progress=False)
            fits.append(share_for_pool(fit, len(studies)))
            tick("tables", number, len(studies))

    record = pooled(fits, settings.seed)
    if any(fit._settings.get(WITHIN) == ANCHORED for fit in fits):
        record = replace(record, _settings=record._settings | {WITHIN: ANCHORED})
    findings = _once_each([fit.diagnostics.warnings for fit in fits])
    warnings = [it.text for it in findings if _has_weight(it, fits)]
    notes = [it.text for it in _once_each([fit.diagnostics.notes for fit in fits])]
    notes += [it.text for it in findings if it.text not in warnings]
    shares = missing_information(record, averaged_draws(record).T)
    missing = dict(zip(record.names[1:], shares.tolist(), strict=True))
    diagnostics = replace(
        record.diagnostics,
        warnings=(*warnings, *_of_number_of_tables(record, missing)),
        notes=(*notes, _pooling_note(record, missing)),
        data_warnings=tuple(dict.fromkeys((*studies[0].schema.warnings, *of_posing))),
    )
    for text in diagnostics.warnings:
        warn(text, InferenceWarning)
    changed: dict[str, Any] = {"diagnostics": diagnostics}
    return Fit(**vars(record) | changed)


def _once_each(by_table: Sequence[Collection[str]]) -> list[_Finding]:
    """Texts that differ only in their figures are one. It says so if some tables lack it."""
    alike: dict[str, dict[int, str]] = {}
    for number, texts in enumerate(by_table, 1):
        for text in texts:
            key = _FIGURE.sub("#", text)
            while number in alike.setdefault(key, {}):  # one table has two such texts
                key += "#"
            alike[key][number] = text
    findings = []
    for own in alike.values():
        number, text = next(iter(own.items()))
        if len(own) == 1:
            text = f"In table {number} of {len(by_table)}: {text}"
        elif len(own) < len(by_table):
            text = f"In {len(own)} of the {len(by_table)} tables, such as table {number}: {text}"
        findings.append(_Finding(text, [it - 1 for it in own]))
    return findings


def _has_weight(finding: _Finding, fits: Sequence[FitRecord]) -> bool:
    sds = np.stack([fit.sd for fit in fits])
    is_wide = (sds[finding.tables] > _WIDE * np.median(sds, axis=0)).any()
    return bool(len(finding.tables) >= SHARE_WORTH_A_WARNING * len(fits) or is_wide)


def _pooling_note(fit: FitRecord, missing: dict[str, float]) -> str:
    studies = studies_of(fit)
    most = f" {_most_missing(missing)}" if missing else ""
    return (
        f"The draws are pooled from {len(studies)} imputed tables, which differ in "
        f"{imputed_rows(studies).sum():,} of {len(studies[0]):,} rows.{most} The evidence, WAIC, "
        "scores and residuals are means over the tables. Counts by an imputed column, and the "
        "Kaplan-Meier check, are of the first table."
    )


def _of_number_of_tables(fit: FitRecord, missing: dict[str, float]) -> list[str]:
    """A warning's text, if the intervals suffer from the tables being few."""
    studies = studies_of(fit)
    imputed = float(imputed_rows(studies, COVARIATES).mean())
    if not (
        missing and (shortfall := too_few_tables(len(studies), max(missing.values()), imputed))
    ):
        return []
    return [
        f"{len(studies)} imputed tables are too few, where {imputed:.0%} of the rows have an "
        f"imputed value. {_most_missing(missing)} The estimates would move with another set of "
        f"tables, and an interval may be about {shortfall:.0%} too narrow. Impute {ENOUGH_TABLES} "
        "tables or more."
    ]


def _most_missing(missing: dict[str, float]) -> str:
    name = max(missing, key=missing.__getitem__)
    return f"The largest share of missing information is {missing[name]:.0%}, for {show(name)}."
