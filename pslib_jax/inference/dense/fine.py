"""The fine components of the walks, which are drawn apart from the Gaussian fit.

A walk is a sum of components that swing ever faster and are ever smaller, and the data inform only
the slowest. So the Gaussian fit, whose cost is cubic in its unknowns, can leave the others out.
They stay in the model: each is drawn, and the weights correct whatever is approximate here.

Let v be the fine unknowns over their modal scales, so that their prior is N(0, I). At the Gaussian
fit u ~ N(m, V), let the expected log-likelihood have the gradient g in v, and let minus its Hessian
have the parts A (v with v) and N (v with u). With u integrated out, the data give v the precision
A - N V N'. That is small beside the prior's, and nearly diagonal, so only its diagonal a is kept:

    v      ~  N(g / (1 + a), 1 / (1 + a)),    independently
    u | v  ~  N(m - V N' v, V).

Shapes: r fine components of C blocks, each of which has m directions among the P coefficients.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.scale_posterior import log_evidence_change
from pslib_jax.smc.arrays import Array, compiled_unless_numpy, namespace


class FineBlocks(NamedTuple):
    """Blocks of the prior, as in `model.block`, with the two factors of their basis kept apart."""

    profiles: Array  # (J, r)
    loadings: Array  # (C, m, P)
    owners: Array  # (C, scales), 1 at each block's scale; all 0 if that is known

    @property
    def shape(self) -> tuple[int, int, int]:
        """(r, C, m), that of the unknowns."""
        return self.profiles.shape[1], self.loadings.shape[0], self.loadings.shape[1]

    @property
    def directions(self) -> Array:
        """(C x m, P)."""
        return self.loadings.reshape(-1, self.loadings.shape[2])

    def at_scales(self, log_scales: Array) -> "FineBlocks":
        """The blocks with these scales in their loadings."""
        scales = namespace(log_scales).exp(self.owners @ log_scales)
        return self._replace(loadings=scales[:, None, None] * self.loadings)

    def path(self, unknowns: Array) -> Array:
        """(J, P, K): what the unknowns (r, C, m, K) add to the path."""
        in_time = self.profiles @ unknowns.reshape(len(unknowns), -1)
        return self.directions.T[None] @ in_time.reshape(len(in_time), -1, unknowns.shape[3])

    def in_unknowns(self, slopes: Array) -> Array:
        """(r, C, m, X): derivatives in the path (J, P, X) as derivatives in the unknowns."""
        along = (self.directions[None] @ slopes).reshape(len(slopes), -1)
        return (self.profiles.T @ along).reshape(*self.shape, -1)

    def prior_cov(self) -> Array:
        """(J, P, P): what the blocks add to each interval's covariance."""
        variances = (self.profiles**2).sum(axis=1)
        return variances[:, None, None] * (self.directions.T @ self.directions)[None]


class FineGaussian(NamedTuple):
    """The distribution of v, and its pull on u."""

    blocks: FineBlocks  # at their modal scales
    mean: Array  # (r, C, m)
    variance: Array  # (r, C, m)
    coupling: Array  # (r, C, m, D), N

    def log_evidence_change(self, log_ratios: Array) -> Array:
        """(scales, grid): what these unknowns say of each scale's ratio to its mode."""
        mean, variance = (
            values.swapaxes(0, 1).reshape(len(self.blocks.owners), -1)
            for values in (self.mean, self.variance)
        )
        return self.blocks.owners.T @ log_evidence_change(mean, variance, log_ratios)


@compiled_unless_numpy()
def fine_gaussian(blocks: FineBlocks, gaussian: DenseGaussian) -> FineGaussian:
    xp, fit, expansion = namespace(gaussian), gaussian.whitened, gaussian.in_path
    assert expansion is not None
    blocks = blocks.at_scales(gaussian.position.log_scales)
    directions = blocks.directions[None]
    gradient = blocks.in_unknowns(expansion.slopes[..., None])[..., 0]
    coupling = blocks.in_unknowns(expansion.coupling) * fit.scales
    # The diagonal of A. What ties the intervals together is smooth in time, and adds little to it.
    by_interval = ((directions @ expansion.curvatures) * directions).sum(axis=2)
    own = (blocks.profiles.T**2 @ by_interval).reshape(blocks.shape)
    flat = coupling.reshape(-1, len(fit.cov))
    explained = ((flat @ fit.cov) * flat).sum(axis=1).reshape(blocks.shape)
    variance = 1 / (1 + xp.maximum(own - explained, 0))
    return FineGaussian(blocks, gradient * variance, variance, coupling)
