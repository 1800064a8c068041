"""Tables that hold each subject several times over the same stretch of time.

A trial's table has a row for each subject and endpoint, as CDISC's ADTTE and R's `colon` do. Taken
whole, it pools the endpoints, and seems to have several times the subjects. Periods, whose rows
follow each other, are no such table.

The search takes a column that may hold the subjects, and pairs those of a subject's rows that
overlap in time. Every other column is then judged by the pairs. One that differs within them
"parts" the rows, as an endpoint does. One that agrees within them is a "trait", as age is.
"""

import re
import shlex
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import has_fractions
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.doubts import start_column, words
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.tokens import plain

# Matched against a name's words, in lower case and joined by spaces.
_SUBJECT = re.compile(
    r"(unique )?(u?subj(ect)?|p|pt|pat(ient)?|person|participant|indiv(idual)?|animal|mouse)"
    r" ?(id|identifier|no|nr|num|number|code)|id|u?subj(ect)?|pat(ient)?|person|participant"
    r"|individual|mrn"  # "pt" alone is as often a prothrombin time, or a tumour's stage
)
_GROUP = re.compile(
    r".*(site|cent(er|re)|clinic|hosp|inst|invid|study|trial|country|region|ward|school|fam|house"
    r"|litter|pair|twin|match|set\b|strat|block|batch|cluster|group|subclass).*"
)
_CDISC_ENDPOINT = "paramcd"  # the ADaM standard gives it no other meaning
_CDISC_SUBJECT = "usubjid"  # unique in a study, whereas SUBJID may start again at each site
_ENDPOINT = re.compile(
    r"param(eter|cd|n)?( code| cd)?|e ?type|(end ?point|outcome)s?( ?(type|name|code|id))?"
    r"|(event|evt|ev|failure) ?type|parqual"
)

_MOST_ENDPOINTS = 50
_FEWEST_REPEATED = 5  # subjects with several rows, and
_LEAST_SHARE = 0.1  # their share of all subjects; fewer are faulty records, and no design
_FEWEST_UNNAMED = 15  # subjects, before a pattern alone shows them; among fewer it may be chance
_MOST = 0.95  # of the pairs of rows, which leaves room for a few faulty records
_LIKELY = 0.85  # a column that agrees so often by chance shows nothing by agreeing
_MANY_STRATA = 50  # more are matched sets, and a control may serve in several
_SAMPLE = 2000  # rows, or pairs of rows, from which a column is judged
_WIDEST_SPREAD = 8  # standard deviations between a sample's counts of equally common values
_PROBES = 10  # values whose rows are counted, before a whole column is
_MOST_COLUMNS = 200  # unused columns that are judged by their values
_MOST_GUESSES = 5  # columns that are tried as the subjects


class _Repeats(NamedTuple):
    """The pairs of one subject's rows that are neighbours in time, as positions in the study."""

    name: str
    subject: np.ndarray  # (rows,) codes
    num_subjects: int
    earlier: np.ndarray
    later: np.ndarray


def warn_of_repeats(
    table: Table, rows: np.ndarray, outcomes: Outcomes, roles: Roles, named: Collection[str]
) -> bool:
    """Warn, and say so, if the model overlooks that subjects come several times.

    Args:
        rows, outcomes: the positions of the table's usable rows, and their outcomes.
        named: the columns that the user's formula asks for.
    """
    message = _Search(table, rows, outcomes, roles, named).finding()
    if message:
        warn(message)
    return bool(message)


def _counts(codes: np.ndarray) -> np.ndarray:
    """How many rows have each code, leaving out the missing values' -1."""
    return np.bincount(codes + 1)[1:]


def _determines(codes: np.ndarray, values: np.ndarray) -> bool:
    """Whether the rows with one code all have one value."""
    return len(set(zip(codes, values, strict=True))) == len(set(codes))


class _Search:
    """Names come first, so an ordinary table costs little more than one look at its identifier."""

    def __init__(
        self,
        table: Table,
        rows: np.ndarray,
        outcomes: Outcomes,
        roles: Roles,
        named: Collection[str],
    ) -> None:
        self.table, self.rows, self.outcomes, self.roles = table, rows, outcomes, roles
        self.grouping = [table.require(name, "") for name in roles.group_cols]
        self.modelled = [table.require(name, "") for name in (*roles.strata_cols, *named)]
        self.modelled = [name for name in self.modelled if name not in self.grouping]
        taken = {
            *self.grouping,
            *self.modelled,
            *(table.require(name, "") for name in roles.columns().values()),
        }
        in_index = [name for name in table.frame.index.names if isinstance(name, str)]
        names = pd.Index([*table.names, *(it for it in in_index if it not in table.names)])
        self.spare = [name for name in names.drop_duplicates(keep=False) if name not in taken]
        size = min(len(rows), _SAMPLE)
        self.sample = np.random.default_rng(0).choice(len(rows), size, replace=False)

    def finding(self) -> str | None:
        """The warning's text, if there is cause for one."""
        endpoints = [name for name in self.spare if _ENDPOINT.fullmatch(words(name))]
        endpoints.sort(key=lambda name: name.lower() != _CDISC_ENDPOINT)
        endpoints = [name for name in endpoints if self._is_pooled(name)]
        if endpoints:
            for repeats in self._given():
                if endpoint := self._endpoint_of(repeats, endpoints):
                    return self._of_endpoints(endpoint, repeats)
        for repeats in self._unused(endpoints):
            if endpoint := self._endpoint_of(repeats, endpoints):
                return self._of_endpoints(endpoint, repeats)
            if message := self._of_overlooked(repeats):
                return message
        standard = [name for name in endpoints if name.lower() == _CDISC_ENDPOINT]
        return self._of_endpoints(standard[0], None) if standard else None

    def _endpoint_of(self, repeats: _Repeats, endpoints: list[str]) -> str | None:
        """The first of `endpoints` that parts a subject's rows.

        A column that is not named as the subjects must also have a row for every endpoint.
        """
        is_named = _SUBJECT.fullmatch(words(repeats.name)) or repeats.name == self.roles.id_col
        for name in endpoints:
            if self._parts(repeats, name) and (is_named or self._is_crossed(repeats, name)):
                return name
        return None

    def _codes(self, name: str, at: np.ndarray | None = None) -> np.ndarray:
        """A number for each value of a column, at some of the study's rows; -1 if it is missing."""
        column = self.table.column(name)
        if at is not None or len(self.rows) < len(column):
            column = column.iloc[self.rows if at is None else self.rows[at]]
        try:
            return np.asarray(pd.factorize(column)[0])
        except (TypeError, NotImplementedError):  # lists or other objects
            return np.full(len(column), -1)

    def _num_values(self, name: str) -> int:
        """How many values a column has in the sample."""
        return int(self._codes(name, self.sample).max()) + 1

    def _is_pooled(self, name: str) -> bool:
        """Whether a column has a few values, which no column of the model tells apart."""
        codes = self._codes(name, self.sample)
        if not 0 < codes.max() < _MOST_ENDPOINTS:
            return False
        event = self.outcomes.event[self.sample]
        is_status = np.ptp(event) > 0 and _determines(codes, event)
        if is_status and name.lower() != _CDISC_ENDPOINT:
            return False  # it says how each row ended
        for other in self.modelled:
            own = self._codes(other, self.sample)
            if own.max() < _MOST_ENDPOINTS and _determines(own, codes):
                return False
        return True

    def _given(self) -> Iterator[_Repeats]:
        """The repeats in the columns that the call says are subjects, or groups of rows."""
        roles, outcomes = self.roles, self.outcomes
        for name, codes in (
            (roles.id_col, outcomes.subject),
            (roles.frailty, outcomes.group),
            (roles.cluster_col, outcomes.cluster),
            *((name, self._codes(name)) for name in self.grouping),
        ):
            if name is not None and (repeats := self._repeats(name, codes)):
                yield repeats

    def _unused(self, endpoints: list[str]) -> Iterator[_Repeats]:
        """The repeats in unused columns that are named as subjects, or else could be them."""
        named = [name for name in self.spare if _SUBJECT.fullmatch(words(name))]
        named = [name for name in named if name.lower() == _CDISC_SUBJECT] or named
        if not named and (endpoints or self.roles.id_col is None):
            others = [it for it in self.spare[:_MOST_COLUMNS] if not _GROUP.fullmatch(words(it))]
            kinds = endpoints or [name for name in others if self._is_balanced(name)]
            sizes = {self._num_values(name) for name in kinds}
            named = [name for name in others if sizes and self._could_identify(name, sizes)]
        for name in named[:_MOST_GUESSES]:
            if repeats := self._repeats(name, self._codes(name)):
                yield repeats

    def _is_balanced(self, name: str) -> bool:
        """Whether a column has a few values, each in exactly as many rows."""
        counts = _counts(self._codes(name, self.sample))
        if not 1 < len(counts) <= _MOST_ENDPOINTS or len(self.rows) % len(counts):
            return False
        if np.ptp(counts) > _WIDEST_SPREAD * np.sqrt(counts.mean()):
            return False
        return bool(np.ptp(_counts(self._codes(name))) == 0)

    def _could_identify(self, name: str, sizes: set[int]) -> bool:
        """Whether a column has many values, and most of those probed have one of `sizes` rows."""
        column = self.table.column(name)
        some = column.iloc[self.rows[self.sample]]
        if some.dtype.kind in "bmMc" or has_fractions(some):
            return False
        fewest_subjects = len(self.sample) / max(sizes)
        if self._num_values(name) < max(_FEWEST_UNNAMED, fewest_subjects / 2):
            return False
        is_probed = column.isin(some.dropna().iloc[:_PROBES].tolist()).to_numpy(bool)
        counts = np.bincount(pd.factorize(column[is_probed])[0])
        return 2 * int(np.isin(counts, list(sizes)).sum()) > len(counts)

    def _repeats(self, name: str, subject: np.ndarray) -> _Repeats | None:
        """The pairs of rows, if enough subjects have a few rows that are at risk together."""
        sizes = _counts(subject)
        count, repeated = int(np.sum(sizes > 0)), int(np.sum(sizes > 1))
        if repeated < max(_FEWEST_REPEATED, _LEAST_SHARE * count) or sizes.max() > _MOST_ENDPOINTS:
            return None
        # The rows of evenly spread subjects stand for all.
        step = max(repeated // _SAMPLE, 1)
        is_chosen = np.zeros(len(sizes) + 1, bool)  # the last is for the missing values' -1
        is_chosen[np.flatnonzero(sizes > 1)[::step]] = True
        some = np.flatnonzero(is_chosen[subject])
        entry, exit = self.outcomes.entry, self.outcomes.exit
        order = some[np.lexsort((exit[some], entry[some], subject[some]))]
        is_pair = np.diff(subject[order]) == 0
        earlier, later = order[:-1][is_pair], order[1:][is_pair]
        overlap = entry[later] < exit[earlier] * (1 - ROUNDING)
        if overlap.mean() < _LEAST_SHARE:
            return None
        return _Repeats(name, subject, count, earlier[overlap], later[overlap])

    def _agreement(self, repeats: _Repeats, name: str) -> tuple[float, float]:
        """How often a column has one value in both rows of a pair, and how often by chance."""
        codes = self._codes(name, np.concatenate([repeats.earlier, repeats.later]))
        earlier, later = np.split(codes, 2)
        shares = np.bincount(codes + 1) / len(codes)
        return float(np.mean(earlier == later)), float(shares @ shares)

    def _parts(self, repeats: _Repeats, name: str) -> bool:
        """Whether a column has a few values, and another in each of a subject's rows."""
        has_few = self._num_values(name) <= _MOST_ENDPOINTS
        return has_few and self._agreement(repeats, name)[0] <= 1 - _MOST

    def _of_overlooked(self, repeats: _Repeats) -> str | None:
        """The finding where no column is named as the endpoint, so the pattern must show it."""
        if self._is_explained(repeats):
            return None
        others = [it for it in (*self.modelled, *self.spare[:_MOST_COLUMNS]) if it != repeats.name]
        agreements = {name: self._agreement(repeats, name) for name in others}
        traits = [
            it for it, (seen, chance) in agreements.items() if seen >= _MOST and chance < _LIKELY
        ]
        parting = [name for name in others if self._parts(repeats, name)]
        may_restart = repeats.name.lower() != _CDISC_SUBJECT
        if may_restart and any(_GROUP.fullmatch(words(name)) for name in parting):
            return None  # the numbering starts again in each site
        kinds = [it for it in parting if it in self.spare and self._is_crossed(repeats, it)]
        if _SUBJECT.fullmatch(words(repeats.name)):
            is_subject = bool(traits or kinds)
        else:  # a matched set has traits too, but its members differ in what is studied
            is_subject = bool(traits and kinds) and set(self.modelled) <= set(traits)
        if not is_subject:
            return None
        name = show(repeats.name)
        by = f"; {show(kinds[0])} tells a subject's rows apart" if kinds else ""
        choice = f", as in {self._choice(kinds[0])}" if kinds else ""
        return (
            f"Column {name} looks like the subject, but the {len(self.rows):,} rows have only "
            f"{repeats.num_subjects:,} of its values{by}. Each row counts as another subject, so "
            "intervals may be too narrow. If the rows are different endpoints, select one"
            f"{choice}. If they belong together, as two eyes or recurrent events do, give "
            f"cluster_col={name} (--cluster) or frailty={name} (--frailty)."
        )

    def _is_explained(self, repeats: _Repeats) -> bool:
        """Whether the call allows for the repeats, or they are copies, or another warning fits."""
        roles, outcomes = self.roles, self.outcomes
        earlier, later = repeats.earlier, repeats.later
        shared = [outcomes.exit]
        shared += [outcomes.group] if roles.frailty else []
        shared += [outcomes.cluster] if roles.cluster_col else []
        shared += [
            self._codes(name)
            for name in self.grouping
            if self._codes(name).max() + 1 >= _MOST * repeats.num_subjects
        ]
        if roles.id_col or any(np.mean(it[earlier] == it[later]) >= _MOST for it in shared):
            return True
        for name in roles.strata_cols:
            is_subject = self._agreement(repeats, name)[0] >= _MOST
            count = self._num_values(name)
            if count > _MANY_STRATA or (is_subject and count >= repeats.num_subjects):
                return True
        return roles.entry_col is None and start_column(self.table, roles, self.spare) is not None

    def _is_crossed(self, repeats: _Repeats, name: str) -> bool:
        """Whether nearly every subject has a row for each value of a column."""
        complete = self._num_values(name) * repeats.num_subjects
        return _MOST * complete <= len(self.rows) <= complete

    def _values(self, name: str) -> list[str | float]:
        column = self.table.column(name).iloc[self.rows[np.sort(self.sample)]]
        values = {plain(value) for value in column.dropna().unique()}
        return sorted(values, key=lambda value: (isinstance(value, str), value))

    def _choice(self, name: str) -> str:
        """The code and the option that select the rows with a column's first value."""
        value = self._values(name)[0]
        column = f"data[{name!r}]" if name in self.table.names else f"data.eval({name!r})"
        option = shlex.join(["--where", name, value if isinstance(value, str) else show(value)])
        return f"data[{column} == {show(value)}] ({option})"

    def _of_endpoints(self, name: str, repeats: _Repeats | None) -> str:
        whose, together = "", ""
        if repeats is not None:
            whose = (
                f", so the {len(self.rows):,} rows are those of only "
                f"{repeats.num_subjects:,} subjects in {show(repeats.name)}"
            )
            is_given = repeats.name in (self.roles.frailty, self.roles.cluster_col, *self.grouping)
            cluster = "" if is_given else f" and cluster_col={show(repeats.name)} (--cluster)"
            together = f" To model them together, give strata={show(name)} (--strata){cluster}."
        return (
            f"Column {show(name)} holds several endpoints, {listing(self._values(name))}{whose}. "
            "The fit pools them as if they were one kind of event. Select one, as in "
            f"{self._choice(name)}.{together}"
        )
