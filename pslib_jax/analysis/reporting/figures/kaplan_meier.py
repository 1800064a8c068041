"""The fit against the Kaplan-Meier estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.plug_in import completed
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.predictor import frailty_precision, thinned
from pslib_jax.analysis.prediction.sweeps.at_risk import AtRisk, mean_hazards
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES, MAX_DRAWS, fine_grid, finish
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.files.reading import read_table
from pslib_jax.data.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROUNDS, SETTLED = 5000, 1e-7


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
    comparable under delayed entry, weights and covariates that change. Its band, from at most
    500 draws, shows the uncertainty of the model and not the noise of the estimate. A frailty
    is averaged over its posterior. With events in spans, the estimate is Turnbull's.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted.
        by: a column of `data`, or a list of them, with at most 10 combinations of values, for a
            pair of curves each. Without `data`, any of `names` or of the strata's columns.
        level: the probability inside the pointwise band.
        time_scale, labels, time_unit: as for `plot`.
        ax, at_risk: as for `plot_survival`.
    """
    from pslib_jax.analysis.reporting.figures import axes

    check_probability(level, "level")
    scale, say = axes.choose_time_scale(fit, time_scale), Wording(fit, labels, time_unit)
    table = None if data is None else read_table(data)
    study = study_of(fit, table)
    groups = _groups(fit, study, table, by, say)
    few = thinned(fit, lambda draws: draws[:MAX_DRAWS])
    frailties, exit = _frailties(few, study), _exits(fit, study)
    at_risk = ax is None if at_risk is None else at_risk
    ax, counted = axes.one_axes(ax), []
    for name, rows in groups.items():
        group = study if len(rows) == len(study) else study.take(rows)
        grid, draws = expected_survival(few, group, exit[rows], frailties, study.group[rows])
        model = axes.curve(ax, grid, summarise(draws, level), linewidth=2, alpha=0.7)
        (steps,) = ax.step(*kaplan_meier(group), where="post", color="0.1", linewidth=0.8)
        axes.legend(ax, [model], [", ".join(filter(None, [say("model"), name]))])
        counted.append((name, group, model.get_color()))
    estimator = "Kaplan-Meier" if study.schema.lower_col is None else "Turnbull"
    axes.legend(ax, [steps], [say(estimator)])
    span = study.entry.min(), study.exit.max() or fit.edges[-1]
    finish(ax, say, scale, span, "survival probability", counted if at_risk else [])
    return ax


def kaplan_meier(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 and the product-limit estimate at each, for weighted (entry, exit] rows.

    An event in a span is shared among the exit times in it, until the estimate agrees with itself.
    """
    times, place = np.unique(study.exit, return_inverse=True)
    count, spans = len(times), study.lower < study.exit
    joins = np.where(study.entry > 0, np.searchsorted(times, study.entry, side="right"), 0)
    joined = np.cumsum(np.bincount(joins, study.weights, count + 1))[:-1]
    exact = np.bincount(place, study.weights * study.event * ~spans)
    lost = np.bincount(place, study.weights * ~study.event)
    first = np.searchsorted(times, study.lower[spans], side="right")
    stop, weights = place[spans] + 1, study.weights[spans]
    survival = spread = np.linspace(1, 0, count + 1)
    for _ in range(MAX_ROUNDS if spans.any() else 1):
        density = weights / np.maximum(spread[first] - spread[stop], 1e-300)
        covering = np.bincount(first, density, count + 1) - np.bincount(stop, density, count + 1)
        events = exact - np.diff(spread) * np.maximum(-np.cumsum(covering[::-1])[::-1][1:], 0)
        at_risk = joined - np.append(0, np.cumsum(events + lost)[:-1])
        dying = np.divide(events, np.maximum(at_risk, events), np.zeros(count), where=events > 0)
        previous, survival = survival, np.append(1, np.cumprod(1 - dying))
        # With delayed entry the estimate can reach 0 early; later spans must keep some chance.
        spread = np.append(1, np.cumprod(1 - np.minimum(dying, 0.999999)))
        if np.abs(survival - previous).max() < SETTLED:
            break
    return np.append(0, times), survival


def _frailties(fit: FitRecord, study: Study) -> np.ndarray:
    """(groups, draws) the mean of each frailty, or one row of ones."""
    if frailty_precision(fit) is None:
        return np.ones((1, len(fit.paths)))
    units = FittedUnits(fit, study)
    return units.each(lambda block: units.frailty(block).mean, "frailties")


def _exits(fit: FitRecord, study: Study) -> np.ndarray:
    return completed(fit, study)[1] if (study.lower < study.exit).any() else study.exit


def expected_survival(
    fit: FitRecord, study: Study, exit: np.ndarray, frailties: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (grid, draws) survival under the mean hazard of those at risk in each cell."""
    end, num_draws = exit.max(), len(fit.paths)
    grid = fine_grid(np.append(fit.edges[fit.edges < end], end), study.entry.min())
    if len(grid) == 1:
        return grid, np.ones((1, num_draws))
    rows = AtRisk(study, study.entry, exit, study.weights, group)
    steps = mean_hazards(fit, rows, frailties, grid) * np.diff(grid)[:, None]
    return grid, np.exp(-np.cumsum(np.vstack([np.zeros(num_draws), steps]), axis=0))


def _groups(
    fit: FitRecord, study: Study, table: pd.DataFrame | None, by: Any, say: Wording
) -> dict[str, np.ndarray]:
    """The rows of each curve, by its label."""
    names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
    groups = {"": np.arange(len(study))}
    for name in names:
        values = _values(fit, study, table, name)
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
        if len(levels) > MAX_CURVES:
            raise DataError(f"{name!r} has {len(levels)} values. Bin it into at most {MAX_CURVES}.")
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
    raise DataError(
        f"by={name!r} is not a column of data, nor one of: "
        f"{', '.join((*fit.names, *schema.strata_cols))}. To group by another column, pass the "
        "table as data."
    )
