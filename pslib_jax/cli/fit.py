"""`pslib fit`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pslib_jax.cli import imputed, options, output
from pslib_jax.cli.cache import keep_compiled_code

PURPOSE = "fit a model to a table and print its effects"
USAGE = "FILE --duration COL --event COL [--formula F] [--out DIR] [options]"
EXAMPLE = "study.csv --duration time --event dead --out results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser)
    group = parser.add_argument_group("output")
    files = ", ".join(output.fit_files())
    group.add_argument("--out", type=Path, metavar="DIR", help=f"write {files} here")
    options.add_level(group)


def add_fit_options(parser: argparse.ArgumentParser, or_saved: bool = False) -> None:
    options.add_column_options(parser, or_saved)
    add = parser.add_argument_group("competing risks").add_argument
    add("--competing", action="store_true", help="fit a hazard for each value of --event")
    meaning = "the values that mean no event (default: 0); alone, implies --competing"
    add("--censored", nargs="*", metavar="VALUE", help=meaning)
    add = parser.add_argument_group("multi-state models").add_argument
    meaning = "fit a hazard for each transition; --event is the state that is entered"
    add("--multistate", action="store_true", help=meaning)
    add("--state", metavar="COL", help="the state during each row; implies --multistate")
    imputed.add_arguments(parser)
    options.add_model_options(parser, several=False)
    options.add_file_options(parser)


def fit_table(table: Any, args: argparse.Namespace) -> Any:
    """The `Fit`, `CompetingRisks` or `MultiState` that the options ask for."""
    keep_compiled_code(args.cache)
    arguments = {
        "formula": args.formula[0] if args.formula else None,
        "breakpoints": options.partitions(args)[0],
        "evolution": options.evolutions(args)[0],
        **options.fixed_arguments(args),
    }
    is_multistate = args.multistate or args.state is not None
    censored = 0 if args.censored is None else args.censored
    if args.imputed is not None:
        from pslib_jax.analysis.imputation.fitting import fit_imputed

        if is_multistate or args.competing or args.censored is not None:
            args.parser.error("--imputed pools the fits of one event: name it with --event-value")
        return fit_imputed(imputed.completed_tables(table, args), **arguments)
    if is_multistate:
        from pslib_jax.analysis.selection.states import fit_multistate

        if args.competing:
            args.parser.error("--competing cannot go with --multistate or --state")
        return fit_multistate(table, censored=censored, state_col=args.state, **arguments)
    if args.competing or args.censored is not None:
        from pslib_jax.analysis.selection.causes import fit_competing

        return fit_competing(table, censored=censored, **arguments)

    from pslib_jax.analysis.fitting import fit

    return fit(table, **arguments)


def run(args: argparse.Namespace) -> None:
    table = options.read_file(args.file, args)
    output.prepare_folder(
        args.out, [*output.fit_files(), output.RANDOM_EFFECTS], imputed.input_files(args)
    )
    result = fit_table(table, args)
    on_terminal = sys.stdout is not None and sys.stdout.isatty()
    with output.printed_afterwards(_text(output.fits_of(result), args.level, on_terminal)):
        if args.out is not None:
            output.write_fit(result, args.out, args.level)


def _text(fits: dict[Any, Any], level: float, on_terminal: bool) -> str:
    """The hazard ratios for a reader, or else the whole summary after one blank line."""
    from pslib_jax.analysis.reporting import printing

    parts = [
        ("" if cause is None else f"{printing.cause_title(cause)}\n")
        + (printing.lead(fit, level) if on_terminal else printing.heading(fit))
        for cause, fit in fits.items()
    ]
    if on_terminal and any(len(fit.names) > 1 for fit in fits.values()):
        return "\n\n".join([*parts, "For each interval's effects, give --out or pipe the output."])
    summary = output.stacked({cause: fit.summary(level) for cause, fit in fits.items()})
    summary = summary.drop(columns=["hazard_ratio_lower", "hazard_ratio_upper"])
    table = summary.to_string(index=False, float_format="{:.4g}".format)
    return "\n".join([*parts, "", table])
