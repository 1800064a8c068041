"""How a fit shows itself in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected
from pslib_jax.analysis.imputation.tables import studies_of
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import facts
from pslib_jax.analysis.reporting.hazard_ratios import (
    averaged_ratios,
    chosen_effects,
    effect_titles,
    with_missing_information,
    with_probabilities,
)
from pslib_jax.analysis.reporting.wording import Wording, rounded
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.messages import show

TITLE = "Piecewise exponential model with time-varying effects"
CAPTION = "Mean (sd) of the draws in some intervals; summary() has them all."
MAX_INTERVALS, MAX_TERMS, WIDTH = 4, 40, 100
QUICK = 3e7  # rows x intervals x coefficients, up to which printing waits for `time_variation`


def heading(fit: FitRecord) -> str:
    """The title, and a line for each fact about the data, the model and the sampler."""
    return f"{TITLE}\n{_fact_lines(fit)}"


def lead(fit: FitRecord, level: float = 0.95) -> str:
    """The title, the hazard ratios and the facts."""
    if len(fit.names) == 1:
        return heading(fit)
    caption, table = _ratios(fit, level)
    ratios = f"{textwrap.fill(caption, WIDTH)}\n{table.to_string(max_rows=MAX_TERMS)}"
    return "\n\n".join([TITLE, ratios, _fact_lines(fit)])


def as_text(fit: FitRecord) -> str:
    parts = [lead(fit), f"{CAPTION}\n{_overview(fit).to_string(max_rows=MAX_TERMS)}"]
    parts += [textwrap.fill(f"Warning: {text}", WIDTH) for text in all_warnings(fit)]
    return "\n\n".join(parts)


def as_html(fit: FitRecord) -> str:
    parts = [f"<p><strong>{TITLE}</strong></p>"]
    if len(fit.names) > 1:
        caption, table = _ratios(fit, 0.95)
        parts += [f"<p>{caption}</p>", table.to_html(max_rows=MAX_TERMS, border=0)]
    left = 'style="text-align: left"'
    rows = (f"<tr><th>{name}</th><td {left}>{html.escape(it)}</td></tr>" for name, it in facts(fit))
    parts += [f"<table>{''.join(rows)}</table>", f"<p>{CAPTION}</p>"]
    parts.append(_overview(fit).to_html(max_rows=MAX_TERMS, border=0))
    parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in all_warnings(fit)]
    return _without_mathjax("".join(parts))


def all_warnings(fit: FitRecord) -> tuple[str, ...]:
    """Those about the table, and then those about the fit."""
    return (*fit.diagnostics.data_warnings, *fit.diagnostics.warnings)


def event_name(key: Any) -> str:
    """A cause, or a transition (origin, destination), within a sentence."""
    if isinstance(key, tuple):
        return f"the transition from {show(key[0])} to {show(key[1])}"
    return f"cause {show(key)}"


def cause_title(key: Any) -> str:
    name = event_name(key).removeprefix("the ")
    return name[0].upper() + name[1:]


def states_heading(states: Sequence[Any], counts: Mapping[tuple[Any, Any], int]) -> str:
    """How often each transition was made, as a table of origins by destinations."""
    origins = [state for state in states if any(was == state for was, _ in counts)]
    cells = [
        [f"{counts[was, to]:,}" if (was, to) in counts else "" for to in states] for was in origins
    ]
    table = pd.DataFrame(cells, pd.Index(origins, name="from"), pd.Index(states, name="to"))
    return f"Multi-state model, with these numbers of transitions\n\n{table.to_string()}"


def causes_as_html(fits: Mapping[Any, FitRecord]) -> str:
    parts = (f"<h4>{html.escape(cause_title(it))}</h4>{as_html(fit)}" for it, fit in fits.items())
    return _without_mathjax("".join(parts))


def _without_mathjax(markup: str) -> str:
    """Or it would read a name with dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def _fact_lines(fit: FitRecord) -> str:
    return "\n".join(
        textwrap.fill(text, WIDTH, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)
        for name, text in facts(fit)
    )


def _ratios(fit: FitRecord, level: float) -> tuple[str, pd.DataFrame]:
    """A caption, and `hazard_ratios` as text: less its last column if that is slow or in doubt."""
    effects = chosen_effects(fit)
    ratios = averaged_ratios(fit, effects, level)
    cells = [rounded(*row) for row in ratios.to_numpy()]
    table = pd.DataFrame(cells, effect_titles(effects, fit.names, Wording(fit)), ratios.columns)
    for name, shares in with_missing_information(fit, effects, ratios[[]]).items():
        table[name] = [f"{share:.2f}" for share in shares]
    kind = "robust" if fit._study.schema.robust else "credible"
    caption = f"Hazard ratios, averaged over follow-up, with {100 * level:g}% {kind} intervals."
    caption = qualified(fit._study.schema, caption)
    if fit._study.schema.smooths:
        caption += " For a smooth this is the linear part alone; plot the fit to see all of it."
    if sum(map(len, studies_of(fit))) * fit.mean.size <= QUICK and len(fit.names) <= MAX_TERMS:
        with collected() as doubts, suppress(DataError):
            chances = with_probabilities(fit, effects, ratios)["probability_varying"]
            varying = [f"{value:.2f}" for value in chances]
            if not doubts:
                return caption, table.assign(probability_varying=varying)
    return f"{caption} hazard_ratios() adds the probability that each effect varies.", table


def _overview(fit: FitRecord) -> pd.DataFrame:
    chosen = np.unique(np.linspace(0, len(fit.mean) - 1, MAX_INTERVALS).round().astype(int))
    cells = [
        [f"{fit.mean[j, k]:.3g} ({fit.sd[j, k]:.2g})" for j in chosen]
        for k in range(len(fit.names))
    ]
    spans = [f"({fit.edges[j]:.4g}, {fit.edges[j + 1]:.4g}]" for j in chosen]
    return pd.DataFrame(cells, list(fit.names), pd.Index(spans, name="time"))
