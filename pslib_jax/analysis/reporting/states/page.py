"""The parts of the page in which a multi-state model differs from competing risks."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.reporting.figures.aalen_johansen import Origin, all_causes, draw_pairs
from pslib_jax.analysis.reporting.figures.incidence import cause_name, state_name
from pslib_jax.analysis.reporting.figures.kaplan_meier import steady_start
from pslib_jax.analysis.reporting.page.counts import amount
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.reporting.page.methods import methods
from pslib_jax.analysis.reporting.states.curves import cohort_text
from pslib_jax.analysis.reporting.states.figures import panels_of, read_origins
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.analysis.terms.term import joined
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import shape_of


def add_transitions(draft: Draft) -> None:
    """Who was at risk of each transition and how many made it, in all and by arm."""
    say, states, rows = draft.say, draft.states, list[tuple[str, ...]]()
    for origin in _origins(draft):
        for destination, study in zip(origin.fits, origin.studies, strict=True):
            pair = states.states[origin.state], states.states[destination]
            rows.append((cause_name(say, pair),))
            for label, among in ({"": np.arange(len(study))} | dict(origin.groups)).items():
                counts = count(study, np.bincount(among, minlength=len(study)) > 0)
                subjects = counts.subjects if study.schema.id_col else counts.rows
                cells = f"{subjects:,}", f"{counts.events:,}", amount(counts.follow_up)
                rows.append((label or say("all"), *cells))
    schema, caption = draft.study.schema, "The transitions that were fitted"
    if states._cohort is not None:
        caption += f", among {cohort_text(states._cohort, draft.first)}"
    if schema.weights_col is not None and schema.robust:
        caption += ". The counts are not weighted"
    unit = f" ({say.unit})" if say.unit else ""
    at_risk = "Subjects ever at risk" if schema.id_col else "Rows at risk"
    draft.page.table(f"{caption}.", ["", at_risk, "Transitions", f"Time at risk{unit}"], rows)


def add_check(draft: Draft) -> None:
    origins = _origins(draft)
    start = steady_start(all_causes(origins[0].studies), origins[0].groups)
    about = "Neither is adjusted, and the band leaves out the noise of that estimate."
    if start:
        about += (
            f" Both start at {draft.say.time(float(f'{start:.4g}'))}, since too few were at risk "
            "before then for a steady estimate."
        )
    if any(fit._study.schema.resolution for fit in draft.fits.values()):
        about += " On a coarse clock, the model places each transition within its step."
    panels = panels_of(draft.states, draft.say)
    draft.page.figure(
        f"The occupancy of each state that the model expects, with pointwise {draft.band}, under "
        f"the Aalen-Johansen estimate. {about}",
        partial(draw_pairs, origins, panels, draft.say, draft.level, start=start),
    )


def add_methods(draft: Draft) -> None:
    """A paragraph on the states, and then the usual ones for the transitions of each formula."""
    draft.page.paragraph(" ".join(_about_states(draft)))
    formulas = {fit._study.schema.formula: None for fit in draft.fits.values()}
    for formula in formulas:
        own = {key: it for key, it in draft.fits.items() if it._study.schema.formula == formula}
        if len(formulas) > 1:
            draft.page.heading(", ".join(cause_name(draft.say, key) for key in own), 3)
        say = Wording(next(iter(own.values())), draft.say.labels, draft.say.unit)
        for paragraph in methods(list(own.values()), say, draft.level, False, of_transitions=True):
            draft.page.paragraph(paragraph)


def _about_states(draft: Draft) -> Iterator[str]:
    states, say = draft.states, draft.say
    yield (
        f"We fitted a Markov multi-state model with the states "
        f"{joined(state_name(say, it) for it in states.states)}, and the transitions "
        f"{joined(cause_name(say, pair) for pair in draft.fits)}."
    )
    yield (
        "All hazards depended on the time since one origin, and not on the time since a state was "
        "entered. A subject was at risk of a transition only while followed in the state that "
        "it leaves."
    )
    if any(shape_of(fit._study).is_recurrent for fit in draft.fits.values()):
        is_tied = draft.study.schema.robust or draft.study.schema.frailty is not None
        apart = ", and its stays were taken as independent" * (not is_tied)
        yield f"A subject could enter a state more than once{apart}."
    if not draft.against_averages:
        since = min(map(first_entry, draft.fits.values()))
        yield (
            "Occupancy was computed for each draw as a product of matrix exponentials, for "
            f"subjects in {state_name(say, draft.start)} at {say.time(float(f'{since:.4g}'))}. "
            "Standardised curves average the predictions for "
            f"{cohort_text(states._cohort, draft.first)}. Their intervals take this population as "
            "fixed."
        )


def _origins(draft: Draft) -> list[Origin]:
    """By arm, if the fits of every state can tell the arms."""
    try:
        return read_origins(draft.states, None, list(draft.at) if draft.arms else None, draft.say)
    except DataError:
        return read_origins(draft.states, None, None, draft.say)
