"""The page's effects over time, and the evidence that they change."""

from functools import partial

import numpy as np

from pslib_jax.analysis.assessment.variation import time_variation
from pslib_jax.analysis.prediction.blocks import with_progress
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import (
    effects,
)
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.reporting.wording import interval_text
from pslib_jax.analysis.terms.effects import varying_in

PANELS_A_FIGURE = 12


def add_over_time(draft: Draft) -> None:
    for _, fit in draft.each_cause():
        _panels(draft, fit)
        _variation(draft, fit)


def _panels(draft: Draft, fit: FitRecord) -> None:
    names = effects.panel_names(fit)

    def draw(some: list[str]) -> np.ndarray:
        ax = effects.quick_axes(fit, some, draft.say)
        return effects.plot(fit, some, hazard_ratio=True, ax=ax, **draft.style)

    about = " The average subject has every covariate at its mean." * (len(fit.names) > 1)
    if len(fit.mean) > 1 and not varying_in(fit)[1:].all():
        about += " A flat line is an effect that the model holds constant."
    firsts = range(0, len(names), PANELS_A_FIGURE)
    for first in with_progress(firsts, len(firsts), "drawing"):
        draft.page.figure(
            f"The fitted hazard and effects{', continued' * (first > 0)}, with pointwise "
            f"{draft.band}.{about}",
            partial(draw, names[first : first + PANELS_A_FIGURE]),
        )


def _variation(draft: Draft, fit: FitRecord) -> None:
    rows = []
    for name, row in time_variation(fit).iterrows():
        change = row.filter(like="late_vs_early").to_numpy(float)
        size = interval_text(*change) if np.isfinite(change).all() else ""
        term = draft.say(effects.BASELINE) if name == "Intercept" else draft.say.term(str(name))
        rows.append((term, f"{row['probability_varying']:.2f}", row["verdict"], size))
    draft.page.table(
        "Does an effect change over time? The probability starts from even odds. Late against "
        "early compares the later half of the events with the earlier half; for a term of "
        "several coefficients, in its clearest contrast. It is not shrunk towards 1, as the "
        "change in the figure is. The verdict is about change of any shape, so it need not "
        "agree with that one contrast.",
        [
            "",
            "Probability that it varies",
            "Verdict",
            f"Late against early ({draft.say.band(0.95)})",
        ],
        rows,
    )
