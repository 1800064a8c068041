"""What the groups' dependence on the joint unknowns adds to a fit that takes them as independent.

A joint column that differs mostly between groups can stand in for their levels. Its coefficient is
then vague, and so are the levels, but their sum is not. If the path deviates by e, group g's
unknowns u move by -T_g e, and so its log hazard in interval j by -F_j T_g e. With V for the
covariance of e, that has two consequences:

- The variance of u grows by T_g V T_g'. Without this the groups' scales would be too small, as a
  variance by maximum likelihood is beside one by restricted maximum likelihood.
- The variance of a row's log hazard grows by Var(F_j T_g e) - 2 Cov(x' e_j, F_j T_g e), which is
  mostly negative. The x of a pattern's rows is taken at its mean, weighted by their hazards.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.conditional import response_to
from pslib_jax.inference.dense.indexed.counts import Counted
from pslib_jax.inference.dense.indexed.small import inverse
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc.arrays import Array, namespace

_TINY = 1e-20


class Dependence(NamedTuple):
    variances: Array  # (G, R), added to those of u
    log_factors: Array  # (U, J), added to the log of the mean hazard


def dependence(counted: Counted, scaled: GroupDesign, basis: Array, cov: Array) -> Dependence:
    """For F at its scales, and joint unknowns with this basis (J, X, D) and covariance (D, D).
    T is that of `expansion.py`, for counts of events and time at risk."""
    xp, hazards, sums = namespace(basis), counted.counts.hazards, counted.hazard_sums
    profiles, size = scaled.profiles, scaled.profiles.shape[1]
    information = scaled.information(hazards * counted.factors)
    count, own_cov = len(information), inverse(xp.eye(size, dtype=cov.dtype)[None] + information)

    flat = basis.reshape(-1, basis.shape[2])
    along = scaled.loaded(counted.factors[:, None] * profiles.T[None])
    coupling = scaled.by_group(along[..., None] * sums[:, None]).reshape(count * size, -1) @ flat
    response = response_to(scaled, own_cov, coupling.reshape(count, size, -1))

    with_unknowns = response.reshape(count * size, -1) @ cov
    added = with_unknowns.reshape(response.shape) @ response.mT
    with_path = scaled.of_patterns((with_unknowns @ flat.T).reshape(count, size, *basis.shape[:2]))
    with_rows = scaled.loaded(xp.einsum("grjp,gjp->grj", with_path, sums))
    with_rows = (with_rows * profiles.T[None]).sum(axis=1)
    log_factors = scaled.variances(added) / 2 - with_rows / (hazards + _TINY)
    return Dependence(xp.diagonal(added, axis1=1, axis2=2), xp.where(hazards > 0, log_factors, 0))
