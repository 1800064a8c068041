"""Spellings from R's formulas, and what to write here in their place."""

import re

from pslib_jax._errors import DataError
from pslib_jax.data.messages import show

_SPLINE = "Write s(x) for a penalised curve, or cr(x, df=3, constraints='center') for a fixed one."
_FRAILTY = 'Name the groups with frailty="column" (--frailty), and leave them out of the formula.'
_ADVICE = {
    "Surv": 'Give only the covariates, as in "age + sex". duration_col, event_col, entry_col and '
    "lower_col name the outcome.",
    "strata strat": 'Name the columns with strata="column" (--strata), outside the formula.',
    "cluster": 'Name the clusters with cluster_col="column" (--cluster), outside the formula. That '
    "gives robust intervals, as in R.",
    "frailty frailty.gamma frailty.gaussian frailty.t": _FRAILTY,
    "tt tve timevar": "Write the plain term: every effect can already change over time.",
    "const prop": "Write the plain term, and name it in static (--static) to keep it constant.",
    "ridge": "Write the plain terms: their prior already shrinks them, and initial= sets it.",
    "factor as.factor ordered as.ordered as.character catg": "Write C(x) for a factor.",
    "relevel": "Write C(x, Treatment('reference')).",
    "interaction": "Write C(a):C(b).",
    "ns nsk rcs pspline lsp lo": _SPLINE,
    "te ti t2": "Write s(x, y) for a surface.",
    "pol": "Write poly(x, 2).",
    "cut": "Write comparisons, as in I(age > 60), or make the groups a column with pandas.cut.",
    "ifelse if_else": "Write np.where(test, yes, no).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "as.numeric as.integer as.double": "Write the column itself, if it holds numbers.",
    "is.na": 'Fill in the missing values, or drop those rows with missing="drop".',
    "mean sd": "Write center(x) or scale(x), which keep the fit's own mean and sd for new rows.",
    "c": "Write a list in square brackets, as in [1, 2].",
    "ceiling": "Write np.ceil(x).",
}
_CALLS = {name: advice for names, advice in _ADVICE.items() for name in names.split()}
# Tried only where a formula has failed.
_SIGNS = {
    r"\(\s*[^()|]*\|[^()|]*\)(?!\s*\))": f"For a random intercept such as (1 | g): {_FRAILTY}",
    r"::": "Leave out the package's name.",
    r"&&|\|\||\b(and|or)\b": "Join bracketed comparisons with & or |: I((a > 1) & (b < 2)).",
    r"!(?!=)|\bnot\b": "Write ~ for 'not', as in I(~(a > 1)).",
    r"%in%": "For membership, write np.isin(x, ['a', 'b']).",
    r"%%|%/%": "Write % for the remainder and // for the quotient.",
}


def refuse_foreign_calls(code: str) -> None:
    """Refuse a function of R's. `code` is a formula without its quoted text."""
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", code):
        if name in _CALLS:
            raise DataError(f"The formula calls {show(name)}, as in R. {_CALLS[name]}")


def advice_on_signs(code: str) -> str:
    """What to write in place of an operator of R's in `code`, or "" if it has none."""
    return next((advice for sign, advice in _SIGNS.items() if re.search(sign, code)), "")
