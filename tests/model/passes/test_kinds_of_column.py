"""Each pass over the three kinds of column, against the definition on a full matrix."""

import jax
import numpy as np
import pytest

from pslib_jax.model.passes import cells, expectations, gradients
from pslib_jax.model.predictor import Columns
from pslib_jax.model.risk import Runs, Stretches, tile_rows
from pslib_jax.smc import arrays
from tests.exact import EDGES, expand, small_rows

SIZE, COUNT, LEVELS = 24, 3, 5
# Changing, constant and indexed columns.
LAYOUTS = [(2, 0, 0), (9, 0, 0), (1, 2, 0), (2, 2, 1), (7, 3, 2), (1, 0, 1)]


class Case:
    def __init__(self, changing, constant, indexed, in_runs=False):
        self.rng = rng = np.random.default_rng(0)
        rows = small_rows()
        dense = np.vstack([np.ones(SIZE), rng.normal(size=(changing + constant - 1, SIZE))])
        positions = rng.integers(LEVELS, size=(indexed, SIZE))
        indicators = np.eye(LEVELS)[positions].sum(axis=0)[:, : LEVELS * bool(indexed)]
        self.matrix = np.hstack([dense.T, indicators])
        self.width, self.constant = self.matrix.shape[1], slice(changing, changing + constant)
        self.exposure, self.events = expand(rows)
        weights = rows["weights"]
        stretches = Stretches(rows["entry"], rows["time"], weights * rows["event"], weights)
        columns = Columns(dense[:changing], dense[changing:], positions)
        runs = Runs(positions[0], 20) if in_runs and indexed else None
        self.sets, self.tiled = tile_rows(columns, self.width, stretches, EDGES, 10, runs=runs)

    def paths(self, count):
        paths = self.rng.normal(0, 0.2, (COUNT, self.width, count))
        paths[:, self.constant] = paths[0, self.constant]
        return paths


@pytest.fixture(params=["numpy", "jax"])
def run(request, float64):
    """Calls a function of the risk sets on either engine."""

    def call(function, sets, *arguments):
        return (function if request.param == "numpy" else jax.jit(function))(sets, *arguments)

    return call


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("is_long", [False, True])
def test_expected_moments_and_gradients(run, layout, is_long, monkeypatch):
    """A long study holds a tile's products, and takes the rows of a level together."""
    if is_long:
        monkeypatch.setattr("pslib_jax.model.passes.products._HELD_FROM", 1)
        monkeypatch.setattr(arrays, "_LONG_RUN", 1)
    case = Case(*layout, in_runs=is_long)
    x, basis, mean = case.matrix, case.paths(4), case.paths(1)[..., 0]
    marginals = expectations.Marginals(mean, basis @ basis.mT)
    rates = case.exposure * np.exp(x @ mean.T + ((x @ basis) ** 2).sum(axis=2).T / 2)
    factors, groups = case.rng.normal(size=SIZE), case.rng.integers(4, size=SIZE)

    def passes(sets, marginals, basis, factors, groups):
        return (
            expectations.interval_moments(sets, marginals, factors),
            expectations.expected_row_hazards(sets, marginals).mean,
            gradients.group_hazards(sets, marginals, groups, 4, factors),
            gradients.gradient_products(sets, marginals, basis, factors),
        )

    laid_out = map(case.tiled, (factors, groups))
    moments, by_row, by_group, products = run(passes, case.sets, marginals, basis, *laid_out)
    np.testing.assert_allclose(case.sets.event_sums, case.events.T @ x, atol=1e-12)
    np.testing.assert_allclose(by_row, case.tiled(rates.sum(axis=1)))
    np.testing.assert_allclose(moments.total, factors @ rates)
    np.testing.assert_allclose(moments.first, (factors * rates.T) @ x, atol=1e-12)
    # A constant coefficient sees only the sum over the intervals.
    second = np.einsum("n,nj,np,nq->jpq", factors, rates, x, x)
    np.testing.assert_allclose(*((basis.mT @ it @ basis).sum(0) for it in (moments.second, second)))
    each = np.einsum("nj,np->njp", rates, x)
    in_groups = np.einsum("ng,n,njp->gjp", np.eye(4)[groups], factors, each)
    np.testing.assert_allclose(by_group.total, np.bincount(groups, factors * rates.sum(axis=1)))
    by_unknown = by_group.gradient @ gradients.free_entries(case.sets, basis)
    np.testing.assert_allclose(by_unknown, np.tensordot(in_groups, basis, 2))
    tied = np.einsum("n,njp,nkq,kqd->jpd", factors, each, each, basis)
    for array in (tied, products := np.array(products)):
        array[:, case.constant] = array[:, case.constant].sum(axis=0)
    np.testing.assert_allclose(products, tied, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_particles_hazards(run, layout):
    case = Case(*layout)
    centre, deviations = case.paths(1)[..., 0], case.paths(6)

    def hazards(paths):
        return np.einsum("nj,jnk->nk", case.exposure, np.exp(case.matrix @ paths))

    def passes(sets, centre, deviations):
        around, total = cells.cells_at(sets, centre, np.float64)
        added = cells.summed_hazard(around, deviations, less_centre=True)
        return (
            cells.hazards_under(sets, centre[..., None]),
            cells.row_hazards(around, deviations),
            total + added,
        )

    at_centre, by_row, total = run(passes, case.sets, centre, deviations)
    expected = hazards(centre[..., None] + deviations)
    np.testing.assert_allclose(at_centre, case.tiled(hazards(centre[..., None])).reshape(-1, 1))
    np.testing.assert_allclose(by_row, case.tiled(expected).reshape(-1, 6))
    np.testing.assert_allclose(total, expected.sum(axis=0))
