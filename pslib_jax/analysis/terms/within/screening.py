"""Covariates that differ only between strata, of which comparisons within them say nothing."""

import numpy as np

from pslib_jax._errors import warn
from pslib_jax.data.blocks import in_blocks
from pslib_jax.data.messages import listing
from pslib_jax.data.study.study import Study

_SAMPLE = 4096  # rows, which nearly always show that every column varies
_NONE = 1e-12  # of a variance, over the whole study's
_INVOLVED = 1e-3  # a column's weight in a combination of length 1


def check_varies_within(study: Study) -> None:
    """Warn of columns, or combinations of them, that are constant within every stratum."""
    names = constant_within_strata(study)
    if not names:
        return
    subject = listing(names) if len(names) == 1 else f"Each of {listing(names)}, or a sum of them,"
    warn(
        f"{subject} is constant within every stratum of {listing(study.schema.strata_cols)}. "
        "Effects come from comparisons within strata, so the data say nothing of that effect, and "
        "its interval is as wide as the prior makes it. Remove such a term from the formula: the "
        "strata already adjust for it, and its interactions with other covariates can stay. To "
        "estimate it, give frailty= or cluster_col= in place of strata=."
    )


def constant_within_strata(study: Study) -> list[str]:
    """The names of the columns that `check_varies_within` warns of."""
    if len(study.schema.strata) < 2:
        return []
    rows = np.flatnonzero(study.weights > 0)
    for some in (rows[:: max(len(rows) // _SAMPLE, 1)], rows):
        lacking, is_full_rank = _only_between(study, some)
        if is_full_rank and not lacking.any():
            break
    return [name for name, lacks in zip(study.schema.names[1:], lacking, strict=True) if lacks]


def _only_between(study: Study, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """Which covariates are part of a combination that varies, but in no stratum of these rows; and
    whether every combination varies."""
    design, first = study.design[:, 1:], np.zeros(len(study.schema.strata), int)
    first[study.stratum[rows]] = rows

    def of_block(block: slice) -> np.ndarray:
        at = rows[block]
        differences = design[at] - design[first[study.stratum[at]]], design[at] - design[rows[0]]
        return np.array([it.T @ it for it in differences])

    within, total = np.sum(in_blocks(of_block, len(rows), 1 + design.shape[1]), axis=0)
    units = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
    variances, axes = np.linalg.eigh(total / np.outer(units, units))
    varying = axes[:, variances > _NONE]
    shares, combinations = np.linalg.eigh(varying.T @ (within / np.outer(units, units)) @ varying)
    weights = np.linalg.norm(varying @ combinations[:, shares < _NONE], axis=1)
    return weights > _INVOLVED, varying.shape[1] == len(units)
