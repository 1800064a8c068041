"""`pslib predict`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError
from pslib_jax.cli import options, output

if TYPE_CHECKING:
    import pandas as pd

PURPOSE = "predict for new subjects from a saved fit, as CSV"
USAGE = "FIT FILE [--quantity Q] [--times T [T ...]] [--out DIR] [options]"
EXAMPLE = f"results/{output.SAVED_FIT} patients.csv --times 1 5 --level 0.95"
TABLE, PLOT = "predictions.csv", "survival.png"
PANEL = 5.6, 3.8  # inches
CURVES = {
    "survival": "predict_survival_function",
    "hazard": "predict_hazard",
    "cumulative-hazard": "predict_cumulative_hazard",
    "event-count": "predict_event_count",
    "cumulative-incidence": "predict_cumulative_incidence",
    "occupancy": "predict_occupancy",
    "time-in-state": "predict_time_in_state",
}
INCIDENCE, OF_STATES = "cumulative-incidence", ("occupancy", "time-in-state")


def _frailty(text: str) -> str | float:
    try:
        return text if text == "fitted" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be 'fitted' or a number; got {text}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help=f"a saved fit, such as {output.SAVED_FIT}")
    add("file", type=Path, metavar="FILE", help="a table of covariates, a row for each subject")
    add(
        "--quantity",
        choices=[*CURVES, "median", "restricted-mean"],
        metavar="Q",
        help="one of %(choices)s (default: survival; or incidence, or occupancy, as suits the fit)",
    )
    add("--cause", metavar="VALUE", help="of competing risks, only this one (default: each)")
    add("--state", metavar="VALUE", help="of a multi-state model, only this one (default: each)")
    add("--start", metavar="VALUE", help="the state in which the subjects start")
    add(
        "--frailty",
        type=_frailty,
        metavar="W",
        help="'fitted' for that of each row's group, or a number (default: average over it)",
    )
    add(
        "--times",
        type=float,
        nargs="+",
        metavar="T",
        help="where to predict (default: the interval ends); for restricted-mean, the horizon",
    )
    add("--conditional-after", type=float, metavar="T", help="the time already survived")
    add("--level", type=options.probability, metavar="P", help="add credible intervals")
    add("--num-draws", type=int, metavar="N", help="use only N posterior draws, for speed")
    add("--id", metavar="COL", help="label subjects by this column (default: row number from 1)")
    add("--out", type=Path, metavar="DIR", help=f"write {TABLE} and {PLOT} here")
    options.add_file_options(parser)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from pslib_jax.analysis.competing import load

    if args.quantity == "median" and args.times:
        raise DataError("--times does not apply to --quantity median.")
    fit = load(args.fit)
    schemas = [it._study.schema for it in output.fits_of(fit).values()]
    labels = [name for schema in schemas for name in schema.label_columns()]
    rows = options.read_rows(args.file, args, labels, [args.id] if args.id else [])
    args.quantity = _quantity(fit, args)
    table = rows.frame.set_axis(pd.Index(_subjects(rows, args.id), name="subject"))
    table.attrs = {}  # its index no longer counts the file's rows from 0
    output.prepare_folder(args.out, [TABLE, PLOT], [args.fit, args.file])
    if args.quantity == INCIDENCE:
        causes = fit.fits if args.cause is None else [args.cause]
        result = output.stacked({it: _predict(fit, table, args, cause=it) for it in causes})
    elif args.quantity in OF_STATES:
        states = fit.states if args.state is None else [args.state]
        each = {it: _predict(fit, table, args, state=it, start=args.start) for it in states}
        result = output.stacked(each, "state")
    else:
        result = _predict(fit, table, args)
    output.write_csv(result, args.out and args.out / TABLE)
    if args.out is not None:
        output.write_plot(lambda: _plot(fit, table, args), args.out / PLOT)


def _quantity(fit: Any, args: argparse.Namespace) -> str:
    """What to predict, once the options are known to suit each other and the kind of fit."""
    has_states = hasattr(fit, "states")
    competing = not has_states and None not in output.fits_of(fit)
    usual = OF_STATES[0] if has_states else INCIDENCE if competing else "survival"
    quantity: str = args.quantity or usual
    if has_states and quantity not in OF_STATES:
        raise DataError(f"For a multi-state model, --quantity must be {' or '.join(OF_STATES)}.")
    if quantity not in ("survival", INCIDENCE) and competing:
        raise DataError(f"For competing risks, --quantity must be survival or {INCIDENCE}.")
    if quantity == INCIDENCE and not competing:
        raise DataError(f"--quantity {INCIDENCE} needs the result of pslib fit --competing.")
    if quantity in OF_STATES and not has_states:
        raise DataError(f"--quantity {quantity} needs the result of pslib fit --multistate.")
    if args.cause is not None and quantity != INCIDENCE:
        raise DataError(f"--cause applies only to --quantity {INCIDENCE}.")
    if (args.state is not None or args.start is not None) and not has_states:
        raise DataError("--state and --start apply only to the result of pslib fit --multistate.")
    return quantity


def _subjects(rows: options.Rows, name: str | None) -> Any:
    """Each row's number in the file, or its identifier as the file has it."""
    import pandas as pd

    from pslib_jax.data.columns.table import Table

    if not name:
        return rows.positions + 1
    table = Table(rows.frame)
    column = table.column(name, "--id")
    cells = rows.cells.get(table.require(name, "--id"))
    is_text = cells is not None and pd.api.types.infer_dtype(cells) == "string"
    return cells if is_text else column


def _predict(
    fit: Any, table: pd.DataFrame, args: argparse.Namespace, **shared: Any
) -> pd.DataFrame:
    """A row for each subject, and for a curve each time."""
    import numpy as np
    import pandas as pd

    from pslib_jax.analysis.prediction.bands import BAND_NAMES

    for name in ("conditional_after", "level", "num_draws", "frailty"):
        shared[name] = getattr(args, name)
    parts = BAND_NAMES if args.level else BAND_NAMES[:1]
    if args.quantity in CURVES:
        result = getattr(fit, CURVES[args.quantity])(table, args.times, **shared)
        keys: dict[str, Any] = {"subject": table.index.repeat(len(result))}
        keys["time"] = np.tile(result.index, len(table))
    else:
        keys = {"subject": table.index}
        if args.quantity == "median":
            result = fit.predict_median(table, **shared)
        else:
            result = fit.predict_restricted_mean(table, args.times, **shared)
    name = args.quantity.replace("-", "_")
    values = {
        name if part == "estimate" else part: (result[part] if args.level else result).to_numpy()
        for part in parts
    }
    return pd.DataFrame(keys | {column: array.T.ravel() for column, array in values.items()})


def _plot(fit: Any, table: pd.DataFrame, args: argparse.Namespace) -> Any:
    """The first subjects' survival or event count, or a panel for each cause or state."""
    from pslib_jax.analysis.reporting.figures import axes
    from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES
    from pslib_jax.analysis.reporting.figures.survival import plot_event_count

    first, shared = table.head(MAX_CURVES), {"level": args.level, "frailty": args.frailty}
    if args.quantity == "event-count":
        ax = plot_event_count(fit, first, **shared)
    elif args.quantity in OF_STATES:
        states = fit.states if args.state is None else [args.state]
        for state, ax in zip(states, axes.many_axes(None, len(states), PANEL), strict=True):
            fit.plot_occupancy(first, state=state, start=args.start, ax=ax, **shared)
    elif None in (fits := output.fits_of(fit)):
        ax = fit.plot_survival(first, **shared)
    else:
        causes = list(fits) if args.cause is None else [args.cause]
        panels = axes.many_axes(None, len(causes), PANEL)
        for cause, ax in zip(causes, panels, strict=True):
            fit.plot_cumulative_incidence(first, cause=cause, ax=ax, **shared)
    if len(table) > MAX_CURVES:
        ax.set_title(f"the first {MAX_CURVES} of {len(table):,} subjects")
    return ax
