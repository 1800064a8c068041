"""Drawing random slopes, each of which has a scale of its own.

At the fit, a group's level and slopes are N(m, V) under the prior N(0, I). So its likelihood has
the Gaussian stand-in exp(b' u - u' A u / 2), with A = V^-1 - I and b = V^-1 m. The shift b is
linear in the path's deviation from the centre, and in the scales' coordinates y.

A particle whose scales have the ratios rho to their modes gives z = u / rho

    the precision  I + diag(rho) A diag(rho),        and the shift  diag(rho) b.

Gaussian elimination takes the level out first, and then the slopes one by one. They are drawn in
the opposite order, each given those before it. So a slope allows for the level's scale, which
matters where its covariate lies far from 0 and it can stand in for the level.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.conditional import times
from pslib_jax.inference.dense.indexed.gaussian import PROBE, GroupFit
from pslib_jax.inference.dense.indexed.scales import coordinate
from pslib_jax.inference.dense.indexed.shapes.bends import Bends, bend, fit_bends, strength_at
from pslib_jax.inference.dense.indexed.shapes.density import shape_density
from pslib_jax.inference.dense.indexed.small import inverse
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc.arrays import Array, namespace

_LEAST_PRECISION = 0.5  # only a rough stand-in can give less than the prior's 1


class SlopeProposal(NamedTuple):
    """For the level and the S = R - 1 slopes, over their modal scales."""

    information: Array  # (G, R, R), A
    shift: Array  # (G, R), b
    by_path: Array  # (G x R, X)
    by_scales: Array | None  # (G x R, C)
    precisions: Array  # (G, S), of the slopes' `_Step` at the modal scales
    bends: Bends


class _Step(NamedTuple):
    """Given the later components z, one is N(mean - pulls' z, 1 / precision)."""

    precision: Array  # (G, K)
    mean: Array  # (G, K)
    pulls: Array  # (G, later, K)


def _eliminated(information: Array, shift: Array, ratios: Array) -> list[_Step]:
    """The slopes' steps, for A, b (G, R, K) and rho (R, K)."""
    xp, steps = namespace(shift), []
    rest, shift = information[..., None] * (ratios[:, None] * ratios)[None], shift * ratios[None]
    for _ in range(len(ratios)):
        precision = xp.maximum(1 + rest[:, 0, 0], _LEAST_PRECISION)
        pulls = rest[:, 0, 1:] / precision[:, None]
        steps.append(_Step(precision, shift[:, 0] / precision, pulls))
        rest = rest[:, 1:, 1:] - pulls[:, :, None] * rest[:, :1, 1:]
        shift = shift[:, 1:] - pulls * shift[:, :1]
    return steps[1:]


def _substituted(steps: list[_Step], standardised: Array) -> Array:
    """z (G, S, K), from each slope's distance (G, S, K) from its conditional mean, in sds."""
    xp, drawn = namespace(standardised), standardised[:, :0]
    for place, (precision, mean, pulls) in reversed(list(enumerate(steps))):
        own = mean - (pulls * drawn).sum(axis=1) + standardised[:, place] / xp.sqrt(precision)
        drawn = xp.concatenate([own[:, None], drawn], axis=1)
    return drawn


def slope_proposal(
    response: Array, blocks: GroupBlocks, fit: GroupFit, level_events: Array, integrate: bool
) -> SlopeProposal:
    """From the groups' `response` (G, R, X) to the path."""
    xp, found = namespace(fit), fit.expanded.found
    (count, size), precision = found.mean.shape, inverse(found.cov)
    identity, shift = xp.eye(size, dtype=precision.dtype), times(precision, found.mean)
    information, by_scales = precision - identity[None], None
    if integrate and fit.response is not None:
        # What a scale does through the prior is left out, since a particle does that.
        means, prior_precisions = fit.response.probed_means, xp.exp(-2 * PROBE * blocks.owners)
        probed = xp.einsum("grs,cgs->cgr", information, means) + prior_precisions[:, None] * means
        steps = coordinate(fit.response.evidence.shares, xp.full_like(fit.log_scales, PROBE))
        by_scales = (probed - shift[None]).reshape(len(steps), -1).T / steps[None]

    at_modes = _eliminated(
        information, xp.zeros_like(shift)[..., None], xp.ones_like(identity[:, :1])
    )
    roots = _substituted(at_modes, xp.broadcast_to(identity[1:, 1:], (count, size - 1, size - 1)))
    scaled = GroupDesign(blocks.profiles, blocks.patterns).scaled(fit.expanded.scales)
    return SlopeProposal(
        information=information,
        shift=shift,
        by_path=-(precision @ response).reshape(count * size, -1),
        by_scales=by_scales,
        precisions=xp.hstack([step.precision for step in at_modes]),
        bends=fit_bends(shape_density(fit.expanded, scaled, level_events, roots), shift[:, 1:]),
    )


def draw_slopes(
    proposal: SlopeProposal, deviations: Array, y: Array | None, log_rhos: Array, noise: Array
) -> tuple[Array, Array]:
    """The slopes (S, G, K) and their log(prior / proposal) (G, K), for each log rho (R, K)."""
    xp, (count, size), draws = namespace(noise), proposal.shift.shape, noise.shape[1]
    noise, ratios = noise.reshape(count, size - 1, draws), xp.exp(log_rhos)
    shift = proposal.by_path @ deviations.reshape(-1, draws)
    if y is not None and proposal.by_scales is not None:
        shift += proposal.by_scales @ y
    shift = shift.reshape(count, size, draws) + proposal.shift[..., None]
    steps = _eliminated(proposal.information, shift, ratios)

    precisions = xp.stack([step.precision for step in steps], axis=1)
    variance_ratios = ratios[None, 1:] ** 2 * proposal.precisions[..., None] / precisions
    strength = strength_at(variance_ratios.mean(axis=1, keepdims=True))
    bent, log_jacobian = bend(proposal.bends, noise, strength)
    drawn = _substituted(steps, bent)
    log_ratio = (noise**2 - drawn**2 - xp.log(precisions)).sum(axis=1) / 2 + log_jacobian
    return drawn.swapaxes(0, 1) * ratios[1:, None], log_ratio
