"""How far the main results move under a narrower and a wider prior."""

import numpy as np

from pslib_jax._errors import DataError, collected
from pslib_jax.analysis.assessment.prior_sensitivity import is_from_earlier_release, under_priors
from pslib_jax.analysis.reporting.facts import monte_carlo_errors
from pslib_jax.analysis.reporting.page.curves import curves_under
from pslib_jax.analysis.reporting.page.draft import Draft, Fits, Result
from pslib_jax.analysis.reporting.page.ratios import ratios_under

FACTOR = 2.0  # on every scale of the wider prior; the narrower has its inverse
SHIFT_THAT_MATTERS = 0.5  # in standard deviations
_CHANCE_SHIFT = 2 * np.sqrt(2)  # in Monte Carlo errors: twice that of a difference of two runs


def add_sensitivity(draft: Draft) -> None:
    """For the results that `add_ratios` and `add_curves` have shown."""
    page, fits = draft.page, list(draft.fits.values())
    if not draft.shown:
        page.paragraph("There is no hazard ratio or standardised curve to compare.")
        return
    is_old = any(map(is_from_earlier_release, fits))
    factors = [1 / FACTOR, FACTOR, 1.0] if is_old else [1 / FACTOR, FACTOR]
    try:
        refits = list(zip(*(under_priors(fit, factors) for fit in fits), strict=True))
    except DataError as error:
        page.paragraph(f"The model could not be fitted under another prior. {error}")
        return
    with collected():  # the page has these warnings already, from the fit itself
        narrower, wider, *again = (_results_under(draft, it) for it in refits)
    stated = again[0] if is_old else draft.shown
    shifts = [
        max(abs(it.estimate - middle.estimate) for it in others) / middle.sd if middle.sd else 0.0
        for middle, *others in zip(stated, narrower, wider, strict=True)
    ]
    noise = max(monte_carlo_errors(fit)[0] for each in (fits, *refits) for fit in each)
    most, chance = stated[int(np.argmax(shifts))], _CHANCE_SHIFT * noise
    matters = bool(max(shifts) > max(SHIFT_THAT_MATTERS, chance))
    verdict = " So that result depends on the prior, and not on the data alone." * matters
    page.paragraph(
        f"The model was fitted again with every scale of the prior divided by {FACTOR:g}, and "
        f"with every scale multiplied by {FACTOR:g}. The largest shift of an estimate is "
        f"{max(shifts):.2f} standard deviations ({most.heading}: {most.name}). Monte Carlo "
        f"error alone can give shifts of up to {chance:.2f}.{verdict}"
    )
    if is_old:
        page.paragraph(
            "An earlier release made this fit, with other default priors. So the middle column is "
            "a new fit too, and may differ from the results above."
        )
    rows: list[tuple[str, ...]] = []
    for narrow, middle, wide, shift in zip(narrower, stated, wider, shifts, strict=True):
        if (middle.heading,) not in rows:
            rows.append((middle.heading,))
        rows.append((middle.name, narrow.text, middle.text, wide.text, f"{shift:.2f}"))
    page.table(
        f"The main results ({draft.band}) under three priors. The shift is the larger change of "
        "the estimate, in its standard deviations. For a ratio, both are on the log scale.",
        ["", "Narrower prior", "Fitted again" if is_old else "As fitted", "Wider prior", "Shift"],
        rows,
    )


def _results_under(draft: Draft, fits: Fits) -> list[Result]:
    pairs = zip(draft.one_by_one(), fits, strict=True)
    return [it for own, fit in pairs for it in ratios_under(own, [fit])] + curves_under(draft, fits)
