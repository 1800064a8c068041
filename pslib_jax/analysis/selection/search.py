"""One search over terms, evolutions and partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pslib_jax._errors import (
    DataError,
    DataWarning,
    InferenceWarning,
    Warnings,
    collected,
    kept,
    repeat,
    warn,
)
from pslib_jax._options import ModelOptions, TableOptions, split_options
from pslib_jax.analysis.assessment.scores import score_subjects
from pslib_jax.analysis.prediction.queries import warn_beyond
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.robust.wording import require_posterior
from pslib_jax.analysis.selection import candidates, validation
from pslib_jax.analysis.selection.comparison import choose_criterion, rank
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.random import group_columns
from pslib_jax.data.study.loading import label_columns
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.study import Study


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of `select`.

    Attributes:
        table: a data frame with a row for each candidate, indexed by rank from 1. It has the
            candidate's `formula`, `evolution` and `breakpoints`, the columns of `compare`, and the
            text of its `warnings`.
        best: the `Fit` of the first candidate to all of `data`.
    """

    table: pd.DataFrame
    best: Fit

    def __repr__(self) -> str:
        warned = ["yes" if text else "" for text in self.table["warnings"]]
        return self.table.assign(warnings=warned).to_string(float_format="{:.1f}".format)

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.1f}".format, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


def select(
    data: Any,
    duration_col: str,
    event_col: str | None = None,
    *,
    formulas: Sequence[str] | None = None,
    subsets: bool = False,
    evolutions: Sequence[Any] | None = None,
    partitions: Sequence[Any] | None = None,
    test: Any = None,
    folds: int | None = None,
    criterion: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit every combination of the given choices, and rank them on held-out subjects.

    All candidates use the same rows and the same folds. A candidate whose fit warns is ranked like
    the rest, with the warning in the table; the winner's warnings are also raised.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        formulas: the formulas to try.
        subsets: try every subset of each formula's terms, of which there may be up to 10.
        evolutions: the values of `evolution` to try, such as `[Discount(0.5), Learned()]`.
        partitions: the values of `breakpoints` to try.
        test: a table to score on. Default: cross-validate, as `cross_validate` does.
        folds: how many folds, when there is no `test`. Default: 5.
        criterion: "waic", or "deviance", which is -2 times the held-out log predictive density.
            Default: "waic" with `test`, as in the PSLiB paper, and otherwise, or with robust
            intervals, "deviance".
        progress: show a bar. Default: on a terminal.
        **options: any other arguments of `fit`, the same for all candidates.

    Returns:
        A `Selection`, with the ranking as `table` and the winner's fit as `best`.

    Examples:
        >>> selection = ps.select(table, "time", "event", formulas=["arm", "arm + age"], folds=2)
        >>> selection.table["formula"].tolist()
        ['arm + age', 'arm']
    """
    if test is not None and folds is not None:
        raise DataError("Give a test set or a number of folds, not both.")
    reading, model = split_options(
        "select", duration_col=duration_col, event_col=event_col, **options
    )
    formulas = candidates.alternatives(formulas, "formulas", reading.formula, "formula")
    evolutions = candidates.alternatives(evolutions, "evolutions", model.evolution, "evolution")
    partitions = candidates.alternatives(partitions, "partitions", model.breakpoints, "breakpoints")
    with collected() as notes, kept():
        labels = [*label_columns(reading), *group_columns(formulas)]
        studies = _load(Table(data, labels).frame, formulas, subsets, reading, model)
        tests = None if test is None else _load_tests(Table(test, labels).frame, studies)
    repeat(notes)
    first = next(iter(studies.values()))
    has_waic = test is not None and not first.schema.robust
    criterion = choose_criterion(criterion, "waic" if has_waic else "deviance")
    if criterion == "waic":
        require_posterior(first, 'criterion="waic"')
    grid = candidates.combine(studies, evolutions, partitions, model)
    folds = 5 if folds is None else folds

    def score(candidate: candidates.Candidate, advance: Callable[[], Any]) -> pd.DataFrame:
        study = studies[candidate.formula]
        if tests is None:
            assigned = validation.assign_folds(study, folds, model.seed)
            return validation.score_folds(study, assigned, candidate.model, advance)
        fit = validation.quiet_fit(study, candidate.model)
        advance()
        return score_subjects(fit, tests[candidate.formula])

    scores, remarks = [], []
    with validation.progress_bar(len(grid) * (1 if tests else folds) + 1, progress) as bar:
        for candidate in grid:
            with collected() as notes:
                try:
                    scores.append(score(candidate, bar.update))
                except DataError as error:
                    label = ", ".join(f"{k} {v}" for k, v in candidate.describe().items())
                    raise DataError(f"With {label}: {error}") from error
            remarks.append(notes)
        ranked = rank(scores, criterion)
        winner = grid[ranked.index[0]]
        with collected() as notes:
            best = validation.quiet_fit(studies[winner.formula], winner.model)
    _report(notes, remarks, ranked.index[0])
    if tests:
        warn_beyond(best, tests[winner.formula].exit, DataWarning)
    table = pd.DataFrame([grid[place].describe() for place in ranked.index], ranked.index)
    table = table.join(ranked).assign(warnings=["\n".join(remarks[k]) for k in ranked.index])
    return Selection(table.set_axis(pd.RangeIndex(1, len(grid) + 1, name="rank")), best)


def _load(
    table: pd.DataFrame,
    formulas: Sequence[Any],
    subsets: bool,
    reading: TableOptions,
    model: ModelOptions,
) -> dict[str, Study]:
    def read(formula: str | None) -> Study:
        return validation.load(table, replace(reading, formula=formula), model)

    loaded = [read(formula) for formula in formulas]
    studies = {study.schema.formula: study for study in loaded}
    if subsets:
        parts = [candidates.subset_formulas(study.schema) for study in loaded]
        distinct = dict.fromkeys(formula for part in parts for formula in part)
        studies = candidates.each_model_once({formula: read(formula) for formula in distinct})
    return candidates.on_common_rows(studies)


def _load_tests(table: pd.DataFrame, studies: dict[str, Study]) -> dict[str, Study]:
    tests = {formula: read_study(study.schema, table) for formula, study in studies.items()}
    return candidates.on_common_rows(tests)


def _report(final: Warnings, remarks: list[Warnings], winner: int) -> None:
    repeat(final)
    scoring = {text: kind for text, kind in remarks[winner].items() if text not in final}
    repeat(scoring, "In cross-validation: ")
    doubtful = sum(InferenceWarning in notes.values() for notes in remarks)
    if doubtful > (InferenceWarning in remarks[winner].values()):
        warn(
            f"{doubtful} of {len(remarks)} candidates warned, so their ranks may be wrong. "
            'Read the table\'s "warnings" column.',
            InferenceWarning,
        )
