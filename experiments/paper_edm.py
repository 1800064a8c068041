"""The paper's EDM study: covariates by censoring, n = 2,500, J = 26, K = 2,000, phi = 0.45."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, studies

SIZES, CENSORING = (1, 5, 10), (0.1, 0.25, 0.5)
PAPER = [0.030, 0.032, 0.085, 0.061, 0.071, 0.134, 0.181, 0.172, 0.253]
PAPER_PRIOR: dict[str, Any] = {"evolution": ps.Discount(0.45), "initial": ps.Normal(0, 100)}
VARIANTS = {
    "pslib": ("paper", {"method": "pslib", **PAPER_PRIOR}),
    "twisted": ("paper", PAPER_PRIOR),
    "default": ("paper", {}),
    "default, independent censoring": ("independent", {}),
}
NUM_EXTRA = 10  # data sets for the last two variants, which are not in the paper
NUM_TEST, NUM_PATHS = 500, 200


def measure(variant: str, size: int, censoring: float, seed: int, subjects: int) -> dict[str, Any]:
    scheme: Any
    scheme, options = VARIANTS[variant]
    data_key, test_key = jax.random.split(jax.random.key(seed))
    truth = ps.model.simulate(data_key, subjects, size, censoring=censoring, scheme=scheme)
    fit = studies.from_simulation(truth).fit(
        breakpoints=np.asarray(truth.edges[1:-1]), seed=seed, **options
    )
    design = ps.model.simulate(test_key, NUM_TEST, size).design
    with jax.enable_x64(True):
        arrays = design, truth.coefficients, fit.paths[:NUM_PATHS], truth.edges
        edm = ps.model.expected_discrimination(*jax.device_put([np.float64(a) for a in arrays]))
    return {"edm": float(edm), "warned": bool(fit.diagnostics.warnings)}


def plot(table: pd.DataFrame, paper: pd.Series) -> plt.Figure:
    figure, axes = plt.subplots(1, len(SIZES), figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, size in zip(axes, SIZES, strict=True):
        for index, (variant, rows) in enumerate(
            table[table["P"] == size].groupby("variant", sort=False)
        ):
            groups = rows.groupby("censoring")["edm"]
            ax.boxplot(
                [values for _, values in groups],
                positions=np.arange(groups.ngroups) + 0.2 * (index - 1.5),
                widths=0.16,
                patch_artist=True,
                boxprops={"facecolor": f"C{index}", "alpha": 0.7},
                medianprops={"color": "black"},
                flierprops={"markersize": 2},
                label=variant,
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
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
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
        (variant, size, censoring, seed, subjects)
        for seed in range(count)
        for size in sizes
        for censoring in CENSORING
        for variant in list(VARIANTS)[: None if seed < NUM_EXTRA else 2]
    ]
    with harness.recorded_in_results():
        results = pd.DataFrame(run.each(cases, lambda case: measure(*case)))
    table = pd.DataFrame(cases, columns=["variant", "P", "censoring", "seed", "n"]).join(results)
    paper = pd.Series(
        PAPER, pd.MultiIndex.from_product([SIZES, CENSORING], names=["P", "censoring"])
    )
    groups = table.groupby(["P", "censoring", "variant"], sort=False)
    run.report("mean_edm", groups["edm"].mean().unstack().assign(paper=paper))
    run.report("standard_error", groups["edm"].sem().unstack())
    run.report("share_warned", groups["warned"].mean().unstack())
    plot(table, paper).savefig(run.folder / "edm.png", dpi=110)


if __name__ == "__main__":
    main()
