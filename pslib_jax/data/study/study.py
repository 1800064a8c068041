"""A study as checked arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.study.schema import Schema

_TIMES = ("entry", "exit", "lower")
# The optional arrays of a study.
AS_RECORDED = ("recorded_entry", "recorded_exit", "other_cause", "expected")


@dataclass(frozen=True, eq=False)
class Covariates:
    """All that the hazard of some rows depends on."""

    design: np.ndarray  # (rows, coefficients), the intercept's ones first
    basis: np.ndarray  # (rows, q), the penalised columns of all smooths
    offset: np.ndarray  # (rows,), a known part of the log hazard
    stratum: np.ndarray  # (rows,), positions among the schema's strata; 0 where it has none
    # Of the random effects. See groupings.py.
    members: np.ndarray  # (rows, groupings), the positions of the row's groups
    loadings: np.ndarray  # (rows, effects), what each effect multiplies

    @classmethod
    def plain(cls, design: np.ndarray) -> "Covariates":
        """Rows with no smooth, offset, stratum or random effect."""
        none, zeros = design[:, :0], np.zeros(len(design))
        return cls(design, none, zeros, zeros.astype(int), none.astype(int), none)

    def __len__(self) -> int:
        return len(self.design)

    def at(self, positions: Any) -> "Covariates":
        """The covariates of some rows."""
        return Covariates(**{f.name: getattr(self, f.name)[positions] for f in fields(Covariates)})

    def matrix(self) -> np.ndarray:
        """Every field side by side: rows that are equal here have one hazard."""
        return np.column_stack([getattr(self, f.name) for f in fields(Covariates)])


@dataclass(frozen=True, eq=False)
class Study(Covariates):
    """Rows at risk over (entry, exit], in the table's order, less any that were dropped."""

    entry: np.ndarray
    exit: np.ndarray
    lower: np.ndarray  # an event lies in (lower, exit]; equal to exit if exact, or censored
    event: np.ndarray  # bool
    weights: np.ndarray  # frequency weights
    subject: np.ndarray  # positions in `subjects`
    subjects: pd.Index  # the values of id_col, or else each row's label in the table
    group: np.ndarray  # positions in `groups`; 0 where there are none
    groups: pd.Index  # those who share a frailty; empty without one
    rows: np.ndarray  # positions in the table
    schema: Schema
    # Only with a `cluster_col`: each row's position among its values, and those values.
    given_cluster: np.ndarray | None = None
    given_clusters: pd.Index | None = None
    # The table's own times. A coarse clock or a competing cause moves `entry` and `exit`.
    recorded_entry: np.ndarray | None = None
    recorded_exit: np.ndarray | None = None
    other_cause: np.ndarray | None = None  # for one of competing causes, the rows that others end
    expected: np.ndarray | None = None  # for an excess hazard, the population's rate at the exit

    @property
    def recorded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's entry and exit in the table, as far as a saved fit kept them."""
        return (
            self.entry if self.recorded_entry is None else self.recorded_entry,
            self.exit if self.recorded_exit is None else self.recorded_exit,
        )

    @property
    def any_event(self) -> np.ndarray:
        """The rows that end in the event, or in a cause that competes with it."""
        return self.event if self.other_cause is None else self.event | self.other_cause

    @property
    def cluster(self) -> np.ndarray:
        """Each row's position in `clusters`."""
        if self.given_cluster is not None:
            return self.given_cluster
        return self.group if len(self.groups) else self.subject

    @property
    def clusters(self) -> pd.Index:
        """The independent sets of rows: by `cluster_col`, or else the groups, or the subjects."""
        if self.given_clusters is not None:
            return self.given_clusters
        return self.groups if len(self.groups) else self.subjects

    def take(self, positions: Any) -> "Study":
        """The study of some rows, given as positions or a mask, with only their subjects."""
        at = np.arange(len(self.exit))[positions]
        taken = {name: getattr(self, name)[at] for name in (*_TIMES, "event", "weights", "rows")}
        taken |= {name: it[at] for name in AS_RECORDED if (it := getattr(self, name)) is not None}
        labels = _labels(self.subject[at], self.subjects, self.group[at], self.groups, self.schema)
        if self.given_cluster is not None:
            labels |= _given_clusters(self.given_cluster[at], self.clusters)
        return replace(self, **labels, **taken, **vars(self.at(at)))


def assemble(covariates: Covariates, recorded: Outcomes, rows: np.ndarray, schema: Schema) -> Study:
    """The study of `rows` of a table, with their outcomes put on the schema's clock."""
    outcomes = schema.clock.apply(recorded)
    return Study(
        **vars(covariates),
        **{name: getattr(outcomes, name) for name in (*_TIMES, "weights")},
        **_labels(outcomes.subject, outcomes.subjects, outcomes.group, outcomes.groups, schema),
        **_given_clusters(outcomes.cluster, outcomes.clusters),
        event=outcomes.event == 1,
        recorded_entry=recorded.entry,
        recorded_exit=recorded.exit,
        expected=outcomes.expected,
        rows=rows,
        schema=schema,
    )


def _labels(
    subject: np.ndarray, subjects: pd.Index, group: np.ndarray, groups: pd.Index, schema: Schema
) -> dict[str, Any]:
    """The subjects and groups that are present, numbered as they first appear."""
    if schema.id_col is None:
        subject, subjects = np.arange(len(subject)), subjects[subject]
    else:
        subject, subjects = _recode(subject, subjects)
    if len(groups):
        group, groups = _recode(group, groups)
    return {"subject": subject, "subjects": subjects, "group": group, "groups": groups}


def _given_clusters(cluster: np.ndarray, clusters: pd.Index) -> dict[str, Any]:
    if clusters.empty:
        return {}
    cluster, clusters = _recode(cluster, clusters)
    return {"given_cluster": cluster, "given_clusters": clusters}


def _recode(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    codes, present = pd.factorize(codes)
    return codes, labels[present]
