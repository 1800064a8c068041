"""The fields of `fit.json`, in formats 1 to 3. Those of `schema` are declared with its reader."""

from typing import Any

from pslib_jax._options import METHODS
from pslib_jax.analysis.record import OPTIONAL
from pslib_jax.analysis.terms.strata import ANCHORED, WITHIN
from pslib_jax.data.layouts import (
    COUNT,
    FLAG,
    LEVEL,
    TEXT,
    Kind,
    MayLack,
    OrNull,
    is_number,
    one_of,
)


def _is_label(value: Any) -> bool:
    return all(map(_is_label, value)) if isinstance(value, list) else not isinstance(value, dict)


def _is_static(value: Any) -> bool:
    return FLAG.admits(value) or (isinstance(value, list) and all(map(TEXT.admits, value)))


# An estimate may be infinite or NaN, which programs that keep to strict JSON rewrite as null.
_ESTIMATE = OrNull(Kind("a number", is_number))
_ERROR = OrNull(Kind("a number of at least 0", lambda it: is_number(it) and not it < 0))
_SEED = Kind("a whole number of at least 0", lambda it: type(it) is int and it >= 0)
_WITHIN = Kind(f'true, false or "{ANCHORED}"', lambda it: FLAG.admits(it) or it == ANCHORED)
_LABEL = Kind("text, a number or a list of these", _is_label)
LABELS = [
    {
        "name": _LABEL,
        "values": MayLack([_LABEL]),
        **dict.fromkeys(("period", "zone", "kind"), MayLack(TEXT)),
    }
]

STAMP = {"version": COUNT, "written_by": MayLack(TEXT), "arrays": MayLack([TEXT])}
CAUSES = {"causes": [LEVEL]}
FORMAT_1: dict[str, Any] = {
    "names": [TEXT],
    "method": one_of(method for method in METHODS if method != "auto"),
    "log_evidence": _ESTIMATE,
    "settings": {
        "evolution": MayLack(TEXT),
        "initial": MayLack(OrNull(TEXT)),
        "static": MayLack(Kind("a list of terms, or true", _is_static)),
        "num_particles": MayLack(COUNT),
        "seed": MayLack(OrNull(_SEED)),
        WITHIN: MayLack(_WITHIN),
    },
    "schema": {},
    "diagnostics": {
        "log_evidence_error": _ERROR,
        "converged": FLAG,
        "num_moves": COUNT,
        "warnings": [TEXT],
    },
    "subjects": LABELS,
    "ess_intervals": LABELS,
    "ess_stages": LABELS,
}
FORMAT_3: dict[str, Any] = FORMAT_1 | {
    "diagnostics": FORMAT_1["diagnostics"]
    | {
        "pareto_k": _ESTIMATE,
        "notes": [TEXT],
        "subsample_error": MayLack(_ERROR),
        "data_warnings": MayLack([TEXT]),
    },
    "optional": [one_of(name[1:] for name in OPTIONAL)],
    "pulled": MayLack(FLAG),
    "hyperparameters": [TEXT],
    "term_draws": MayLack([TEXT]),
    "groups": LABELS,
    "clusters": MayLack(LABELS),
}
