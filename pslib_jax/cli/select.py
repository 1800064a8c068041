"""`pslib select`."""

import argparse
from pathlib import Path

from pslib_jax._errors import DataError
from pslib_jax.cli import options, output
from pslib_jax.cli.cache import keep_compiled_code

PURPOSE = "rank every combination of the given formulas, intervals and evolutions"
USAGE = "FILE --duration COL --event COL [--test FILE | --folds N] [options]"
EXAMPLE = "study.csv --duration time --event dead --discount 0.3 0.5 0.7 --learned"
RANKING = "ranking.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_column_options(parser)
    options.add_model_options(parser, several=True)
    search = parser.add_argument_group("search")
    search.add_argument("--subsets", action="store_true", help="try every subset of the terms")
    held_out = search.add_mutually_exclusive_group()
    held_out.add_argument("--test", type=Path, metavar="FILE", help="score on this table")
    held_out.add_argument("--folds", type=int, metavar="N", help="cross-validate (default: 5)")
    search.add_argument(
        "--criterion", choices=["waic", "deviance"], help="(default: waic only with --test)"
    )
    options.add_file_options(parser)
    parser.add_argument_group("output").add_argument(
        "--out", type=Path, metavar="DIR", help=f"write {RANKING} and the best fit's files here"
    )


def run(args: argparse.Namespace) -> None:
    evolutions, partitions = options.evolutions(args), options.partitions(args)
    if not args.subsets and max(len(args.formula or ()), len(evolutions), len(partitions)) < 2:
        raise DataError(
            "There is only one candidate. Give --subsets, or several values of an option, such "
            "as --discount 0.3 0.5 0.7 or --equal-events 20 40."
        )
    table = options.read_file(args.file, args)
    test = None if args.test is None else options.read_file(args.test, args)
    output.prepare_folder(args.out, [RANKING, *output.fit_files()], [args.file, args.test])
    keep_compiled_code(args.cache)

    from pslib_jax.analysis.selection.search import select

    result = select(
        table,
        formulas=args.formula,
        subsets=args.subsets,
        evolutions=evolutions,
        partitions=partitions,
        test=test,
        folds=args.folds,
        criterion=args.criterion,
        **options.fixed_arguments(args),
    )
    warned = [
        f"rank {rank} warned: {line}"
        for rank, text in result.table["warnings"].items()
        for line in text.splitlines()
    ]
    with output.printed_afterwards("\n".join([str(result), *warned])):
        if args.out is not None:
            output.write_csv(result.table.reset_index(), args.out / RANKING)
            output.write_fit(result.best, args.out, 0.95)
