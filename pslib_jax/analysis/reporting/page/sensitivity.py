"""How far the main results move under a narrower and a wider prior."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pslib_jax._errors import DataError, collected
from pslib_jax.analysis.assessment.prior_sensitivity import is_from_earlier_release, under_priors
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import monte_carlo_errors
from pslib_jax.analysis.reporting.page.markup import Page

FACTOR = 2.0  # on every scale of the wider prior; the narrower has its inverse


class Result(NamedTuple):
    """An estimate with its interval, as a table of the page shows it."""

    name: str
    text: str
    estimate: float  # for a ratio, its logarithm
    sd: float  # on that scale: of the normal law with an interval as wide


Fits = Sequence[FitRecord]  # one, or those of competing causes


def add_sensitivity(
    page: Page,
    fits: Fits,
    shown: Sequence[Result],
    results_of: Callable[[Fits], Sequence[Result]],
    band: str,
) -> None:
    """`shown` are the results on the page, and `results_of` gives the same for other fits."""
    is_old = any(map(is_from_earlier_release, fits))
    factors = [1 / FACTOR, FACTOR, *[1.0] * is_old]
    try:
        refits = list(zip(*(under_priors(fit, factors) for fit in fits), strict=True))
    except DataError as error:
        page.paragraph(f"The model could not be fitted under another prior. {error}")
        return
    with collected():  # the page has these warnings already, from the fit itself
        narrower, wider, *again = map(results_of, refits)
    stated = again[0] if is_old else shown
    shifts = [
        max(abs(it.estimate - middle.estimate) for it in others) / middle.sd if middle.sd else 0.0
        for middle, *others in zip(stated, narrower, wider, strict=True)
    ]
    noise = max(monte_carlo_errors(fit)[0] for each in (fits, *refits) for fit in each)
    page.paragraph(
        f"The model was fitted again with every scale of the prior divided by {FACTOR:g}, and "
        f"with every scale multiplied by {FACTOR:g}. No estimate below moved by more than "
        f"{max(shifts):.2f} of its standard deviation; the one that moved most is "
        f"\N{LEFT DOUBLE QUOTATION MARK}{stated[int(np.argmax(shifts))].name}"
        f"\N{RIGHT DOUBLE QUOTATION MARK}. Monte Carlo error alone can give shifts of up to "
        f"{2 * np.sqrt(2) * noise:.2f}."
    )
    if is_old:
        page.paragraph(
            "An earlier release made this fit, with other default priors. So the middle column is "
            "a new fit too, and may differ from the results above."
        )
    page.table(
        f"The main results ({band}) under three priors. A shift is in standard deviations of the "
        "estimate, or for a ratio of its logarithm.",
        ["", "Narrower prior", "Fitted again" if is_old else "As fitted", "Wider prior", "Shift"],
        [
            (middle.name, narrow.text, middle.text, wide.text, f"{shift:.2f}")
            for narrow, middle, wide, shift in zip(narrower, stated, wider, shifts, strict=True)
        ],
    )
