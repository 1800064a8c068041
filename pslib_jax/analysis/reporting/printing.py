"""How a fit shows itself in a terminal and in a notebook."""

import html
import textwrap

import numpy as np
import pandas as pd

from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.record import FitRecord

TITLE = "Piecewise exponential model with time-varying effects"
CAPTION = "Posterior mean (sd) in some intervals; summary() has them all."
MAX_INTERVALS, MAX_TERMS, WIDTH = 4, 40, 100


def heading(fit: FitRecord) -> str:
    """The title, and a line for each fact about the data, the model and the sampler."""
    lines = [
        textwrap.fill(text, WIDTH, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)
        for name, text in _facts(fit).items()
    ]
    return "\n".join([TITLE, *lines])


def as_text(fit: FitRecord) -> str:
    parts = [heading(fit), f"{CAPTION}\n{_overview(fit).to_string(max_rows=MAX_TERMS)}"]
    parts += [textwrap.fill(f"Warning: {text}", WIDTH) for text in fit.diagnostics.warnings]
    return "\n\n".join(parts)


def as_html(fit: FitRecord) -> str:
    facts = pd.Series(_facts(fit)).to_frame()
    with pd.option_context("display.max_colwidth", None):
        parts = [
            f"<p><strong>{TITLE}</strong></p>",
            facts.to_html(header=False, border=0),
            f"<p>{CAPTION}</p>",
            _overview(fit).to_html(max_rows=MAX_TERMS, border=0),
        ]
    parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in fit.diagnostics.warnings]
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _facts(fit: FitRecord) -> dict[str, str]:
    study, schema = fit._study, fit._study.schema
    data = f"{len(study.subjects):,} subjects, {int(np.sum(study.event)):,} events"
    if len(study.exit) != len(study.subjects):
        data += f", {len(study.exit):,} rows"
    if np.any(study.weights != 1):
        data += f", total weight {study.weights.sum():,.6g}"
    unit = f" {schema.time_unit}" if schema.time_unit else ""
    settings = {"method": fit.method, **fit._settings}
    shown = [
        f"{name}={value}"
        for name, value in settings.items()
        if value not in (None, [], ()) and name != "formula"
    ]
    error = fit.diagnostics.log_evidence_error
    start = first_entry(fit)
    late = (
        {"predictions": f"for those alive at the first entry, {start:.4g}{unit}"} if start else {}
    )
    return {
        "formula": str(schema.formula),
        "data": data,
        "intervals": f"{len(fit.mean)}, from {fit.edges[0]:.4g} to {fit.edges[-1]:.4g}{unit}",
        **late,
        "settings": ", ".join(textwrap.shorten(text, 70, placeholder=" ...") for text in shown),
        "log evidence": f"{fit.log_evidence:.2f} (Monte Carlo error {error:.2g})",
        "draws": f"{len(fit.paths):,}, with Monte Carlo error at most {_worst_error(fit):.2g} sd",
    }


def _worst_error(fit: FitRecord) -> float:
    varies = fit.sd > 0
    return float(np.max(fit.diagnostics.mc_error[varies] / fit.sd[varies], initial=0))


def _overview(fit: FitRecord) -> pd.DataFrame:
    chosen = np.unique(np.linspace(0, len(fit.mean) - 1, MAX_INTERVALS).round().astype(int))
    cells = [
        [f"{fit.mean[j, k]:.3g} ({fit.sd[j, k]:.2g})" for j in chosen]
        for k in range(len(fit.names))
    ]
    spans = [f"({fit.edges[j]:.4g}, {fit.edges[j + 1]:.4g}]" for j in chosen]
    return pd.DataFrame(cells, list(fit.names), pd.Index(spans, name="time"))
