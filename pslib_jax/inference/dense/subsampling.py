"""A sample of the rows in place of all of them, for large studies.

Each row's log-likelihood is a quadratic in a particle's deviation, plus a small remainder. The
quadratics are summed over all rows, once. Only the remainder needs rows for each particle, and its
sum is estimated from a sample, each row weighted by one over its chance of being picked. This is
the difference estimator of survey sampling, as Quiroz, Kohn, Villani and Tran (2019, JASA 114) use
it for likelihoods. `samples/` has it for the time survived, for spans and for a frailty.

A row's chance follows the remainder's size, about r h^(3/2) for an expected hazard r whose log has
the variance 2h. Rare levels, outliers and heavy weights are therefore always in. The sample grows
until the error that it makes in a log weight is small.
"""

import math
from typing import NamedTuple

import jax

from pslib_jax.inference.dense.draws import Target, draw_noise
from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.samples.groups import error_of_trends, group_trends
from pslib_jax.inference.dense.samples.picks import TILE, Population, variance_of_rounding
from pslib_jax.inference.dense.samples.spans import PickedSpans, pick_spans, with_sampled_spans
from pslib_jax.inference.dense.samples.survived import (
    pick_cells,
    sample_of,
    sampled_likelihood,
    variance_of_cells,
)
from pslib_jax.inference.dense.transport import transport
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import CentredLikelihood, GroupTrends, span_cells
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, Key, compiled_unless_numpy, fold_in, namespace, to_host

MAX_ERROR = 0.04  # the sd of a log weight's error, and about the most of a mean's, in sds
_FOR_TRENDS = 0.7  # the share of that error which a frailty's trends may take
_LEAST_SIZE = 1024  # rows wanted from each interval
_FIRST_MARGIN = 2.5  # on the size that the moments call for, which leave out the h's unevenness
_MARGIN = 1.4  # on the growth in size that the last error calls for
# At the least size, deaths that may have another cause add at most half the variance allowed.
_FOR_DEATHS = 4 / 3 / (MAX_ERROR**2 / 2) / _LEAST_SIZE
_LARGEST_SHARE = 0.5  # of all the rows at risk; a larger sample would save nothing
_PROBES, _PROBES_OF_ALL_ROWS = 128, 16  # particles that measure the error


class _Survey(NamedTuple):
    """What every attempt at a sample shares."""

    population: Population
    trends: GroupTrends | None
    probes: Array  # deviations (J, P, K)


class _Picked(NamedTuple):
    densities: Array
    cells: Array
    spans: PickedSpans | None


@compiled_unless_numpy()
def _survey(
    key: Key, data: SurvivalData, gaussian: DenseGaussian, proposal: Proposal
) -> tuple[_Survey, Array]:
    """Also gives two numbers: the error of the trends, and about the variance of the error that
    a sample would make with one row from each interval."""
    xp, probes = namespace(proposal), transport(proposal, draw_noise(key, proposal, _PROBES))[0]
    if data.groups is None:
        assert gaussian.survived is not None
        trends, error = None, xp.zeros((), proposal.centre.dtype)
        is_vague = data.spans is not None and not data.spans.law.is_concave
        population = Population.of(data.survived, gaussian.marginals, gaussian.survived, is_vague)
    else:
        variance, dtype = frailty_variance(gaussian.whitened.mean[0]), proposal.mean.dtype
        trends, population = group_trends(data, gaussian.marginals, variance, dtype)
        few = jax.tree.map(lambda values: values[..., :_PROBES_OF_ALL_ROWS], probes)
        error = error_of_trends(data, proposal.centre, trends, few)
    for_one_row = 4 / 3 * (population.remainder_sizes(about_level=True) ** 2).sum()
    return _Survey(population, trends, probes.deviations), xp.stack([error, for_one_row])


@compiled_unless_numpy()
def _pick(
    key: Key, data: SurvivalData, population: Population, size: Array | float
) -> tuple[_Picked, Array]:
    """Also counts the picks: those in all intervals, the most in one, and the spans."""
    xp, densities, spans = namespace(population), population.densities(size), None
    cells, counts = pick_cells(fold_in(key, 0), population, densities)
    if data.spans is not None and data.groups is None:
        of_spans = densities
        if not data.spans.law.is_concave:  # no level is taken out of these, so the vague ones count
            of_spans = xp.full_like(
                densities, _FOR_DEATHS * size * population.remainder_sizes().sum()
            )
        spans = pick_spans(fold_in(key, 1), data, population.marginals, of_spans)
    num_spans = 0 * counts[0] if spans is None else spans.is_picked.sum(dtype=counts.dtype)
    return _Picked(densities, cells, spans), xp.stack([counts.sum(), counts.max(), num_spans])


@compiled_unless_numpy("room", "room_for_spans")
def _sampled_target(
    data: SurvivalData, survey: _Survey, picked: _Picked, room: int, room_for_spans: int
) -> tuple[CentredLikelihood, Array]:
    """The likelihood that visits only the picked rows, and the variance of its error."""
    (population, trends, probes), marginals = survey, survey.population.marginals
    sample = sample_of(population, picked.cells, picked.densities, room)
    likelihood = sampled_likelihood(population, sample, probes.dtype)
    by_tile = likelihood.survived.rates.sum(axis=2)
    variance = variance_of_cells(population, sample, probes) + variance_of_rounding(by_tile)
    if data.spans is None or picked.spans is None:
        spans = span_cells(data, marginals.mean, probes.dtype)
        return likelihood._replace(spans=spans, groups=trends), variance
    likelihood, of_spans = with_sampled_spans(
        likelihood, data.spans, marginals, picked.spans, room_for_spans, probes
    )
    return likelihood, variance + of_spans


def _room(count: int) -> int:
    """Whole tiles, and at least one."""
    return TILE * max(-(-int(count) // TILE), 1)


def sampled_target(
    key: Key, data: SurvivalData, gaussian: DenseGaussian, proposal: Proposal, visits: int
) -> tuple[Target, float] | None:
    """The target from a sample, and its error; or None if that would be too dear or too rough.

    The host decides on the sample's size, so this cannot run under `jit`.

    Args:
        visits: the rows at risk, summed over the intervals.
    """
    count, most = data.num_intervals, _LARGEST_SHARE * visits
    if data.groups is not None:  # a trend costs about as much as a row in every interval
        most -= len(data.groups.events) * count
    if _LEAST_SIZE * count >= most:
        return None
    survey, found = _survey(fold_in(key, 0), data, gaussian, proposal)
    of_trends, for_one_row = map(float, to_host(found))
    if not of_trends <= _FOR_TRENDS * MAX_ERROR:
        return None
    allowed, attempt = MAX_ERROR**2 - of_trends**2, 1
    size = float(max(_LEAST_SIZE, min(_FIRST_MARGIN * for_one_row / allowed, most / count / 2)))
    while size * count < most:
        picked, counts = _pick(fold_in(key, attempt), data, survey.population, size)
        total, largest, num_spans = to_host(counts)
        if not 0 < total < most:
            break
        likelihood, found = _sampled_target(data, survey, picked, _room(largest), _room(num_spans))
        if (variance := float(to_host(found))) <= allowed:
            return Target(data, proposal, likelihood), math.sqrt(variance + of_trends**2)
        size, attempt = size * _MARGIN * variance / allowed, attempt + 1
    return None
