"""The density of each group's shape at the fit, with its level integrated out."""

from pslib_jax.inference.dense.indexed.expansion import Expanded
from pslib_jax.inference.dense.indexed.levels import log_integral
from pslib_jax.inference.dense.indexed.shapes.bends import LEADING, LogDensity
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc.arrays import Array, in_place, namespace


def shape_density(
    at: Expanded, scaled: GroupDesign, level_events: Array, roots: Array
) -> LogDensity:
    """Of x, where the shape is its mean plus `roots` (G, S, S) times x."""
    xp, counts, mean = namespace(at), at.counted.counts, at.found.mean[:, 1:, None]
    without_level = xp.pad(xp.concatenate([mean, roots], axis=2), ((0, 0), (1, 0), (0, 0)))
    log_hazards = scaled.profiles[None] @ scaled.loaded(scaled.of_patterns(without_level))
    at_mean, in_time = log_hazards[..., 0], log_hazards[..., 1:]
    others = in_time[..., LEADING:]
    # The other axes are averaged over, as if they were Gaussian.
    log_factors = at_mean + (others**2).sum(axis=2) / 2
    rates = counts.hazards * xp.exp(log_factors + at.found.guess.from_dependence)
    linear = (scaled.sums(counts.events) + at.found.tilt[None])[:, 1:, None]
    prior = xp.eye(mean.shape[1], dtype=mean.dtype)[None]
    if counts.spread is not None:
        spread = counts.spread.matrix[:, 1:, 1:] * at.scales[1] ** 2
        linear = linear - spread @ counts.spread.centre[:, 1:, None] / at.scales[1]
        prior = prior - spread
    slope, curvature = roots.mT @ (linear - prior @ mean), roots.mT @ prior @ roots[..., :LEADING]
    summing = rates[:, None] * xp.concatenate([xp.ones_like(in_time[..., :1]), others], axis=2).mT

    level_variance = scaled.profiles[0, 0] ** 2

    def log_density(x: Array) -> tuple[Array, Array]:
        factors = in_place("exp", in_time[..., :LEADING] @ scaled.of_patterns(x))
        sums, pull = scaled.by_group(summing @ factors), curvature @ x
        of_level, growth = log_integral(level_events[:, None], sums[:, 0], level_variance)
        value = of_level + ((slope - pull / 2)[:, :LEADING] * x).sum(axis=1)
        return value, (slope - pull)[:, LEADING:] - growth[:, None] * sums[:, 1:]

    return log_density
