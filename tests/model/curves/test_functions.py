from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pslib_jax.analysis.record import FRAILTY_VARIANCE
from pslib_jax.data.study.partition import snap
from pslib_jax.model import cumulative_hazard_function, hazard_function, survival_function
from pslib_jax.model.curves.hazards import FEW_TIMES, Hazards
from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.frailty import Gamma
from tests.analysis import handmade
from tests.analysis.handmade import DESIGN, EDGES, PROFILES

FUNCTIONS = hazard_function, cumulative_hazard_function, survival_function
PATHS = np.random.default_rng(0).normal(-0.2, 0.4, (2, 4, 3))
TIMES = np.array([2.5, 0.0, 0.3, 9.0, 0.7, 6.0, 1.0])  # the origin, cut points, and past the end
OPTIONS = {
    "offset": np.array([0.5, 0.0, -1.0]),
    "frailty_variance": np.array([0.3, 2.0]),
    "start": np.array([0.0, 0.3, 1.4]),
}


@pytest.fixture
def rtol(precision):
    with jax.numpy_dtype_promotion("strict"):
        yield 1e-9 if precision == "float64" else 1e-5


def expected(times=TIMES, offset=(0, 0, 0), frailty_variance=None, start=(0, 0, 0)):
    """(3, draws, rows, times) what the `FUNCTIONS` should give, one number at a time."""
    values = np.empty((3, len(PATHS), len(DESIGN), len(times)))
    for draw, row, place in np.ndindex(values.shape[1:]):
        subject, time, factor = (PATHS[draw], DESIGN[row]), times[place], np.exp(offset[row])
        rate = factor * handmade.hazard(*subject, time)
        total = factor * handmade.cumulative_hazard(*subject, start[row], max(time, start[row]))
        if frailty_variance is not None:
            growth = 1 + frailty_variance[draw] * total
            rate, total = rate / growth, np.log(growth) / frailty_variance[draw]
        values[:, draw, row, place] = rate, total, np.exp(-total)
    return values


@pytest.mark.parametrize("options", [{}, OPTIONS], ids=["plain", "wide"])
@pytest.mark.parametrize("times", [TIMES, TIMES[:FEW_TIMES]], ids=["many", "few"])
def test_the_curves_have_their_closed_forms(times, options, rtol, precision):
    for function, values in zip(FUNCTIONS, expected(times, **options), strict=True):
        result = function(DESIGN, PATHS, EDGES, times, **options)
        assert isinstance(result, jax.Array) and result.dtype == precision
        np.testing.assert_allclose(result, values, rtol=rtol)


@pytest.mark.filterwarnings("ignore:The answer reaches")
@pytest.mark.parametrize("variance", [None, 0.8])
@pytest.mark.parametrize("entry", [0.0, 0.5])
def test_their_means_are_the_predictions_of_a_fit(entry, variance, float64):
    table = handmade.make_table().query("time > 0.5").assign(start=entry, family=1)
    reading = {"entry_col": "start", "frailty": variance and "family"}
    fit = handmade.widened(handmade.make_fit(table, **reading), variance)
    options = {"frailty_variance": fit._hyperparameters.get(FRAILTY_VARIANCE), "start": entry}
    methods = fit.predict_hazard, fit.predict_cumulative_hazard, fit.predict_survival_function
    times = [*TIMES, 0.1 + 0.2]
    for function, method in zip(FUNCTIONS, methods, strict=True):
        draws = function(DESIGN, fit.paths, fit.edges, times, **options)
        np.testing.assert_allclose(draws.mean(axis=0).T, method(PROFILES, times), rtol=1e-12)


def test_a_single_path_row_or_time_loses_its_axis_and_vmap_restores_it(rtol):
    def one(row, path, time, offset, variance, start):
        options = {"offset": offset, "frailty_variance": variance, "start": start}
        return survival_function(row, path, list(EDGES), time, **options)

    by_time = jax.vmap(one, (None, None, 0, None, None, None))
    by_row = jax.vmap(by_time, (0, None, None, 0, None, 0))
    by_draw = jax.vmap(by_row, (None, 0, None, None, 0, None))
    result = jax.jit(by_draw)(DESIGN, PATHS, TIMES, *OPTIONS.values())
    np.testing.assert_allclose(result, expected(**OPTIONS)[2], rtol=rtol)
    result = survival_function(DESIGN, PATHS[1], EDGES, 1, offset=0.5, frailty_variance=2)
    values = expected([1.0], offset=[0.5] * 3, frailty_variance=[2, 2])[2, 1, :, 0]
    np.testing.assert_allclose(result, values, rtol=rtol)


def test_one_interval_is_the_exponential_distribution(rtol):
    for times in TIMES, TIMES[:2], TIMES[:0]:
        result = survival_function([1], [[-1]], [0, 2], times)
        np.testing.assert_allclose(result, np.exp(-times / np.e), rtol=rtol)


@pytest.mark.parametrize("options", [{}, OPTIONS], ids=["plain", "wide"])
@pytest.mark.parametrize("times", [TIMES, TIMES[:FEW_TIMES]], ids=["many", "few"])
def test_the_slope_in_time_is_the_hazard_at_the_origin_and_on_cut_points(times, options, rtol):
    curve = partial(cumulative_hazard_function, DESIGN, PATHS, EDGES, **options)
    slopes = jax.jacrev(curve)(jnp.asarray(times)).sum(axis=-1)
    begun = times[None] >= options.get("start", np.zeros(3))[:, None]
    np.testing.assert_allclose(slopes, expected(times, **options)[0] * begun, rtol=rtol)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_other_gradients_match_finite_differences(function, float64):
    rng, step = np.random.default_rng(1), 1e-7
    point = {"design": DESIGN, "paths": PATHS, **OPTIONS}

    def total(point):
        return function(edges=EDGES, times=np.array([0.5, 1.0, 2.5, 6, 9]), **point).sum()

    for name, slope in jax.grad(total)(point).items():
        change = rng.uniform(0, 1, slope.shape)  # forward, since two starts are on edges
        moved = total({**point, name: point[name] + step * change})
        np.testing.assert_allclose((slope * change).sum(), (moved - total(point)) / step, rtol=1e-5)


@pytest.mark.parametrize("variance", [None, 0.0, 2.0])
def test_extreme_hazards_give_the_limits_and_finite_gradients(variance):
    design, path = jnp.array([[1e4], [-1e4], [35.0], [-35.0]]), jnp.ones((4, 1))

    def curves(design, path, times):
        return [it(design, path, EDGES, times, frailty_variance=variance) for it in FUNCTIONS]

    values = curves(design, path, TIMES)
    assert values[2].dtype == np.float32
    limits = [TIMES == 0, np.ones(len(TIMES))] * 2
    np.testing.assert_allclose(values[2], limits, atol=1e-7)
    slopes = jax.grad(lambda *it: sum(curves(*it)).sum(), (0, 1, 2))(design, path, TIMES)
    assert all(np.isfinite(it).all() for it in (*values, *slopes))


def test_survival_from_a_start_is_exact_after_an_enormous_early_hazard():
    path = np.array([[35.0], [0], [0], [0]])
    result = survival_function([1.0], path, EDGES, TIMES, start=1)
    np.testing.assert_allclose(result, np.exp(-np.maximum(TIMES - 1, 0)), rtol=1e-6)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_missing_time_or_a_negative_variance_gives_nan(function):
    result = function(DESIGN[0], PATHS, EDGES, [1, np.nan], frailty_variance=[1, -1])
    np.testing.assert_array_equal(np.isnan(result), [[False, True], [True, True]])


def test_products_are_in_full_precision():
    program = str(jax.make_jaxpr(survival_function)(DESIGN, PATHS, EDGES, TIMES[:2]))
    assert program.count("dot_general") == program.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("design", DESIGN[:, :2]),
        ("design", DESIGN[None]),
        ("paths", PATHS[0, 0]),
        ("edges", EDGES[1:]),
        ("times", TIMES[None]),
        ("offset", np.zeros(2)),
        ("start", np.zeros((3, 1))),
        ("frailty_variance", np.ones(3)),
    ],
)
def test_a_wrong_shape_is_named(name, value):
    arguments = {"design": DESIGN, "paths": PATHS, "edges": EDGES, "times": TIMES, name: value}
    with pytest.raises(AssertionError, match=f"{name} (must|needs)"):
        survival_function(**arguments)


def test_a_time_is_on_a_cut_point_when_the_tables_say_so():
    times = np.outer(EDGES, 1 + np.array([-1e-9, 0, 0.9e-10, 1.1e-10, 1e-9])).ravel()
    by_tables = np.searchsorted(EDGES[1:-1], snap(times, EDGES))
    np.testing.assert_array_equal(interval_of(times, EDGES), by_tables)
    just_after = np.nextafter(np.float32(0.3), np.float32(1))
    assert interval_of(np.float32([just_after, 0.30001]), np.float32(EDGES)).tolist() == [0, 1]


@pytest.mark.parametrize("method", [Hazards.restricted_mean, Hazards.time_to_survival])
def test_lengths_of_life_are_the_same_traced_as_on_numpy(method, rtol):
    def lengths(rates, edges, alive, variance, values):
        return method(
            Hazards(rates, edges, alive, alive / 2, Gamma.with_variance(variance)), values
        )

    rates, variance = np.exp(DESIGN @ PATHS.transpose(1, 2, 0)), np.array([[[0.3, 1.0]]])
    inputs = rates, EDGES, OPTIONS["start"], variance, np.array([0.2, 0.9])
    np.testing.assert_allclose(jax.jit(lengths)(*inputs), lengths(*inputs), rtol=rtol)
