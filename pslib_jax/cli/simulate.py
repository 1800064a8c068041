"""`pslib simulate`."""

import argparse
from pathlib import Path

from pslib_jax._errors import DataError
from pslib_jax.cli import output

PURPOSE = "simulate a study whose effects change over time, as CSV"
USAGE = "[--subjects N] [--covariates P] [--seed N] [--out DIR] [options]"
EXAMPLE = "--subjects 500 --covariates 2 > study.csv"
DATA, TRUTH = "data.csv", "coefficients.csv"
MAX_CELLS = 2 * 10**8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--subjects", type=int, default=1000, metavar="N", help="(default: 1000)")
    add("--covariates", type=int, default=2, metavar="P", help="(default: 2)")
    add("--intervals", type=int, default=26, metavar="J", help="(default: 26)")
    add("--censoring", type=float, default=0.25, metavar="SHARE", help="(default: 0.25)")
    add(
        "--scheme",
        choices=["paper", "independent"],
        default="paper",
        help="'paper' censors a random share at their event times, which scales the hazard "
        "down; 'independent' draws censoring times (default: paper)",
    )
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--out", type=Path, metavar="DIR", help=f"write {DATA} and the true {TRUTH} here")


def run(args: argparse.Namespace) -> None:
    _check(args)
    output.prepare_folder(args.out, [DATA, TRUTH], [])

    import jax
    import numpy as np
    import pandas as pd

    from pslib_jax.model import simulate

    study = simulate(
        jax.random.key(args.seed),
        args.subjects,
        args.covariates,
        args.intervals,
        censoring=args.censoring,
        scheme=args.scheme,
    )
    names = [f"x{number}" for number in range(1, args.covariates + 1)]
    outcome = pd.DataFrame({"time": np.asarray(study.time), "event": np.asarray(study.event, int)})
    data = outcome.join(pd.DataFrame(np.asarray(study.covariates), columns=names))
    output.write_csv(data, args.out and args.out / DATA)
    if args.out is not None:
        edges = np.asarray(study.edges)
        truth = pd.DataFrame(np.asarray(study.coefficients), columns=["Intercept", *names])
        spans = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
        output.write_csv(spans.join(truth), args.out / TRUTH)


def _check(args: argparse.Namespace) -> None:
    for name, least in {"subjects": 1, "covariates": 0, "intervals": 1, "seed": 0}.items():
        if not least <= getattr(args, name) < 2**32:
            raise DataError(f"--{name} must be from {least} to {2**32 - 1}.")
    if not 0 <= args.censoring < 1:
        raise DataError(f"--censoring must be at least 0 and below 1; got {args.censoring}.")
    cells = args.subjects * (args.covariates + args.intervals) + args.covariates * args.intervals
    if cells > MAX_CELLS:
        raise DataError(
            f"That needs {cells:,} numbers in memory, and the limit is {MAX_CELLS:,}. "
            "Use fewer subjects, covariates or intervals."
        )
