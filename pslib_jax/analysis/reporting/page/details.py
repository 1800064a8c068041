"""The page's last part: the facts of each fit, and its scales."""

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import facts
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.reporting.variances import hyperparameters


def add_details(draft: Draft) -> None:
    for _, fit in draft.each_cause():
        draft.page.table("The fit.", [], [fact for fact in facts(fit) if fact[0] != "note"])
        _scales(draft, fit)


def _scales(draft: Draft, fit: FitRecord) -> None:
    table = hyperparameters(fit, draft.level)
    titles = dict(zip(fit.names, draft.say.coefficients(), strict=True), Intercept="baseline")
    titles = {f"{name} drift": f"{title}, drift" for name, title in titles.items()}
    rows = [
        (
            titles.get(name) or draft.say.expression(name),
            ("{:.2g} ({:.2g} to {:.2g})" if np.ptp(row) else "{:.2g}, fixed").format(*row),
        )
        for name, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    if rows:
        caption = (
            "Scales. A drift is the standard deviation of a change in the log hazard over all "
            "intervals: for a covariate, per standard deviation or between its two values."
        )
        if fit._study.schema.group_cols:
            caption += (
                " The sd of a random effect is that between groups, in log hazard: for a slope, "
                "per unit of its covariate."
            )
        if fit._study.schema.robust:
            caption += " These intervals are the working model's, and are not robust."
        draft.page.table(caption, ["", f"Median ({100 * draft.level:g}% interval)"], rows)
