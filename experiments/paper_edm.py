"""The paper's EDM study: covariates by censoring, n = 2,500, J = 26, K = 2,000, phi = 0.45.

The paper's effects step by N(0, 0.25 I). The study is run with 0.25 as the variance, and as the sd.
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, studies

SIZES, CENSORING = (1, 5, 10), (0.1, 0.25, 0.5)
PAPER = [0.030, 0.032, 0.085, 0.061, 0.071, 0.134, 0.181, 0.172, 0.253]
PAPER_PRIOR: dict[str, Any] = {
    "evolution": ps.Discount(0.45),
    "initial": ps.Normal(0, 100),
    "resolution": 0,
}
READINGS = {"variance 0.25": 1.0, "sd 0.25": 0.5}  # what `simulate`'s effects are multiplied by
NUM_TEST, NUM_PATHS = 500, 200


def simulate(
    key: jax.Array, subjects: int, size: int, censoring: float, scale: float
) -> ps.model.Simulation:
    """The paper's design with its effects scaled. One key gives both readings the same draws."""
    design_key, time_key, flag_key = jax.random.split(key, 3)
    base = ps.model.simulate(design_key, subjects, size)
    path, end = base.coefficients.at[:, 1:].multiply(scale), base.edges[-1]
    time = ps.model.sample_times(time_key, base.design, path, base.edges)
    event = (time <= end) & (jax.random.uniform(flag_key, time.shape) >= censoring)
    return base._replace(time=time.clip(max=end), event=event, coefficients=path)


def measure(reading: str, size: int, censoring: float, seed: int, subjects: int) -> dict[str, Any]:
    data_key, test_key = jax.random.split(jax.random.key(seed))
    truth = simulate(data_key, subjects, size, censoring, READINGS[reading])
    fit = studies.from_simulation(truth).fit(
        breakpoints=np.asarray(truth.edges[1:-1]), method="pslib", seed=seed, **PAPER_PRIOR
    )
    design = ps.model.simulate(test_key, NUM_TEST, size).design
    with jax.enable_x64(True):
        arrays = design, truth.coefficients, fit.paths[:NUM_PATHS], truth.edges
        edm = ps.model.expected_discrimination(*jax.device_put([np.float64(a) for a in arrays]))
    return {
        "edm": float(edm),
        "events": int(truth.event.sum()),
        "warnings": fit.diagnostics.warnings,
    }


def plot(table: pd.DataFrame, paper: pd.Series) -> plt.Figure:
    figure, axes = plt.subplots(1, len(SIZES), figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, size in zip(axes, SIZES, strict=True):
        for index, (reading, rows) in enumerate(
            table[table["P"] == size].groupby("reading", sort=False)
        ):
            groups = rows.groupby("censoring")["edm"]
            ax.boxplot(
                [values for _, values in groups],
                positions=np.arange(groups.ngroups) + 0.36 * (index - 0.5),
                widths=0.3,
                patch_artist=True,
                boxprops={"facecolor": f"C{index}", "alpha": 0.7},
                medianprops={"color": "black"},
                flierprops={"markersize": 2},
                label=reading,
            )
        ax.hlines(
            paper[size],
            np.arange(3) - 0.42,
            np.arange(3) + 0.42,
            "black",
            "dashed",
            label="paper's mean",
        )
        ax.set_xticks(range(3), [f"{share:.0%}" for share in CENSORING])
        ax.set(title=f"P = {size}", xlabel="censoring", yscale="log")
    axes[0].set_ylabel("EDM")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--datasets", type=int, default=50, help="data sets for each design")
    arguments = parser.parse_args()
    run = harness.Run("paper_edm", arguments)
    sizes, count, subjects = (
        ((1,), 1, 250) if arguments.quick else (SIZES, arguments.datasets, 2500)
    )
    cases = [
        (reading, size, censoring, seed, subjects)
        for seed in range(count)
        for size in sizes
        for censoring in CENSORING
        for reading in READINGS
    ]
    with harness.recorded_in_results():
        results = pd.DataFrame(run.each(cases, lambda case: measure(*case)))
    table = pd.DataFrame(cases, columns=["reading", "P", "censoring", "seed", "n"]).join(results)
    paper = pd.Series(
        PAPER, pd.MultiIndex.from_product([SIZES, CENSORING], names=["P", "censoring"])
    )
    groups = table.groupby(["P", "censoring", "reading"], sort=False)
    run.report("mean_edm", groups["edm"].mean().unstack().assign(paper=paper))
    run.report("standard_error", groups["edm"].sem().unstack())
    run.report("mean_events", groups["events"].mean().unstack())
    openings = table["warnings"].explode().fillna("none").str[:25]
    run.report("warnings", pd.crosstab(openings.to_numpy(), table["P"][openings.index].to_numpy()))
    plot(table, paper).savefig(run.folder / "edm.png", dpi=110)


if __name__ == "__main__":
    main()
