"""Which columns a term gives: formulaic's contrasts and its rules for keeping full rank."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.formula.factors import Evaluated
from pslib_jax.data.limits import check_design
from pslib_jax.data.messages import show

# One factor's part in a column: which of its numeric columns, or a value for each of its levels.
Pick = int | tuple[float, ...]
Column = tuple[tuple[int, Pick], ...]  # the product of these, by position among the factors
Block = list[tuple[int, bool]]  # factors, and whether each gives up a column to the intercept


def code_terms(
    terms: dict[str, tuple[int, ...]], names: Sequence[str], factors: Sequence[Evaluated], rows: int
) -> dict[str, list[tuple[str, Column]]]:
    """The named columns of each term, given as positions among `factors`."""
    blocks = dict(zip(terms, _blocks(list(terms.values()), factors), strict=True))
    widths = {
        term: sum(math.prod(_width(factors[i]) - cut for i, cut in block) for block in its)
        for term, its in blocks.items()
    }
    widest = max(widths, key=lambda term: widths[term], default="")
    blame = ""
    if widths.get(widest, 0) > 1:
        blame = f"The term {show(widest)} alone has {widths[widest]:,}"
        first, *others = (factors[i] for i in terms[widest])
        levelled = not others and isinstance(first.values, pd.Categorical)
        blame += f", for its {_width(first):,} levels." if levelled else "."
    check_design(rows, 1 + sum(widths.values()), blame)
    return {
        term: [column for block in its for column in _products(block, names, factors)]
        for term, its in blocks.items()
    }


def _width(factor: Evaluated) -> int:
    values = factor.values
    return len(values.categories) if isinstance(values, pd.Categorical) else values.shape[1]


def _blocks(terms: list[tuple[int, ...]], factors: Sequence[Evaluated]) -> list[list[Block]]:
    spans = [isinstance(f.values, pd.Categorical) or f.redundant is not None for f in factors]
    if all(len(term) == 1 or not any(spans[i] for i in term) for term in terms):
        return [[[(i, spans[i]) for i in term]] for term in terms]
    # Which factors of an interaction keep all their levels depends on the other terms, but not on
    # the data. So formulaic decides it on a stand-in of two rows, whatever the real size.
    from formulaic import Formula, ModelSpec
    from formulaic.parser.types import Factor

    check_design(0, len(terms) + 1)
    check_design(0, 2 ** max(sum(spans[i] for i in term) for term in terms))
    stand_in = {f"f{i}": pd.Categorical([0, 1]) if s else [0.0, 1.0] for i, s in enumerate(spans)}
    texts = ["1", *(":".join(f"f{i}" for i in term) for term in terms)]
    # Left to find the levels, pandas would for a moment ignore every thread's `UserWarning`.
    levels = Factor.Kind.CATEGORICAL, {"categories": [0, 1]}
    known = {f"f{i}": levels for i, s in enumerate(spans) if s}
    spec = ModelSpec(Formula(texts, _ordering="none"), encoder_state=known)  # type: ignore[arg-type]
    matrix: Any = spec.get_model_matrix(pd.DataFrame(stand_in))
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in part.factors] for part in term.scoped_terms]
        for term in matrix.model_spec.structure[1:]
    ]


def _products(
    block: Block, names: Sequence[str], factors: Sequence[Evaluated]
) -> list[tuple[str, Column]]:
    choices = [
        [(label, (i, pick)) for label, pick in _picks(names[i], factors[i], reduced)]
        for i, reduced in block
    ]
    # The first factor varies fastest.
    products = (product[::-1] for product in itertools.product(*choices[::-1]))
    return [(":".join(label for label, _ in p), tuple(part for _, part in p)) for p in products]


def _picks(name: str, factor: Evaluated, reduced: bool) -> list[tuple[str, Pick]]:
    if not isinstance(factor.values, pd.Categorical):
        dropped = factor.redundant if reduced else None
        return [(label, i) for i, label in enumerate(factor.labels) if i != dropped]
    levels = list(factor.values.categories)
    if factor.contrasts is None or len(levels) == 1:
        labels = [f"{name}[{'T.' * reduced}{level}]" for level in levels[reduced:]]
        matrix = np.eye(len(levels))[:, int(reduced) :]
    else:
        labels, matrix = _contrast(name, factor.contrasts, levels, reduced)
    return [(label, tuple(v)) for label, v in zip(labels, matrix.T.tolist(), strict=True)]


def _contrast(
    name: str, contrasts: Any, levels: list[Any], reduced: bool
) -> tuple[list[str], np.ndarray]:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts() if callable(contrasts) else contrasts
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced), dtype=np.float64)
        form = contrasts.get_factor_format(levels, reduced)
        fields = contrasts.get_coding_column_names(levels, reduced)
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise DataError(
            f"The contrasts of {show(name)} do not suit its levels, {show(levels)}: {error}"
        ) from error
    return [form.format(name=name, field=field) for field in fields], matrix
