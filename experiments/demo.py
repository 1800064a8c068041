"""Fit TRACE, print the summary and plot the effects."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import pslib_jax as ps
from experiments.support import studies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["twisted", "pslib"], default="twisted")
    parser.add_argument("--trace", metavar="CSV", help="an export of R's timereg::TRACE")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    arguments = parser.parse_args()

    study = studies.trace(arguments.trace)
    if arguments.method == "pslib":
        fit = study.fit(method="pslib", num_particles=10_000)
    else:
        fit = ps.fit(study.table, "time", "event", formula=study.arguments["formula"])
    print(fit.summary().to_string(index=False, float_format="{:.4g}".format), fit, sep="\n\n")

    figure, axes = plt.subplots(1, 4, figsize=(12, 2.9), layout="constrained")
    fit.plot(fit.names[1:], hazard_ratio=True, ax=axes)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "effects.png", dpi=110)
    print(f"\nWrote {arguments.out / 'effects.png'}")


if __name__ == "__main__":
    main()
