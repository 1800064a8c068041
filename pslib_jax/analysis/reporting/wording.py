"""Names and numbers as a reader of a paper expects them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.outcomes.times import unit_name

Labels = Mapping[Any, str] | None
_ITSELF = re.compile(r"x0|center\(x0\)|C\(x0[,)].*")  # codes that leave a column's meaning as it is


class Wording:
    """A fit's texts. The user's `labels` replace a whole text, or a column or level inside one."""

    def __init__(self, fit: FitRecord, labels: Labels = None, time_unit: str | None = None) -> None:
        if not isinstance(labels, Mapping | None):
            raise DataError("labels must be a dict, as in labels={'arm': 'Treatment'}.")
        self.schema = fit._study.schema
        self.labels = {_text(key): str(label) for key, label in (labels or {}).items()}
        own = self.schema.time_unit
        if own and time_unit and unit_name(time_unit) != own:
            raise DataError(
                f"The fit counts time in {own}, and time_unit only names the unit here. To count "
                f"in {time_unit}, give time_unit to fit."
            )
        self.unit = own or time_unit

    def __call__(self, text: Any) -> str:
        return self.labels.get(_text(text), _text(text))

    def band(self, level: float) -> str:
        """'95% CrI'. Robust draws are no posterior, so theirs is a '95% robust CI'."""
        return f"{100 * level:g}% {'robust CI' if self.schema.robust else 'CrI'}"

    def time(self, value: float) -> str:
        """'5 years', or 'time 5' where the unit is not known."""
        return self.duration(value) if self.unit else f"{self('time')} {value:g}"

    def duration(self, value: float) -> str:
        unit = self.unit or ""
        return f"{value:g} {unit.removesuffix('s') if value == 1 else unit}".strip()

    def setting(self, values: Mapping[str, Any]) -> str:
        """'arm = 1, sex = F'."""
        parts = (f"{self(name)} = {self(value)}" for name, value in values.items())
        return self(", ".join(map(self, parts)))

    def expression(self, text: str) -> str:
        """A term such as 'log(nodes)', with the labels of the columns in it."""
        known = sorted(self.labels.keys() & self.schema.variables, key=len, reverse=True)
        if text in self.labels or not known:
            return self(text)
        pattern = rf"(?<![\w.])({'|'.join(map(re.escape, known))})(?![\w.(])"
        return re.sub(pattern, lambda found: self(found[0]), text)

    def term(self, name: str) -> str:
        """A term, whatever its number of coefficients."""
        factors = {factor.name: factor for factor in self.schema.recipe.factors}
        parts = [name] if name in factors or name in self.labels else name.split(":")
        if name in self.labels or not set(parts) <= factors.keys():
            return self.expression(name)
        return " \N{MULTIPLICATION SIGN} ".join(self._factor(factors[part]) for part in parts)

    def coefficients(self) -> list[str]:
        """A title for each of `names`: 'stage: III vs I' for 'C(stage)[T.III]'."""
        names, linear = self.schema.names, {at for it in self.schema.smooths for at in it.slopes}
        titles = [self._coefficient(at) or self.expression(name) for at, name in enumerate(names)]
        titles = [f"{it} (linear part)" if at in linear else it for at, it in enumerate(titles)]
        return [
            self(name) if titles.count(title) > 1 else self._whole(name, title)
            for name, title in zip(names, titles, strict=True)
        ]

    def _whole(self, name: str, title: str) -> str:
        own = name in self.labels and name not in self.schema.variables
        return self(name) if own else self.labels.get(title, title)

    def _factor(self, factor: Factor) -> str:
        itself = _ITSELF.fullmatch(factor.code) and factor.name not in self.labels
        return self(factor.inputs[0][0]) if itself else self.expression(factor.name)

    def _coefficient(self, at: int) -> str | None:
        """None for a column of a spline, or under contrasts that compare more than two levels."""
        recipe, parts = self.schema.recipe, []
        term = next(columns for columns in recipe.terms.values() if at in columns)
        own = dict(recipe.columns[at])
        block = [it for place in term if (it := dict(recipe.columns[place])).keys() == own.keys()]
        for index, pick in own.items():
            factor, picks = recipe.factors[index], np.array([it[index] for it in block])
            name = self._factor(factor)
            if factor.levels is None:
                if picks.any():
                    return None
                parts.append(name)
                continue
            unused = np.flatnonzero(~picks.any(axis=0))
            if (
                not np.isin(picks, (0, 1)).all()
                or (picks.sum(axis=1) != 1).any()
                or unused[1:].size
            ):
                return None
            level = self(factor.levels[np.argmax(pick)])
            if not unused.size:
                parts.append(f"{name} = {level}")
                continue
            versus = f"{level} vs {self(factor.levels[unused[0]])}"
            parts.append(f"{name}: {versus}" if len(own) == 1 else f"{name} ({versus})")
        return " \N{MULTIPLICATION SIGN} ".join(parts)


def _text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


def interval_text(estimate: float, lower: float, upper: float) -> str:
    """'0.68 (0.54 to 0.87)', with as many decimals as tell the three apart."""
    return "{} ({} to {})".format(*rounded(estimate, lower, upper))


def rounded(*values: float) -> list[str]:
    """An estimate and the ends of its interval, to the same decimals."""
    sizes, width = np.abs(values), max(values) - min(values)
    if not np.isfinite(values).all() or sizes.max() >= 1e6 or 0 < width < 1e-7:
        return [f"{value:.3g}" for value in values]
    decimals = max(1 - int(np.floor(np.log10(width))), 0) if width else 2
    if min(values) > 0:  # a positive end must not read as 0, nor a ratio lose its second digit
        decimals = max(decimals, min(1 - int(np.floor(np.log10(min(values)))), 8))
    decimals = max(decimals, 2) if sizes.min() < 10 else decimals
    return [f"{value:.{decimals}f}" for value in values]
