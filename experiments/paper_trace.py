"""The paper's analysis of TRACE: the WAIC table, the search over risk factors, and the figure."""

import itertools
from dataclasses import replace
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import dense_pslib, harness, studies

DISCOUNTS, EVENTS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3), (20, 30, 40, 50)
PAPER = [
    (2266.9, 2427.7, 2912.5, 3497.1),
    (3775.7, 3063.9, 3256.1, 2549.7),
    (3234.1, 2856.3, 2344.2, 1683.8),
    (2139.4, 1659.5, 1420.8, 1357.4),
    (1192.7, 1184.2, 1190.0, 1186.8),
    (1278.3, 1232.5, 1214.9, 1202.5),
    (1580.0, 1294.2, 1256.0, 1242.6),
]
METHODS, NUM_TEST, PAPER_PARTICLES = ("auto", "pslib"), 470, 10_000


class Split:
    """One random test set of the paper's size, and fits of the other rows."""

    def __init__(self, study: studies.Study, size: int, seed: int = 0) -> None:
        shuffled = study.table.sample(frac=1, random_state=seed)
        self.test, self.train = shuffled[:NUM_TEST], study._replace(table=shuffled[NUM_TEST:])
        self.size = size

    def fit(
        self, method: str, discount: float, events: int, terms: tuple = studies.TRACE_FACTORS
    ) -> ps.Fit:
        return self.train.fit(
            formula=" + ".join(terms) or "1",
            method=method,
            evolution=ps.Discount(discount),
            breakpoints=ps.EqualEvents(events),
            num_particles=self.size,
            resolution=0,
        )

    def score(self, *design: Any) -> dict[str, Any]:
        fit = self.fit(*design)
        deviance = -2 * fit.log_predictive_density(self.test).sum()
        return {
            "waic": fit.waic(self.test),
            "deviance": deviance,
            "warned": bool(fit.diagnostics.warnings),
        }

    def collapse(self, discount: float, size: int) -> dict[str, float]:
        """Separate the two suspects: marginals read as paths, and filters that collapse."""
        exact, rng = self.fit("auto", discount, 30), np.random.default_rng(0)
        unlinked = np.stack(
            [rng.permutation(draws) for draws in exact.paths.swapaxes(0, 1)], axis=1
        )
        with jax.enable_x64(True):
            problem = dense_pslib.prepare(exact)
            points, weights = jax.device_get(
                dense_pslib.run(jax.random.key(0), problem, size, discount)
            )
        # The paper joins particle s of every interval into a path, with the last one's weight.
        printed = points.swapaxes(0, 1)[rng.choice(weights.shape[1], self.size, p=weights[-1])]
        means = np.einsum("js,jsp->jp", weights, points)
        return {
            "exact": exact.waic(self.test),
            "exact_marginals_as_paths": replace(exact, paths=unlinked).waic(self.test),
            "as_printed": replace(exact, paths=printed).waic(self.test),
            "printed_least_ess": (1 / (weights**2).sum(axis=1)).min(),
            "printed_median_ess": np.median(1 / (weights**2).sum(axis=1)),
            "printed_median_error_sds": np.median(np.abs(means - exact.mean) / exact.sd),
        }


def figure(fits: dict[str, ps.Fit]) -> plt.Figure:
    result, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for fit in fits.values():
        fit.plot(ax=axes.flat[:5])
    handles = [plt.Line2D([], [], color=f"C{i}") for i in range(len(fits))]
    axes.flat[0].legend(handles, list(fits), frameon=False)
    groups = pd.DataFrame({"age": 0, "wmi": 0, "chf": [0, 1, 0, 1], "vf": [0, 0, 1, 1]})
    groups.index = pd.Index(["neither", "chf", "vf", "chf and vf"])
    next(iter(fits.values())).plot_survival(groups, ax=axes.flat[5]).set_title("mean age and wmi")
    return result


def main() -> None:
    parser = harness.parser(__doc__, trace=True)
    parser.add_argument("--particles", type=int, default=2000, help="the paper has 10,000")
    arguments = parser.parse_args()
    run, study = harness.Run("paper_trace", arguments), studies.trace(arguments.trace)
    quick, size = arguments.quick, 200 if arguments.quick else arguments.particles
    split = Split(study, size)
    discounts, events = ((0.5,), (30,)) if quick else (DISCOUNTS, EVENTS)
    methods = METHODS[:1] if quick else METHODS
    factors = studies.TRACE_FACTORS
    subsets = [s for n in range(6 if quick else 0, 7) for s in itertools.combinations(factors, n)]

    with harness.recorded_in_results():
        cells = list(itertools.product(methods, discounts, events))
        index = pd.MultiIndex.from_tuples(cells, names=["method", "phi", "events"])
        scores = run.each([(size, cell) for cell in cells], lambda case: split.score(*case[1]))
        table = pd.DataFrame(scores, index)
        for column in table:
            run.report(column, table[column].unstack())
        run.report("paper_waic", pd.DataFrame(PAPER, list(DISCOUNTS), list(EVENTS)))
        some = discounts[:5:2]
        cases = [(phi, size if quick else PAPER_PARTICLES, size) for phi in some]
        collapses = run.each(cases, lambda case: split.collapse(*case[:2]))
        run.report("collapse", pd.DataFrame(collapses, list(some)))

        searches = [(size, terms) for terms in subsets]
        scores = run.each(searches, lambda case: split.score("auto", 0.5, 30, case[1]))
        ranking = pd.DataFrame(scores, [" + ".join(terms) or "none" for terms in subsets])
        run.report("subsets", ranking.sort_values("waic"))

        rivals = {"best": subsets[int(np.argmin(ranking["waic"]))], "paper's": factors[:4]}
        pair = {name: split.fit("auto", 0.5, 30, terms) for name, terms in rivals.items()}
        run.report("best_and_papers", ps.compare(pair, split.test))

        fits = {
            method: study.fit(method=method, num_particles=size, resolution=0) for method in methods
        }
    run.report(
        "effects",
        pd.DataFrame(fits["auto"].mean, fits["auto"].edges[1:], list(fits["auto"].names)),
    )
    figure(fits).savefig(run.folder / "trace.png", dpi=110)


if __name__ == "__main__":
    main()
