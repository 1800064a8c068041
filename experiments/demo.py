"""Fit TRACE, print the summary and draw the tutorial's first figure."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import pslib_jax as ps
from experiments.support import studies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["auto", "pslib"], default="auto")
    parser.add_argument("--trace", metavar="CSV", help="an export of R's timereg::TRACE")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    study = studies.trace(arguments.trace)
    if arguments.method == "pslib":
        fit = study.fit(method="pslib", num_particles=10_000)
    else:
        fit = ps.fit(study.table, "time", "event", formula="age + sex + wmi + chf + diabetes + vf")
    print(fit.summary().to_string(index=False, float_format="{:.4g}".format), fit, sep="\n\n")

    style: dict[str, Any] = {"time_unit": "years", "labels": {"vf": "fibrillation"}}
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fit.plot_standardized(at={"vf": [0, 1]}, at_risk=True, ax=left, **style)
    fit.plot("vf", hazard_ratio=True, ax=right, **style)
    figure.savefig(arguments.out / "effects.png", dpi=110)
    print(f"\nWrote {arguments.out / 'effects.png'}")


if __name__ == "__main__":
    main()
