"""The fit against the Kaplan-Meier estimate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.plug_in import completed, own_events
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.imputation.tables import is_pooled
from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.predictor import frailty_precision, thinned
from pslib_jax.analysis.prediction.sweeps.at_risk import AtRisk, mean_hazards
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES, MAX_DRAWS, fine_grid, finish
from pslib_jax.analysis.reporting.figures.groupings import grouping_of
from pslib_jax.analysis.reporting.figures.product_limit import kaplan_meier, nelson_aalen
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.files.reading import read_table
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of, shape_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE_SHADE = 0.55  # an estimate has its model's colour, this much as bright
ENOUGH_AT_RISK = 10  # for a steady estimate
MOST_LEFT_OUT = 0.25  # of the events, by a late start


def plot_kaplan_meier(
    fit: FitRecord,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Check the fit: plot the Kaplan-Meier estimate over the curve that the model expects.

    The model's curve accumulates the mean hazard of those at risk at each moment, so the two are
    comparable under delayed entry, weights and covariates that change. Its band, from at most 500
    draws, shows the uncertainty of the model and not the noise of the estimate. A frailty is
    averaged over its posterior. With interval-censored events, the estimate is Turnbull's.

    Recurrent events have no survival curve, and nor has one of several causes. For those the plot
    shows the mean number of events, or the cumulative hazard, with the Nelson-Aalen estimate. Where
    subjects move between the groups of `by`, each curve is of those in its group at the time.

    Under an excess hazard it shows the cumulative excess hazard of those at risk. In the estimate,
    each death counts by the model's chance that it was not one of the population's. The two curves
    agree if the model is right.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted. After
            `fit_imputed` that is the first table, as the legend says.
        by: a column of `data`, or a list of them, with at most 10 combinations of values, for a
            pair of curves each. Without `data`, a categorical covariate, any of `names`, or a
            column of the strata or of the groups of a random effect.
        level: the probability inside the pointwise band.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: the matplotlib axes to draw on. Default: a new figure.
        at_risk: whether to write the numbers at risk under the axis. Default: only in a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_kaplan_meier(by="arm")
    """
    check_probability(level, "level")
    say = Wording(fit, labels, time_unit)
    table = None if data is None else read_table(data)
    study = study_of(fit, table)
    groups = read_groups(fit, study, table, by, say)
    return draw_check(fit, study, groups, say, level, time_scale, ax, at_risk)


class Check(NamedTuple):
    """What the plot of a study shows."""

    quantity: str
    estimator: str
    is_cumulative: bool  # whether the quantity is the cumulative hazard, and not survival


def choose_check(study: Study, groups: Mapping[str, np.ndarray]) -> Check:
    shape = shape_of(study)
    if study.expected is not None:  # the axis and the page say "excess"
        return Check("cumulative hazard", "attributed deaths", is_cumulative=True)
    if shape.is_recurrent:
        return Check("mean number of events", "Nelson-Aalen", is_cumulative=True)
    if shape.is_one_cause:
        return Check("cumulative cause-specific hazard", "Nelson-Aalen", is_cumulative=True)
    estimator = "Kaplan-Meier" if study.schema.lower_col is None else "Turnbull"
    if shape.has_spells:
        return Check("survival probability of a spell", estimator, is_cumulative=False)
    if subjects_move(study, groups):
        estimator = "Simon-Makuch"
    return Check("survival probability", estimator, is_cumulative=False)


def subjects_move(study: Study, groups: Mapping[str, np.ndarray]) -> bool:
    """Whether a subject has rows in more than one of the groups."""
    subject = shape_of(study).subject
    in_each = sum(np.count_nonzero(np.bincount(subject[rows])) for rows in groups.values())
    return bool(in_each > np.count_nonzero(np.bincount(subject)))


def draw_check(
    fit: FitRecord,
    study: Study,
    groups: Mapping[str, np.ndarray],
    say: Wording,
    level: float,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    start: float = 0.0,
) -> Axes:
    """The plot, given the rows of each curve by its label. Time before `start` is left out."""
    from pslib_jax.analysis.reporting.figures import axes

    scale, check = axes.choose_time_scale(fit, time_scale), choose_check(study, groups)
    few = thinned(fit, lambda draws: draws[:MAX_DRAWS])
    frailties, exit = group_frailties(few, study), completed_exits(fit, study)
    own = (
        study.event
        if study.expected is None
        else own_events(study, *completed(fit, study), fit.edges)
    )
    at_risk = ax is None if at_risk is None else at_risk
    ax, counted = axes.one_axes(ax), []
    for name, rows, group in groups_after(start, study, exit, groups):
        arguments = few, group, exit[rows], frailties, study.group[rows]
        if check.is_cumulative:
            grid, draws = expected_hazard(*arguments)
            observed = nelson_aalen(group, exit[rows], own[rows])
        else:
            (grid, draws), observed = expected_survival(*arguments), kaplan_meier(group)
        colour = draw_pair(ax, grid, summarise(draws, level), observed, name, say)
        counted.append((name, group, colour))
    is_first_table = is_pooled(fit) and study is fit._study
    name_estimator(ax, say(check.estimator) + f", {say('imputed table 1')}" * is_first_table)
    span = max(study.entry.min(), start), study.exit.max() or fit.edges[-1]
    shown = counted if at_risk else []
    finish(ax, say, scale, span, check.quantity, shown, span[0], not check.is_cumulative)
    return ax


class Group(NamedTuple):
    name: str
    rows: np.ndarray  # positions in the whole study
    study: Study


def groups_after(
    start: float, study: Study, exit: np.ndarray, groups: Mapping[str, np.ndarray]
) -> Iterator[Group]:
    """The groups of the rows whose `exit` is after `start`, with none entering sooner."""
    for name, every in groups.items():
        rows = every[exit[every] > start] if start else every
        if len(rows):
            yield Group(name, rows, rows_from(start, study, rows))


def rows_from(start: float, study: Study, rows: np.ndarray) -> Study:
    """The study of some rows, with no time at risk before `start`."""
    group = study if len(rows) == len(study) else study.take(rows)
    if not start:
        return group
    entry, lower, exit = np.maximum([group.entry, group.lower, group.exit], start)
    return replace(group, entry=entry, lower=lower, exit=exit)


def steady_start(study: Study, groups: Mapping[str, np.ndarray]) -> float:
    """The time from which every group has enough at risk, or 0 if it has from the first entry.

    Under delayed entry, one event among the first few at risk would move all the rest of a
    product-limit curve. The start leaves out no more than `MOST_LEFT_OUT` of the events.
    """
    start, copies = 0.0, copies_of(study)
    for rows in groups.values():
        entry, exit, weights = study.entry[rows], study.exit[rows], copies[rows]
        times, place = np.unique(np.append(entry, exit), return_inverse=True)
        at_risk = np.bincount(place, np.append(weights, -weights)).cumsum()
        start = max(start, times[np.argmax(at_risk >= min(ENOUGH_AT_RISK, at_risk.max() / 2))])
    start = min(start, np.quantile(study.lower[study.event], MOST_LEFT_OUT, method="lower"))
    return float(start) if start > study.entry.min() else 0.0


def draw_pair(
    ax: Axes,
    grid: np.ndarray,
    expected: np.ndarray,
    observed: tuple[np.ndarray, np.ndarray],
    name: str,
    say: Wording,
) -> Any:
    """Draw a group's (grid, 3) curve and band, and the estimate's steps. Returns their colour."""
    from matplotlib.colors import to_rgb

    from pslib_jax.analysis.reporting.figures import axes

    model = axes.curve(ax, grid, expected, linewidth=2, alpha=0.7)
    darker = ESTIMATE_SHADE * np.array(to_rgb(model.get_color()))
    ax.step(*observed, where="post", color=darker, linewidth=0.9)
    axes.legend(ax, [model], [", ".join(filter(None, [say("model"), name]))])
    return model.get_color()


def name_estimator(ax: Axes, name: str) -> None:
    """One entry in the legend, in grey, stands for the steps of all the groups."""
    from pslib_jax.analysis.reporting.figures import axes

    axes.legend(ax, [ax.lines[-1]], [name])
    legend: Any = ax.get_legend()
    legend.legend_handles[-1].set_color("0.1")


def group_frailties(fit: FitRecord, study: Study) -> np.ndarray:
    """(groups, draws) the mean of each frailty, or one row of ones."""
    if frailty_precision(fit) is None:
        return np.ones((1, len(fit.paths)))
    units = FittedUnits(fit, study)
    return units.each(lambda block: units.frailty(block).mean, "frailties")


def completed_exits(fit: FitRecord, study: Study) -> np.ndarray:
    """The exits, with a draw inside each span."""
    return completed(fit, study)[1] if (study.lower < study.exit).any() else study.exit


def grid_over(edges: np.ndarray, rows: AtRisk) -> np.ndarray:
    """Times from the rows' first entry to their last exit, with the edges among them."""
    end = rows.exit.max()
    return fine_grid(np.append(edges[edges < end], end), rows.entry.min())


def expected_hazard(
    fit: FitRecord, study: Study, exit: np.ndarray, frailties: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (grid, draws) the mean hazard of those at risk, summed over its cells."""
    rows = AtRisk(study, study.entry, exit, study.weights, group)
    grid = grid_over(fit.edges, rows)
    if len(grid) == 1:
        return grid, np.zeros((1, len(fit.paths)))
    steps = mean_hazards(fit, rows, frailties, grid) * np.diff(grid)[:, None]
    return grid, np.pad(steps.cumsum(axis=0), ((1, 0), (0, 0)))


def expected_survival(
    fit: FitRecord, study: Study, exit: np.ndarray, frailties: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (grid, draws) survival under `expected_hazard`."""
    grid, hazard = expected_hazard(fit, study, exit, frailties, group)
    return grid, np.exp(-hazard)


def read_groups(
    fit: FitRecord, study: Study, table: pd.DataFrame | None, by: Any, say: Wording
) -> dict[str, np.ndarray]:
    """The rows of each curve, by its label."""
    names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
    groups = {"": np.arange(len(study))}
    for name in names:
        values = _values(fit, study, table, name)
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
        if len(levels) > MAX_CURVES:
            raise DataError(
                f"{name!r} has {len(levels)} values. Bin it into at most {MAX_CURVES}, or pass the "
                "rows of a few as data."
            )
        texts = [say.setting({name: level}) for level in levels]
        groups = {
            ", ".join(filter(None, [label, texts[code]])): rows[codes[rows] == code]
            for label, rows in groups.items()
            for code in np.unique(codes[rows])
        }
    if len(groups) > MAX_CURVES:
        raise DataError(f"by gives {len(groups)} groups. Choose columns with at most {MAX_CURVES}.")
    return groups


def _values(fit: FitRecord, study: Study, table: pd.DataFrame | None, name: Any) -> pd.Series:
    schema = study.schema
    if table is not None and name in list(table.columns):
        return table[name].iloc[study.rows]
    if name in fit.names:
        return pd.Series(study.design[:, fit.names.index(name)])
    if name in schema.strata_cols:
        place = schema.strata_cols.index(name)
        return pd.Series([it[place] for it in schema.stratification.members]).iloc[study.stratum]
    if (labels := schema.random.labels_in(name, study.members)) is not None:
        return pd.Series(labels)
    if isinstance(name, str) and (found := grouping_of(study, name)):
        return pd.Series(pd.Categorical.from_codes(found.codes, pd.Index(found.levels)))
    known = dict.fromkeys((*fit.names, *schema.strata_cols, *schema.random.columns))
    raise DataError(
        f"by={name!r} is not a column of data, nor one of: "
        f"{', '.join(known)}. To group by another column, pass the table as data."
    )
