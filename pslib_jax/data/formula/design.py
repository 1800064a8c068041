"""The design matrix, and the frozen recipe that builds it again for new rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.blocks import in_blocks
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import Values, as_levels, as_numbers, match_levels
from pslib_jax.data.formula.contrasts import Column, code_terms
from pslib_jax.data.formula.factors import Evaluated, Factor, apply_factor, learn_factor
from pslib_jax.data.formula.meaning import settle
from pslib_jax.data.formula.smooths.basis import Smooth, learn_smooth
from pslib_jax.data.formula.smooths.by import centred, learn_by
from pslib_jax.data.formula.smooths.parsing import Curve
from pslib_jax.data.formula.smooths.spellings import with_one_spelling
from pslib_jax.data.formula.sources import Source, Term
from pslib_jax.data.formula.specials import Parsed
from pslib_jax.data.limits import check_design
from pslib_jax.data.messages import listing, show

Inputs = Mapping[tuple[str, bool], Values]  # by column, and whether it had to be read as levels
Encoded = tuple[np.ndarray, np.ndarray, np.ndarray]  # the design, the basis and the offset
_HUGE = 1e150  # a value's square must be finite too


@dataclass(frozen=True)
class Recipe:
    """Each coefficient's column as a product of factors. The intercept is the empty product."""

    names: tuple[str, ...]
    columns: tuple[Column, ...]
    factors: tuple[Factor, ...]
    terms: dict[str, tuple[int, ...]]
    term_formulas: dict[str, str]
    smooths: tuple[Smooth, ...] = ()
    offsets: dict[str, int] = field(default_factory=dict)  # by its text, each one's factor
    # For each numeric column in an interaction, the values at which to show its partners' effects.
    usual_values: dict[str, tuple[float, ...]] = field(default_factory=dict)

    def read(self, table: Table) -> Inputs:
        """The columns that the factors use, as the types and levels that they had in the fit."""
        inputs: dict[tuple[str, bool], Values] = {}
        wanted = dict.fromkeys(pair for factor in self.factors for pair in factor.inputs)
        names = {name for name, _ in wanted}
        for name, levels in wanted:
            column = table.column(name, "a covariate of the fit")
            if column.name != name and column.name in names:
                raise DataError(f"There is no column {show(name)} (a covariate of the fit).")
            if levels is None:
                inputs[name, False] = as_numbers(table, column)
            else:
                inputs[name, True] = match_levels(as_levels(column), levels, name)
        return inputs

    def build(self, inputs: Inputs, table: Table, rows: np.ndarray) -> Encoded:
        """The encoding of `rows` of the table, whose values are `inputs`."""
        check_design(len(rows), len(self.names) + self.basis_width)
        values = [
            apply_factor(f, [inputs[name, levels is not None] for name, levels in f.inputs])
            for f in self.factors
        ]
        design = self.centre(self.multiply(values, table, rows))
        return design, self.basis(design), self.offset(values, len(rows))

    def centre(self, design: np.ndarray, sign: int = 1) -> np.ndarray:
        """Centre the products x * g of each `s(x, by=g)`, in place. A `sign` of -1 undoes it."""
        products = {it.column: it for s in self.smooths if s.by for it in s.by.products}
        return centred(design, products.values(), sign)

    def columns_of(self, source: Source) -> tuple[int, ...]:
        """The positions of the columns of a factor that is a term of its own."""
        return self.terms[_term_name((source,))]

    @property
    def plain_terms(self) -> dict[str, tuple[int, ...]]:
        """The columns of each main effect. C(g) goes by g, as a formula with by=g may write it."""
        return {it.plain_name: self.terms[it.name] for it in self.factors if it.name in self.terms}

    @property
    def basis_width(self) -> int:
        """The number of penalised columns."""
        return self.smooths[-1].columns.stop if self.smooths else 0

    def basis(self, design: np.ndarray) -> np.ndarray:
        """The penalised columns of the rows of a design."""
        basis = np.empty((len(design), self.basis_width))
        for smooth in self.smooths:
            basis[:, smooth.columns] = smooth.in_rows(design)
        return basis

    def offset(self, values: Sequence[Values], count: int) -> np.ndarray:
        """The sum of the offsets in `count` rows, from the values of the factors."""
        return sum((np.asarray(values[i])[:, 0] for i in self.offsets.values()), np.zeros(count))

    def multiply(self, values: Sequence[Values], table: Table, rows: np.ndarray) -> np.ndarray:
        """The design from the values of the factors, before `centre`."""
        for factor, value in zip(self.factors, values, strict=True):
            levelled = isinstance(value, pd.Categorical)
            bad = np.asarray(pd.isna(value)) if levelled else ~np.isfinite(value).all(axis=1)
            if bad.any():
                raise DataError(
                    f"The term {show(factor.name)} is infinite or undefined in "
                    f"{table.where(rows[bad])}. Correct or remove those rows, or change the term."
                )
        design = np.empty((len(rows), len(self.names)))
        arrays = [it.codes if isinstance(it, pd.Categorical) else it for it in values]

        def fill(block: slice) -> bool:
            products = self._products([array[block] for array in arrays], len(rows[block]))
            design[block] = products.T
            return bool(-_HUGE < products.min() <= products.max() < _HUGE)

        with np.errstate(over="ignore", invalid="ignore"):
            is_moderate = all(in_blocks(fill, *design.shape))
        if not is_moderate:
            huge = ~(np.abs(design) < _HUGE)
            position = int(np.argmax(huge.any(axis=0)))
            raise DataError(
                f"{show(self.names[position])} is too large to compute with in "
                f"{table.where(rows[huge[:, position]])}. Correct those rows, or rescale it."
            )
        return design

    def _products(self, values: Sequence[np.ndarray], count: int) -> np.ndarray:
        """(coefficients, rows), from each factor's codes (rows,) or numbers (rows, columns)."""
        products = np.ones((len(self.columns), count))
        values = [value.astype(np.intp) if value.ndim == 1 else value for value in values]
        for product, column in zip(products, self.columns, strict=True):
            for i, pick in column:
                value = values[i]
                if value.ndim == 1:
                    product *= np.asarray(pick)[value]
                elif isinstance(pick, int) and pick < value.shape[1]:
                    product *= value[:, pick]
                else:
                    raise DataError(f"The term {show(self.factors[i].name)} has lost a column.")
        return products


def learn_design(
    parsed: Parsed, inputs: Inputs, table: Table, rows: np.ndarray, weights: np.ndarray
) -> tuple[Recipe, Encoded]:
    """The recipe and the encoding of `rows` of the table, whose values are `inputs`."""
    parsed = with_one_spelling(parsed, inputs)
    terms, sources = parsed.terms, parsed.sources()
    check_design(len(rows), len(terms) + 1)
    learned = [
        learn_factor(s._replace(code=settle(s, table)), [inputs[column] for column in s.columns])
        for s in sources
    ]
    evaluated = [values for _, values in learned]
    _check_numeric(parsed, dict(zip(sources, evaluated, strict=True)))
    positions = {_term_name(term): tuple(map(sources.index, term)) for term in terms}
    coded = code_terms(positions, [source.name for source in sources], evaluated, len(rows))

    names: list[str] = ["Intercept"]
    columns: list[Column] = [()]
    spans: dict[str, tuple[int, ...]] = {"Intercept": (0,)}
    for term, its in coded.items():
        spans[term] = tuple(range(len(names), len(names) + len(its)))
        names += [name for name, _ in its]
        columns += [column for _, column in its]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"Two coefficients would both be called {listing(repeated)}. Rename the column or the "
            "level."
        )
    texts = {_term_name(term): ":".join(source.text for source in term) for term in terms}
    factors = tuple(factor for factor, _ in learned)
    offsets = {f"offset({source.inner})": sources.index(source) for source in parsed.offsets}
    texts = {"Intercept": "1", **texts}
    recipe = Recipe(tuple(names), tuple(columns), factors, spans, texts, (), offsets)
    check_design(len(rows), len(names) + sum(curve.size for curve in parsed.curves))
    values = [factor.values for factor in evaluated]
    design = recipe.multiply(values, table, rows)
    for curve in parsed.curves:
        recipe = _with_curve(recipe, curve, sources, design, weights)
    design = recipe.centre(design)
    return recipe, (design, recipe.basis(design), recipe.offset(values, len(rows)))


def _with_curve(
    recipe: Recipe, curve: Curve, sources: Sequence[Source], design: np.ndarray, weights: np.ndarray
) -> Recipe:
    linear = {source.name: recipe.terms[_term_name((source,))][0] for source in curve.arguments}
    start = recipe.basis_width
    smooth = learn_smooth(curve.name, curve.text, linear, curve.size, start, design, weights)
    if curve.by is None:
        return replace(recipe, smooths=(*recipe.smooths, smooth))
    index = sources.index(curve.by)
    factor = recipe.factors[index]
    levels = learn_by(curve.name, factor, index, smooth.linear, recipe.columns, design, weights)
    recipe = replace(recipe, smooths=(*recipe.smooths, *smooth.for_each(levels)))
    blame = f"The term {show(curve.name)} has {len(levels):,} curves."
    check_design(len(design), len(recipe.names) + recipe.basis_width, blame)
    return recipe


def _check_numeric(parsed: Parsed, evaluated: Mapping[Source, Evaluated]) -> None:
    uses = [(curve.name, source) for curve in parsed.curves for source in curve.arguments]
    for term, source in (*uses, *((f"offset({s.name})", s) for s in parsed.offsets)):
        values = evaluated[source].values
        if isinstance(values, pd.Categorical) or values.shape[1] != 1:
            held = "levels" if isinstance(values, pd.Categorical) else "several columns"
            raise DataError(
                f"{term} needs one number for each row, but {show(source.name)} has {held}. "
                "Write it as a term of its own."
            )


def _term_name(term: Term) -> str:
    return ":".join(s.text if s.code == "x0" and ":" in s.name else s.name for s in term)
