"""The page's hazard ratios, as a table and a forest plot."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.imputation.wording import ABOUT_MISSING_INFORMATION
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import (
    forest,
)
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.hazard_ratios import (
    averaged_ratios,
    chosen_effects,
    effect_titles,
    with_missing_information,
    with_probabilities,
)
from pslib_jax.analysis.reporting.page.draft import Draft, Fits, Result
from pslib_jax.analysis.reporting.wording import interval_text
from pslib_jax.analysis.terms.effects import varying_in
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.analysis.terms.strata import WITHIN

_SHARES = {
    "probability_varying": "Probability that it varies",
    "missing_information": "Missing information",
}


def add_ratios(draft: Draft) -> None:
    for cause, fit in draft.each_cause():
        chosen = chosen_effects(fit)
        titles = effect_titles(chosen, draft.say.coefficients(), draft.say)
        table = with_probabilities(fit, chosen, averaged_ratios(fit, chosen, draft.level))
        results = _ratio_results(draft, cause, titles, table)
        draft.shown.extend(results)
        shares = with_missing_information(fit, chosen, table).filter(list(_SHARES))
        rows = zip(titles, results, shares.to_numpy(), strict=True)
        heading = qualified(draft.say.schema, f"Hazard ratio ({draft.band})")
        draft.page.table(
            " ".join(_about_ratios(fit, any(it.setting for it in chosen))),
            ["", heading, *(_SHARES[name] for name in shares)],
            [(title, result.text, *map("{:.2f}".format, own)) for title, result, own in rows],
        )
        draw = partial(forest.draw_ratios, titles, table, draft.say, draft.level)
        draft.page.figure(qualified(draft.say.schema, "The same hazard ratios."), draw)


def _about_ratios(fit: FitRecord, has_interaction: bool) -> Iterator[str]:
    varying, schema = varying_in(fit)[1:], fit._study.schema
    yield qualified(schema, f"Hazard ratios{', averaged over follow-up' * bool(varying.any())}.")
    yield "That of a number is for one unit more."
    if has_interaction:
        yield (
            "A term in an interaction is shown at the values named, and the row of a product "
            "is a ratio of hazard ratios. The probability that such a term varies is the larger "
            "of its own and the product's."
        )
    if schema.smooths:
        yield "A linear part is only the slope of a smooth, whose whole curve is drawn below."
    if any(smooth.by for smooth in schema.smooths):
        yield "The ratio between groups that have curves of their own includes those curves."
    if any(pick == 1 for column in schema.recipe.columns for _, pick in column):
        yield "The numbered columns of a spline or a polynomial mean nothing one by one."
    if fit._settings.get(WITHIN):
        yield "The comparisons are within strata."
    if schema.frailty is not None:
        yield "They compare subjects of equal frailty."
    if not varying.all() and len(fit.mean) > 1:
        column = "last column" if fit._imputations is None else "probability"
        yield f"For an effect that the model holds constant, the {column} is a check of that."
    if fit._imputations is not None:
        yield ABOUT_MISSING_INFORMATION


def _ratio_results(
    draft: Draft, cause: Any, titles: list[str], table: pd.DataFrame
) -> list[Result]:
    of_cause = "" if cause is None else f" for {cause_name(draft.say, cause)}"
    ratios = table.to_numpy()[:, :3]
    logs = np.log(np.clip(ratios, np.finfo(float).tiny, np.finfo(float).max))
    return [
        draft.result(
            qualified(draft.say.schema, "Hazard ratio") + of_cause,
            title,
            interval_text(*ratio),
            log,
        )
        for title, ratio, log in zip(titles, ratios, logs, strict=True)
    ]


def ratios_under(draft: Draft, fits: Fits) -> list[Result]:
    """The results that `add_ratios` shows, from other fits of the same study."""
    results = []
    for cause, fit in zip(draft.fits, fits, strict=True):
        if chosen := chosen_effects(fit):
            titles = effect_titles(chosen, draft.say.coefficients(), draft.say)
            table = averaged_ratios(fit, chosen, draft.level)
            results += _ratio_results(draft, cause, titles, table)
    return results
