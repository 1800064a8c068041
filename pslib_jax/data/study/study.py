"""A study as checked arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.study.schema import Schema


@dataclass(frozen=True, eq=False)
class Covariates:
    """All that the hazard of some rows depends on."""

    design: np.ndarray  # (rows, coefficients), the intercept's ones first
    basis: np.ndarray  # (rows, q), the penalised columns of all smooths
    offset: np.ndarray  # (rows,), a known part of the log hazard
    stratum: np.ndarray  # (rows,), positions among the schema's strata; 0 where it has none

    @classmethod
    def plain(cls, design: np.ndarray) -> "Covariates":
        """Rows with no smooth, offset or stratum."""
        return cls(design, design[:, :0], np.zeros(len(design)), np.zeros(len(design), int))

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

    def take(self, positions: Any) -> "Study":
        """The study of some rows, given as positions or a mask, with only their subjects."""
        at = np.arange(len(self.exit))[positions]
        subject, subjects = _recode(self.subject[at], self.subjects, self.schema)
        arrays = ("entry", "exit", "lower", "group", "event", "weights", "rows")
        taken = {name: getattr(self, name)[at] for name in arrays}
        return replace(self, subject=subject, subjects=subjects, **taken, **vars(self.at(at)))


def assemble(covariates: Covariates, outcomes: Outcomes, rows: np.ndarray, schema: Schema) -> Study:
    """The study of `rows` of a table, whose covariates are given."""
    entry, exit, event, weights, subject = (values[rows] for values in outcomes[:5])
    subject, subjects = _recode(subject, outcomes.subjects, schema)
    return Study(
        **vars(covariates),
        entry=entry,
        exit=exit,
        lower=exit,
        group=np.zeros(len(rows), int),
        groups=pd.Index([]),
        event=event == 1,
        weights=weights,
        subject=subject,
        subjects=subjects,
        rows=rows,
        schema=schema,
    )


def _recode(subject: np.ndarray, subjects: pd.Index, schema: Schema) -> tuple[np.ndarray, pd.Index]:
    if schema.id_col is None:
        return np.arange(len(subject)), subjects[subject]
    codes, present = pd.factorize(subject)
    return codes, subjects[present]
