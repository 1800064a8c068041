"""The frailty of a new group under Gaussian random effects: a lognormal factor on its hazards.

The effects that a subject meets in new groups sum to sd * z, with z standard normal. Its survival,
given the cumulative hazard H at z = 0, is

    S = E[exp(-H exp(sd z))],    or with a gamma frailty too    E[(1 + H exp(sd z) / rate)^-shape].

That has no closed form, so z is given Q evenly spaced values, with the normal density as their
masses: the trapezoid rule. Everything else is exact for that discrete law, so survival, hazard,
conditional survival and percentiles agree with each other to rounding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pslib_jax.model.frailty import Gamma
from pslib_jax.smc.arrays import Array, Same, namespace

# The mean of exp(sd z) comes from around z = sd, so the nodes reach further to the right.
NODES = np.linspace(-4.6, 5.75, 24)
MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
_LARGEST_SD = 10.0  # under which every factor is finite in single precision
_NEWTON_STEPS = 12


class Part(NamedTuple):
    """One value of z."""

    mass: Array | float
    factor: Array  # exp(sd z)
    gamma: Gamma | None  # the law of any gamma frailty, given z

    def cumulative_hazard(self, hazard: Array) -> Array:
        own = hazard * self.factor
        return own if self.gamma is None else self.gamma.cumulative_hazard(own)


class Mixture(NamedTuple):
    """A law with the methods of `Gamma`. Its arrays broadcast against the hazards it is given."""

    parts: tuple[Part, ...]  # with rising factors

    @classmethod
    def lognormal(cls, sd: Array, gamma: Gamma | None = None) -> "Mixture":
        """The law of exp(sd z), times an independent gamma frailty if there is one."""
        xp = namespace(sd)
        sd = xp.minimum(sd, _LARGEST_SD)
        pairs = zip(MASSES.tolist(), NODES.tolist(), strict=True)
        return cls(tuple(Part(mass, xp.exp(sd * node), gamma) for mass, node in pairs))

    @property
    def mean(self) -> Array:
        first, *others = (
            mass * factor * (1 if gamma is None else gamma.mean)
            for mass, factor, gamma in self.parts
        )
        return sum(others, first)

    def given(self, hazard: Array) -> "Mixture":
        """The law among those who survived this much cumulative hazard."""
        xp = namespace(hazard)
        masses = [part.mass * xp.exp(-excess) for part, excess in self._beyond_least(hazard)]
        total = sum(masses)
        return Mixture(
            tuple(
                Part(mass / total, factor, None if gamma is None else gamma.given(hazard * factor))
                for mass, (_, factor, gamma) in zip(masses, self.parts, strict=True)
            )
        )

    def cumulative_hazard(self, hazard: Same) -> Same:
        """Minus the log of the mean survival. A tiny one and a huge one keep their digits."""
        xp = namespace(hazard)
        lost = sum(part.mass * xp.expm1(-excess) for part, excess in self._beyond_least(hazard))
        return self.parts[0].cumulative_hazard(hazard) - xp.log1p(lost)

    def hazard_for(self, cumulative: Array) -> Array:
        """The inverse of `cumulative_hazard`, by Newton's method in the logarithms of both.

        The answer lies between those for a frailty fixed at its mean and at its least factor. A
        step that would leave the bracket halves it instead.
        """
        xp, least = namespace(cumulative), self.parts[0]
        most = cumulative if least.gamma is None else least.gamma.hazard_for(cumulative)
        low, high = xp.log(cumulative / self.mean), xp.log(most / least.factor)
        guess = low
        for _ in range(_NEWTON_STEPS):
            hazard = xp.exp(guess)
            reached = self.cumulative_hazard(hazard)
            error, slope = xp.log(reached / cumulative), hazard * self.given(hazard).mean / reached
            low, high = xp.where(error < 0, guess, low), xp.where(error > 0, guess, high)
            guess = guess - error / slope
            guess = xp.where((guess < low) | (guess > high), (low + high) / 2, guess)
        return xp.exp(guess)

    def _beyond_least(self, hazard: Array) -> Iterator[tuple[Part, Array]]:
        """Each part, and by how much its cumulative hazard exceeds the first one's."""
        least = self.parts[0].cumulative_hazard(hazard)
        return ((part, part.cumulative_hazard(hazard) - least) for part in self.parts)


Law = Gamma | Mixture
"""That of a factor on all of a subject's hazards."""
