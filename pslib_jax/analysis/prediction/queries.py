"""What a prediction is asked: for whom, from when, at what frailty, and with which draws."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, InferenceWarning, collected, holding, repeat, warn
from pslib_jax.analysis.imputation.tables import is_pooled, seen_rows
from pslib_jax.analysis.prediction.groups.effects import (
    find_new_groups,
    in_typical_groups,
    total_sd,
)
from pslib_jax.analysis.prediction.predictor import ALL, first_entry, frailty_precision, log_hazard
from pslib_jax.analysis.prediction.units import FittedUnits, PooledUnits
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_levels, match_levels
from pslib_jax.data.messages import listing, show
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.study import Covariates
from pslib_jax.data.study.support.gaps import Question, warn_unfollowed
from pslib_jax.data.study.support.values import warn_unseen
from pslib_jax.data.tokens import plain
from pslib_jax.model.curves.hazards import Hazards
from pslib_jax.model.curves.intervals import exposure, to_rates
from pslib_jax.model.curves.mixture import Law, Mixture
from pslib_jax.model.frailty import Gamma

_times_are_ours = ContextVar("times_are_ours", default=False)


@dataclass(frozen=True)
class Query:
    """Some subjects to predict for. Each array has an entry for each."""

    fit: FitRecord
    rows: Covariates
    zero: np.ndarray  # the answer's times count from here
    alive: np.ndarray  # the subject is known to be alive here
    enrolled: np.ndarray  # its frailty has the law of `frailty` here, and survival then lowers it
    group: np.ndarray  # what `frailty` takes
    frailty: Callable[[np.ndarray], Law] | None
    draws: slice
    has_new_groups: bool = False  # whether `frailty` holds the random effects of new groups

    @classmethod
    def of(cls, fit: FitRecord, rows: Covariates, entry: Any = None, draws: slice = ALL) -> "Query":
        """New subjects who enter at `entry`, or at the study's first entry."""
        count, precision = len(rows), frailty_precision(fit)
        alive = np.full(count, first_entry(fit) if entry is None else entry, float)
        law = None if precision is None else Gamma(precision[draws], precision[draws])
        frailty = None if law is None else lambda _: law
        query = cls(fit, rows, np.zeros(count), alive, alive, np.zeros(count, int), frailty, draws)
        if (new := find_new_groups(fit, rows)) is None:
            return query
        loadings, group = np.unique(new.loadings, axis=0, return_inverse=True)

        def mixture(groups: np.ndarray) -> Mixture:
            is_shared = (groups == groups[:1]).all()  # as it is in most blocks, which are sorted
            own = loadings[groups[:1] if is_shared else groups]
            return Mixture.lognormal(total_sd(fit, own, draws), law)

        return replace(query, rows=new.rows, group=group, frailty=mixture, has_new_groups=True)

    @property
    def num_draws(self) -> int:
        return len(self.fit.paths[self.draws])

    def keys(self) -> np.ndarray:
        """Subjects whose rows are equal here have one answer."""
        times = self.zero, self.alive, self.enrolled
        return np.column_stack([self.group, *times, self.rows.matrix()])

    def hazards(self, at: np.ndarray) -> Hazards:
        rates = to_rates(log_hazard(self.fit, self.rows.at(at), draws=self.draws))
        return self.hazards_from(rates, self.fit.edges, at)

    def hazards_from(self, rates: np.ndarray, edges: np.ndarray, at: np.ndarray) -> Hazards:
        """The hazards of the subjects `at`, given their rates at a frailty of 1."""
        law = None
        if self.frailty is not None:
            spent = exposure(self.enrolled[at], self.alive[at], edges)
            law = self.frailty(self.group[at])
            if spent.any():
                law = law.given(np.einsum("js,jsd->sd", spent, rates))
        return Hazards(rates, edges, self.alive[at], self.zero[at], law)

    def times(self, given: Any, name: str = "times", edges: Any = None) -> np.ndarray:
        """The times asked for, or else the interval ends within every subject's follow-up."""
        edges = self.fit.edges if edges is None else edges
        zero = self.zero.max(initial=0)
        if given is None:
            start = snap([zero if self.zero.any() else self.alive.min(initial=edges[-1])], edges)
            return np.maximum(np.append(start, edges[edges > start]) - zero, 0)
        return read_times(self.fit, given, name)

    def warn_beyond(self, times: np.ndarray, edges: Any = None) -> None:
        """Say so if the times reach past the last interval."""
        warn_beyond(self.fit, times[times > 0] + self.zero.max(initial=0), edges=edges)

    def warn_unfollowed(
        self, times: np.ndarray, edges: Any = None, *, is_instant: bool = False, until: Any = None
    ) -> None:
        """Say so if the answers lean on times at which nobody like their subjects was at risk.

        A whole curve, such as a plot's, shows the study from end to end, and was not asked about
        any one time. So only a start that the user chose is checked for it, as in `default_times`.

        Args:
            is_instant: whether an answer depends on its own time alone, as a hazard does.
            until: for each row, the time after which its covariates no longer hold.
        """
        study, first = self.fit._study, first_entry(self.fit)
        edges = self.fit.edges if edges is None else edges
        if _times_are_ours.get() or self._is_whole_curve(times, edges):
            chosen = np.flatnonzero(self.alive != first)
            starts = self.alive[chosen]
            at_start = Question(starts, starts[:, None], is_instant=True)
            warn_unfollowed(study, self.rows.at(chosen), at_start)
            return
        zero = self.zero[:1] if (self.zero == self.zero[:1]).all() else self.zero
        ends = zero[:, None] + times[times > 0]
        if until is not None:
            ends = np.minimum(ends, until[:, None])
        warn_unfollowed(study, self.rows, Question(self.alive, ends, is_instant))

    def _is_whole_curve(self, times: np.ndarray, edges: np.ndarray) -> bool:
        """Whether the times hold every interval end after the answer's start."""
        zero = self.zero.max(initial=0)
        start = snap([max(zero, first_entry(self.fit))], edges)
        later = edges[edges > start]
        return len(later) > 0 and bool(np.isin(later, snap(times + zero, edges)).all())


def read_query(
    fit: FitRecord,
    X: Any,
    conditional_after: Any = None,
    frailty: Any = None,
    num_draws: int | None = None,
) -> tuple[Query, pd.Index]:
    """The arguments that predictions share, checked, and the subjects' labels."""
    rows, labels = read_covariates(fit._study.schema, X)
    warn_unseen(seen_rows(fit), rows)
    query = Query.of(fit, rows, draws=read_draws(num_draws))
    if conditional_after is not None:
        after = _read_after(fit, conditional_after, len(rows))
        query = replace(query, zero=after, alive=after)
    return with_frailty(query, frailty, X), labels


def with_frailty(query: Query, frailty: Any, X: Any) -> Query:
    """Apply a prediction's `frailty` argument. `X` is the subjects' table."""
    if frailty is None:
        return query
    if isinstance(frailty, Real) and not isinstance(frailty, bool) and 0 < float(frailty) < np.inf:
        rows = in_typical_groups(query.fit, query.rows)
        rows = replace(rows, offset=rows.offset + np.log(float(frailty)))
        return replace(query, rows=rows, frailty=None, has_new_groups=False)
    if not (isinstance(frailty, str) and frailty == "fitted"):
        raise DataError(
            'frailty must be None to average over it, "fitted" for that of each row\'s group, or '
            f"a positive number such as 1; got {show(frailty)}."
        )
    fit = query.fit
    if query.has_new_groups:
        raise DataError(
            'frailty="fitted" needs every row to be in fitted groups of '
            f"{listing(fit._study.schema.group_cols)}. For a new group, leave out frailty."
        )
    if fit._study.schema.group_cols and frailty_precision(fit) is None:
        return query  # each row has its groups' random effects already
    units = fitted_groups(fit, approximate_groups=False)

    @lru_cache(256)
    def posterior(group: int) -> np.ndarray:
        return np.stack(units.frailty(np.array([group])))[:, 0, query.draws]

    def law(groups: np.ndarray) -> Gamma:
        return Gamma(*np.stack([posterior(group) for group in groups], axis=1))

    group = _find_groups(X, str(fit._study.schema.frailty), units.labels)
    return replace(query, group=group, frailty=law, enrolled=np.full(len(group), np.inf))


def fitted_groups(fit: FitRecord, approximate_groups: bool) -> FittedUnits:
    if frailty_precision(fit) is None:
        remedy = "Name the groups' column with frailty= in fit."
        if fit._study.schema.group_cols:
            remedy = "For the effects of its random(...), use random_effects()."
        raise DataError(f"This fit has no frailty. {remedy}")
    if is_pooled(fit):
        return PooledUnits(fit, approximate_groups)
    return FittedUnits(fit, fit._study, approximate_groups)


def _find_groups(X: Any, column: str, groups: pd.Index) -> np.ndarray:
    if isinstance(X, pd.Series | Mapping) and pd.api.types.is_scalar(X.get(column)):
        X = pd.DataFrame([dict(X)])  # one row
    values = as_levels(Table(X, [column]).column(column, "the frailty's groups"))
    values = values.remove_unused_categories()
    try:
        codes = match_levels(values, [plain(label) for label in groups], column).codes
        if (codes < 0).any():
            raise DataError(f"Column {show(column)} has a missing value.")
    except DataError as error:
        raise DataError(
            f"{error} For a new group, leave out frailty, to average over it."
        ) from None
    return np.asarray(codes, int)  # pandas' codes are too narrow for arithmetic


def read_times(fit: FitRecord, values: Any, name: str) -> np.ndarray:
    """Times as a vector of numbers in the fit's unit."""
    try:
        return fit._study.schema.times(values)
    except DataError as error:
        raise DataError(f"Cannot use {name}. {error}") from None


def _read_after(fit: FitRecord, conditional_after: Any, count: int) -> np.ndarray:
    """For each subject, the time at which it is known to be alive."""
    after = read_times(fit, conditional_after, "conditional_after")
    if len(after) not in (1, count):
        raise DataError(
            f"conditional_after has {len(after)} times for {count} rows. "
            "Give one time, or one for each row."
        )
    return np.broadcast_to(after, count)


def read_draws(num_draws: int | None) -> slice:
    """Which draws to use."""
    if num_draws is not None and not (isinstance(num_draws, Integral) and num_draws >= 1):
        raise DataError(f"num_draws must be a positive whole number; got {num_draws!r}.")
    return slice(num_draws)


def warn_beyond(
    fit: FitRecord, times: np.ndarray, category: type[Warning] = InferenceWarning, edges: Any = None
) -> None:
    """Say so if an answer leans on the hazard after the last interval."""
    latest, edges = np.max(times, initial=0.0), fit.edges if edges is None else edges
    if snap(np.array([latest]), edges)[0] > edges[-1]:
        warn(
            f"The answer reaches time {latest:.6g}, beyond the last interval, which ends at "
            f"{edges[-1]:.6g}. The last hazard is assumed to continue; the fit has no data "
            "there.",
            category,
        )


@contextmanager
def default_times() -> Iterator[None]:
    """For predictions at times that the user did not choose, and so need not be warned about."""
    with holding(_times_are_ours, True):
        yield


@contextmanager
def once_each() -> Iterator[None]:
    """Raise each of the block's warnings once, however many causes or settings give it."""
    with collected() as found:
        yield
    repeat(found)
