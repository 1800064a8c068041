"""Parse the command line, run a subcommand, and turn its outcome into an exit status."""

import argparse
import sys
from collections.abc import Sequence

from pslib_jax._errors import DataError, kept, shown_by
from pslib_jax._version import __version__
from pslib_jax.cli import check_devices, fit, options, predict, report, select, simulate, streams
from pslib_jax.cli.interrupts import exit_on_interrupt

FAILED, BROKEN_PIPE = 1, 141


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pslib",
        description="Bayesian survival analysis with effects that change over time.",
        epilog="Run 'pslib COMMAND --help' for the options of a command.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pslib {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (fit, predict, report, select, simulate, check_devices):
        name, purpose = module.__name__.rpartition(".")[2].replace("_", "-"), module.PURPOSE
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"pslib {name} {module.USAGE}",
            epilog=f"example: pslib {name} {module.EXAMPLE}",
            allow_abbrev=False,  # or else each new option could break someone's abbreviation
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `pslib` with these arguments, by default the process's, and return the exit status."""
    with streams.standard_streams():
        return _outcome(argv)


def _run(argv: Sequence[str] | None) -> None:
    args = build_parser().parse_args(argv)
    if args.run in (fit.run, report.run, select.run):
        options.settle(args, several=args.run is select.run)
    streams.decode_arguments(args)
    if sys.stdout is None and args.out is None:
        raise DataError("The standard output is closed. Name a folder for the results with --out.")
    with exit_on_interrupt(), shown_by(show_warning), kept():
        args.run(args)


def _outcome(argv: Sequence[str] | None) -> int:
    try:
        try:
            _run(argv)
        finally:
            streams.flush_results()
    except BrokenPipeError:
        return BROKEN_PIPE
    except DataError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        return _fail("Out of memory. Use fewer particles, intervals, terms or rows.")
    return 0


def _fail(message: str) -> int:
    print(f"pslib: error: {message}", file=sys.stderr)
    return FAILED


def show_warning(message: str) -> None:
    print(f"pslib: warning: {message}", file=sys.stderr)
