"""Why a study says too little about some coefficients, where that can be told from its rows."""

from collections.abc import Collection, Iterator

import numpy as np

from pslib_jax.data.formula.interactions import at_absent_zero
from pslib_jax.data.messages import listing
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.support.cells import memberships
from pslib_jax.data.study.support.wording import first_few

_SINGULAR = 1e-10  # an eigenvalue of the columns' correlations
_INVOLVED = 1e-6  # a column's squared share in such eigenvectors


def known_causes(study: Study, columns: Collection[int]) -> list[str]:
    """Sentences with a cause and its remedy, for the coefficients at `columns`. Perhaps none."""
    causes = _far_zeros, _dependent_terms, _levels_without_events
    return [sentence for cause in causes for sentence in cause(study, set(columns))]


def _far_zeros(study: Study, columns: set[int]) -> Iterator[str]:
    recipe = study.schema.recipe
    found = at_absent_zero(recipe, study.design)
    for partner in dict.fromkeys(found[column] for column in sorted(columns) if column in found):
        name = recipe.factors[partner].name
        yield (
            f"In an interaction the prior is on the effect at {name} = 0, far from any row: write "
            f"center({name}) in the formula."
        )


def _dependent_terms(study: Study, columns: set[int]) -> Iterator[str]:
    design = study.design[study.weights > 0]
    varied = np.flatnonzero(np.ptp(design, axis=0) > 0)
    if len(varied) < 2:
        return
    values, vectors = np.linalg.eigh(np.corrcoef(design[:, varied], rowvar=False))
    involved = set(varied[(vectors[:, values < _SINGULAR] ** 2).sum(axis=1) > _INVOLVED])
    terms = [term for term, own in study.schema.terms.items() if involved.intersection(own)]
    if involved & columns and len(terms) > 1:
        yield (
            f"Among {listing(terms, 8)}, some columns determine others exactly: leave out a term "
            "that repeats the rest."
        )


def _levels_without_events(study: Study, columns: set[int]) -> Iterator[str]:
    labels = [
        members.grouping.labels[cell]
        for members in memberships(study)
        if columns.intersection(members.grouping.columns)
        for cell in np.flatnonzero(members.sizes).tolist()
        if not study.event[members.rows(cell)].any()
    ]
    if labels:
        yield (
            f"There is no event with {first_few(labels, ', or ')}: merge such a level with "
            "another, or leave out its term."
        )
