"""`pslib fit`."""

import argparse
from pathlib import Path

from pslib_jax.cli import options, output
from pslib_jax.cli.cache import keep_compiled_code

PURPOSE = "fit a model to a table and print the summary"
USAGE = "FILE --duration COL --event COL [--formula F] [--out DIR] [options]"
EXAMPLE = "study.csv --duration time --event dead --out results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_column_options(parser)
    options.add_model_options(parser, several=False)
    options.add_file_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help=f"write {', '.join(output.fit_files())} here")
    add(
        "--level",
        type=options.probability,
        default=0.95,
        metavar="P",
        help="the probability inside credible intervals (default: 0.95)",
    )


def run(args: argparse.Namespace) -> None:
    table = options.read_file(args.file, args)
    output.prepare_folder(args.out, output.fit_files(), [args.file])
    keep_compiled_code(args.cache)

    from pslib_jax.analysis.fitting import fit
    from pslib_jax.analysis.reporting.printing import heading

    result = fit(
        table,
        formula=args.formula[0] if args.formula else None,
        breakpoints=options.partitions(args)[0],
        evolution=options.evolutions(args)[0],
        **options.fixed_arguments(args),
    )
    summary = result.summary(args.level).drop(columns=["hazard_ratio_lower", "hazard_ratio_upper"])
    text = summary.to_string(index=False, float_format="{:.4g}".format)
    with output.printed_afterwards(f"{heading(result)}\n\n{text}"):
        if args.out is not None:
            output.write_fit(result, args.out, args.level)
