import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.new_rows import read_covariates
from tests.data.samples import load

SMOOTHS = ["s(age)", "s(exp(2 * dose))", "s(age, k=25)", "s(age, dose)"]


@pytest.mark.parametrize(("formula", "width"), list(zip(SMOOTHS, [8, 8, 23, 40], strict=True)))
def test_the_basis_is_orthogonal_ordered_and_scaled(table, formula, width):
    study = load(table, formula=formula)
    gram = study.basis.T @ study.basis / len(table)
    assert study.basis.shape[1] == width or "exp" in formula
    assert np.trace(gram) == pytest.approx(1) and (np.diff(np.diag(gram)) < 0).all()
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-8)
    flat = study.design / np.abs(study.design).max(axis=0)
    np.testing.assert_allclose(flat.T @ study.basis / len(table), 0, atol=1e-8)
    np.testing.assert_allclose(read_covariates(study.schema, table[5:7])[0].basis, study.basis[5:7])


def test_a_curve_is_whitened_by_its_curvature_and_straight_outside(table):
    (smooth,) = load(table, formula="s(age)").schema.smooths
    grid = np.linspace(0, 120, 12_001)
    bends = np.diff(smooth.evaluate(grid[:, None]), 2, axis=0)
    penalty = bends.T @ bends
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(8), atol=1e-3)
    outside = (grid[2:] < table.age.min()) | (grid[:-2] > table.age.max())
    assert np.abs(bends[outside]).max() < 1e-6 * np.abs(bends).max()


def test_a_surface_is_a_thin_plate_whitened_by_its_bending(table):
    (smooth,) = load(table, formula="s(age, dose, k=8)").schema.smooths
    scale = table[["age", "dose"]].std(ddof=0).to_numpy()
    knots, values = smooth.knots / scale, smooth.evaluate(smooth.knots)
    points = table[["age", "dose"]].to_numpy()
    plate = RBFInterpolator(knots, values, kernel="thin_plate_spline")
    np.testing.assert_allclose(smooth.evaluate(points), plate(points / scale), atol=1e-7)
    # The bending energy of an interpolant is values' K^-1 values, with K bordered by the planes.
    r = np.linalg.norm(knots[:, None] - knots, axis=-1)
    planes = np.column_stack([np.ones(len(knots)), knots])
    system = np.block([[r**2 * np.log(r + (r == 0)), planes], [planes.T, np.zeros((3, 3))]])
    energy = values.T @ np.linalg.inv(system)[:-3, :-3] @ values
    np.testing.assert_allclose(energy / energy[0, 0], np.eye(5), atol=1e-6)


@pytest.mark.parametrize("formula", ["s(age)", "s(age, dose)"])
def test_order_units_and_weights_change_nothing(table, formula):
    table["w"] = table.index % 3 + 1
    basis = load(table, formula=formula, weights_col="w").basis
    rows = np.random.default_rng(0).permutation(table.index.repeat(table.w))
    other = table.loc[rows].assign(age=lambda t: t.age * 3e7 - 5e9, dose=lambda t: t.dose / 1e6)
    np.testing.assert_allclose(load(other, formula=formula).basis, basis[rows], atol=1e-6)


def test_terms_and_offsets(table):
    formula = "age + s(age, k=5) + offset(log(dose)) + s(log(dose), age) + city + offset(age / 50)"
    study = load(table, formula=formula)
    schema = study.schema
    assert schema.names[:3] == ("Intercept", "age", "log(dose)")
    assert schema.terms == {
        **{"Intercept": (0,), "s(age)": (1,), "s(log(dose), age)": (2, 1), "city": (3, 4)}
    }
    assert [smooth.columns for smooth in schema.smooths] == [slice(0, 3), slice(3, 43)]
    np.testing.assert_allclose(study.offset, np.log(table.dose) + table.age / 50)
    texts = [*schema.term_formulas.values(), *schema.offset_formulas]
    np.testing.assert_array_equal(load(table, formula=" + ".join(texts)).matrix(), study.matrix())
    np.testing.assert_array_equal(read_covariates(schema, table)[0].matrix(), study.matrix())


def test_few_distinct_values_give_few_columns(table):
    table = table.assign(**{"a b": table.index % 4, "c": table.index % 3})
    assert load(table, formula="s(`a b`)").basis.shape[1] == 2
    assert load(table, formula="s(`a b`, c)").basis.shape[1] == 9


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(age > 60)", "fewer than 3 distinct"),
        ("s(age, 2 * age)", "off one line"),
        ("s(city)", "'city' has levels"),
        ("offset(poly(age, 2))", "several columns"),
        ("s(age) * city", r"s\(age\) cannot be part of an interaction.*s\(age, by=city\)"),
        ("offset(dose):age", r"offset\(dose\) cannot be part of an interaction"),
        ("log(s(age))", "a term of its own"),
        ("s(age, bs='cr')", "no option 'bs'"),
        ("s(age, k=2)", "from 3 to 200"),
        ("s(age, 4)", "k=4"),
        ("s(age) + s(age, k=5)", "twice"),
        ("s()", "one argument"),
        ("offset(age, dose)", "one expression"),
        ("offset(log(time))", "is the outcome"),
        ("offset(log(dose - 5))", "undefined in rows"),
    ],
)
def test_specials_that_cannot_be_used(table, formula, message):
    with pytest.raises(DataError, match=message):
        load(table, formula=formula)


def test_an_offset_that_lacks_its_log(table):
    with pytest.warns(DataWarning, match=r"offset\(log\(x\)\)"):
        load(table, formula="offset(age)")
