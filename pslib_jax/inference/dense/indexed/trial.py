"""A few draws that correct the proposal of the groups' scales.

The scales' evidence is a sum over the groups, so its approximations add up, and can move it by an
sd or more. They show as a trend of the log-weights in the scales' coordinates y. That trend is
fitted to some trial draws, which are then thrown away, and added to the evidence.
"""

from pslib_jax.inference.dense.indexed.scales import coordinate, scale_maps
from pslib_jax.inference.dense.indexed.small import inverse
from pslib_jax.inference.dense.indexed.transport import IndexedTarget, weigh_indexed
from pslib_jax.smc.arrays import Key, compiled_unless_numpy, map_batches, namespace
from pslib_jax.smc.gaussian import standard_normal

_TRIAL_DRAWS = 128
_LARGEST_LOG_WEIGHT = 2.0  # above the median, in quartile ranges
_LONGEST_SHIFT = 3.0  # of the scales, in sds
_RIDGE = 0.05  # as a share of each coordinate's variance


@compiled_unless_numpy()
def after_trial(key: Key, target: IndexedTarget) -> IndexedTarget:
    groups, scales = target.groups, target.groups.scales
    if scales is None:
        return target
    xp, size = namespace(target), target.proposal.noise_size + groups.noise_size
    noise = standard_normal(key, (size, _TRIAL_DRAWS), groups.level_events.dtype)
    log_weights, particles, _ = map_batches(
        lambda batch: weigh_indexed(target, batch), noise, target.batch_size
    )
    log_ratios = particles.log_scales[-len(groups.log_modes) :] - groups.log_modes[:, None]
    y = coordinate(scales.evidence.shares[:, None], log_ratios)

    # Tempered weights keep a few very poor draws from setting the trend.
    low, middle, high = xp.quantile(xp.nan_to_num(log_weights), xp.asarray([0.25, 0.5, 0.75]))
    rises = xp.nan_to_num(log_weights - middle, neginf=0.0).astype(y.dtype)
    weights = xp.exp(
        xp.minimum((log_weights - middle) / xp.maximum(high - low, 1), _LARGEST_LOG_WEIGHT)
    )
    weights = (weights / weights.sum()).astype(y.dtype)
    centred = y - (y @ weights)[:, None]
    cov = (centred * weights[None]) @ centred.T
    trend = inverse(cov + _RIDGE * xp.diag(xp.diagonal(cov))) @ (centred @ (weights * rises))
    # A steeper trend comes from draws that are poor for some other cause.
    trend /= xp.maximum(xp.sqrt(trend @ cov @ trend) / _LONGEST_SHIFT, 1)

    evidence = scales.evidence._replace(slope=scales.evidence.slope + xp.nan_to_num(trend))
    maps = scale_maps(
        evidence,
        groups.log_modes,
        target.proposal.tail,
        long_tails=target.data.patterns is not None,
    )
    return target._replace(groups=groups._replace(scales=scales._replace(maps=maps)))
