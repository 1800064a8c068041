"""What format 3 added."""

import dataclasses

import numpy as np
import pytest

import pslib_jax as ps
from tests.analysis.storage.test_saving import as_npy, rewrite
from tests.analysis.storage.test_version_2 import KEPT as VERSION_2
from tests.analysis.storage.test_version_2 import assert_equal


def with_profiles():
    """Three strata that share two shapes over three intervals."""
    fit = ps.load(VERSION_2)
    profiles = np.array([[1.0, -1.0], [1.0, 0.0], [1.0, 1.0]])
    return dataclasses.replace(fit, _strata=fit._strata[:, :2], _strata_profiles=profiles)


def test_the_profiles_of_strata_come_back(tmp_path):
    with_profiles().save(tmp_path / "fit")
    assert_equal(ps.load(tmp_path / "fit"), with_profiles())


@pytest.mark.parametrize("profiles", [np.ones((3, 3)), np.ones((2, 2)), np.full((3, 2), np.inf)])
def test_profiles_that_do_not_match_the_strata_are_refused(tmp_path, profiles):
    with_profiles().save(tmp_path / "fit")
    rewrite(tmp_path / "fit", "strata_profiles.npy", lambda _: as_npy(profiles))
    with pytest.raises(ps.DataError, match=r"damaged.*strata"):
        ps.load(tmp_path / "fit")
