"""Which factor the `by` of `s(x, by=g)` stands for, so that g has its main effect only once."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.values import Values
from pslib_jax.data.formula.factors import AS_LEVELS
from pslib_jax.data.formula.smooths.parsing import Curve
from pslib_jax.data.formula.sources import Source
from pslib_jax.data.formula.specials import Parsed
from pslib_jax.data.messages import show

MAX_CODES = 10  # a column of whole numbers with no more values than this stands for groups

Inputs = Mapping[tuple[str, bool], Values]


def with_codes_as_groups(parsed: Parsed, inputs: Inputs) -> tuple[Parsed, list[str]]:
    """The formula with C(g) for each bare `by` column g of a few whole numbers, and notes on it.

    Such a g becomes a factor in every term, so `stage + s(age, by=stage)` has one effect of stage.
    Two values need no recoding: as a number they give the same model.
    """
    notes = []
    for by, curve in {it.by: it for it in parsed.curves}.items():
        if by is None or by.code != "x0":
            continue
        values = inputs[by.columns[0]]
        if isinstance(values, pd.Categorical):
            continue
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) <= 2:
            continue
        if len(distinct) > MAX_CODES or (distinct % 1 != 0).any():
            notes.append(
                f"In {curve.name}, {show(by.name)} is read as an amount that multiplies one curve. "
                f"For a curve for each of its {len(distinct):,} values, write by=C({by.text})."
            )
            continue
        _refuse_use_as_amount(parsed, curve, by)
        as_groups = f"C({by.text})"
        factor = Source(as_groups, as_groups, "C(x0)", ((by.name, True),))
        parsed = _respelled(parsed, {by: factor})
        notes.append(
            f"Because of {curve.name}, the {len(distinct)} values of {show(by.name)} are read as "
            f"groups, each with its own curve and effect. For an amount that multiplies one "
            f"curve, write I({by.text}) wherever the formula has {by.text}."
        )
    return parsed, notes


def _refuse_use_as_amount(parsed: Parsed, curve: Curve, by: Source) -> None:
    """An effect for each group leaves nothing for a term such as log(g) to estimate."""
    amounts = [term[0] for term in parsed.terms if len(term) == 1 and term[0] != by]
    amounts += [argument for other in parsed.curves for argument in other.arguments]
    amounts += [term.slope for term in parsed.random if term.slope is not None]
    if any(amount.columns == by.columns for amount in amounts):
        raise DataError(
            f"{curve.name} reads the values of {show(by.name)} as groups, but another term uses "
            f"them as amounts. Leave out that term, or write by=I({by.text}) for one curve that "
            f"the amount multiplies, and I({by.text}) for any other bare {by.text}."
        )


def with_one_spelling(parsed: Parsed, inputs: Inputs) -> Parsed:
    """The formula with each group's main effect only once.

    In `C(sex) + s(age, by=sex)` the two spellings are one factor, and the smooth takes the other's.
    """
    spellings = [term[0] for term in parsed.terms if len(term) == 1 and _is_a_column(term[0])]
    replaced: dict[Source, Source] = {}
    for curve in parsed.curves:
        if curve.by not in spellings:
            continue
        column = curve.by.columns[0][0]
        others = (it for it in spellings if it != curve.by and it.columns[0][0] == column)
        if (other := next(others, None)) is None:
            continue
        if not _gives_groups(other, inputs):
            raise DataError(
                f"{curve.name} gives each value of {show(column)} an effect of its own, and the "
                f"formula also has it as a number. Write {curve.by.inner} in both places."
            )
        replaced[curve.by] = other
        spellings.remove(curve.by)
    return _respelled(parsed, replaced) if replaced else parsed


def _respelled(parsed: Parsed, replaced: Mapping[Source, Source]) -> Parsed:
    """The formula with some factors replaced, and terms that then coincide kept once."""

    def kept(source: Source) -> Source:
        return kept(replaced[source]) if source in replaced else source

    terms = (tuple(dict.fromkeys(map(kept, term))) for term in parsed.terms)
    curves: dict[object, Curve] = {}
    for written in parsed.curves:
        curve = written._replace(by=written.by and kept(written.by))
        if (first := curves.setdefault(curve.key, curve)) != curve:
            raise DataError(f"{first.name} and {curve.name} are the same curves. Keep one.")
    distinct = {frozenset(term): term for term in terms}
    return parsed._replace(terms=list(distinct.values()), curves=list(curves.values()))


def _is_a_column(source: Source) -> bool:
    """Whether it is a column as it stands, or as in C(column)."""
    is_one = len(source.columns) == 1
    return is_one and (source.code == "x0" or AS_LEVELS.fullmatch(source.code) is not None)


def _gives_groups(source: Source, inputs: Inputs) -> bool:
    values = inputs[source.columns[0]]
    return isinstance(values, pd.Categorical) or len(np.unique(values)) <= 2
