import numpy as np
import pytest

from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling.prior_blocks import learned_blocks
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import pose
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.analysis.terms.excess import PopulationRate
from pslib_jax.analysis.terms.kinds import KINDS, columns_of, places, sampled_terms
from pslib_jax.analysis.terms.random_effects import RandomEffects
from tests.data.samples import load_study

EDGES = np.array([0.0, 1, 2, 3, 6])


@pytest.fixture(scope="module")
def study():
    table, arguments = cohort(200, "frailty strata smooth offset")
    return load_study(table, **arguments)


def test_each_terms_place_in_the_path_is_where_its_columns_are(study):
    """This fails if `KINDS` lists an indexed kind before a constant one."""
    terms = sampled_terms(study, varying_columns(study, False))
    without_columns = RandomEffects, PopulationRate
    assert list(map(type, terms)) == [kind for kind in KINDS if kind not in without_columns]
    columns, where = columns_of(terms, study), {term.noun: at for term, at in places(terms)}
    dense = np.vstack([columns.changing, columns.constant])
    np.testing.assert_array_equal(dense[where["the effects"]], study.design.T)
    np.testing.assert_array_equal(dense[where["a smooth"]], study.basis.T)
    np.testing.assert_array_equal(columns.indexed, [study.stratum])
    assert where["strata"] == slice(len(dense), len(dense) + 4)


@pytest.mark.parametrize(
    ("static", "changing", "constant"),
    [
        (["age"], ["Intercept", "arm", "x"], ["age"]),
        (["Intercept", "arm"], ["Intercept", "age", "x"], ["arm"]),
        (True, ["Intercept"], ["age", "arm", "x"]),
    ],
)
def test_static_effects_are_constant_columns_after_the_changing_ones(
    study, static, changing, constant
):
    problem = pose(study, EDGES, varying_columns(study, static))
    effects = problem.terms[0]
    assert [study.schema.names[at] for at in problem.scaling.order] == changing + constant
    assert effects.labels == changing + constant
    columns = effects.columns(study)
    assert (len(columns.changing), len(columns.constant)) == (len(changing), len(constant))
    in_blocks = sum(blocks.size for blocks in learned_blocks(problem, Learned()))
    assert problem.num_unknowns == len(study.schema.names) + in_blocks
