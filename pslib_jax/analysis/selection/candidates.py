"""The models that a search tries."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Study

MAX_SUBSET_TERMS = 10


class Candidate(NamedTuple):
    """A formula, and the options to try it with."""

    formula: str
    model: ModelOptions

    def describe(self) -> dict[str, str]:
        choices = {name: getattr(self.model, name) for name in ("evolution", "breakpoints")}
        labels = {name: "default" if it is None else str(it) for name, it in choices.items()}
        return {"formula": self.formula, **labels}


def alternatives(many: Any, many_name: str, one: Any, one_name: str) -> list[Any]:
    """The list to search, or else the one value that `fit` takes under `one_name`."""
    if many is None:
        return [one]
    if one is not None:
        raise DataError(f"Give {many_name} or {one_name}, not both.")
    if isinstance(many, str) or not hasattr(many, "__iter__") or not (listed := list(many)):
        raise DataError(f"{many_name} must be a list with at least one candidate; got {many!r}.")
    return listed


def subset_formulas(schema: Schema) -> list[str]:
    """A formula for each subset of the terms, from none to all. The intercept and offsets stay."""
    terms = [text for text in schema.term_formulas.values() if text != "1"]
    terms += schema.random.formulas
    if len(terms) > MAX_SUBSET_TERMS:
        raise DataError(
            f"{len(terms)} terms have 2^{len(terms)} subsets; the limit is {MAX_SUBSET_TERMS} "
            "terms. Shorten the formula, or list the formulas to try."
        )
    sizes = range(len(terms) + 1)
    subsets = (subset for size in sizes for subset in combinations(terms, size))
    return [" + ".join((*subset, *schema.offset_formulas)) or "1" for subset in subsets]


def each_model_once(studies: dict[str, Study]) -> dict[str, Study]:
    """The first formula of each model. `s(x, by=g)` brings g along, as `random(c, x)` does x."""
    first: dict[frozenset[str], str] = {}
    for formula, study in studies.items():
        schema = study.schema
        terms = (*schema.term_formulas.values(), *schema.random.formulas, *schema.offset_formulas)
        first.setdefault(frozenset(terms), formula)
    return {formula: studies[formula] for formula in first.values()}


def on_common_rows(studies: dict[str, Study]) -> dict[str, Study]:
    """Keep the rows that every formula can use, or else their scores could not be compared."""
    common = reduce(np.intersect1d, (study.rows for study in studies.values()))
    if len(common) == 0:
        raise DataError("No row is complete under every formula. Leave out the sparse columns.")
    return {
        formula: study.take(np.flatnonzero(np.isin(study.rows, common)))
        for formula, study in studies.items()
    }


def combine(
    studies: dict[str, Study], evolutions: list[Any], partitions: list[Any], model: ModelOptions
) -> list[Candidate]:
    """Every combination. A static term applies to the formulas that have it."""
    given = model.static
    static = [given] if isinstance(given, str) else list(given) if np.iterable(given) else None
    known = {formula: _names(study.schema) for formula, study in studies.items()}
    # A name that no formula has is passed on, for the fit to resolve or refuse.
    anywhere = set().union(*known.values())

    def applying(static: list[Any], names: set[str]) -> list[Any]:
        return [name for name in static if name in names or name not in anywhere]

    return [
        Candidate(
            formula,
            replace(
                model,
                evolution=evolution,
                breakpoints=partition,
                static=given if static is None else applying(static, names),
            ),
        )
        for (formula, names), partition, evolution in product(known.items(), partitions, evolutions)
    ]


def _names(schema: Schema) -> set[str]:
    return {
        *schema.names,
        *schema.terms,
        *schema.term_formulas.values(),
        *schema.recipe.plain_terms,
    }
