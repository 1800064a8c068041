"""What the groups' dependence on the joint unknowns adds to a fit that takes them as independent.

A joint column that differs mostly between groups can stand in for their levels. Its coefficient is
then vague, and so are the levels, but their sum is not. If the path deviates by e, group g's
unknowns u move by -T_g e, and so its log hazard in interval j by -F_j T_g e. With V for the
covariance of e, that has two consequences:

- The variance of u grows by T_g V T_g'. Without this the groups' scales would be too small, as a
  variance by maximum likelihood is beside one by restricted maximum likelihood.
- The variance of a row's log hazard grows by Var(F_j T_g e) - 2 Cov(x' e_j, F_j T_g e), which is
  mostly negative. The x of a group's rows is taken at its mean, weighted by their hazards.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.counts import Counted
from pslib_jax.inference.dense.indexed.small import inverse
from pslib_jax.smc.arrays import Array, namespace

_TINY = 1e-20


class Dependence(NamedTuple):
    variances: Array  # (G, R), added to those of u
    log_factors: Array  # (G, J), added to the log of the mean hazard


def dependence(counted: Counted, scaled: Array, basis: Array, cov: Array) -> Dependence:
    """For the profiles F (J, R) at their scales, and joint unknowns with this basis (J, P, D) and
    covariance (D, D). T is that of `expansion.py`, for counts of events and time at risk."""
    xp, hazards, sums = namespace(basis), counted.counts.hazards, counted.hazard_sums
    count, size = len(hazards), scaled.shape[1]
    pairs = (scaled[:, :, None] * scaled[:, None]).reshape(len(scaled), -1)
    information = ((hazards * counted.factors) @ pairs).reshape(count, size, size)
    own_cov = inverse(xp.eye(size, dtype=scaled.dtype)[None] + information)

    flat, along = basis.reshape(-1, basis.shape[2]), counted.factors[:, None] * scaled.T[None]
    coupling = (along[..., None] * sums[:, None]).reshape(count * size, -1) @ flat
    coupling = coupling.reshape(count, size, -1)
    pull_of_sum = inverse(own_cov.sum(axis=0)) @ xp.tensordot(own_cov, coupling, ((0, 1), (0, 1)))
    response = own_cov @ (coupling - pull_of_sum[None])

    with_unknowns = response.reshape(count * size, -1) @ cov
    added = with_unknowns.reshape(response.shape) @ response.mT
    of_group = added.reshape(count, -1) @ pairs.T
    with_path = (with_unknowns @ flat.T).reshape(count, size, *basis.shape[:2])
    with_rows = (xp.einsum("grjp,gjp->grj", with_path, sums) * scaled.T[None]).sum(axis=1)
    log_factors = xp.where(hazards > 0, of_group / 2 - with_rows / (hazards + _TINY), 0)
    return Dependence(xp.diagonal(added, axis1=1, axis2=2), log_factors)
