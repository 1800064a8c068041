"""Numbers of devices that are not powers of two."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pslib_jax.analysis.sampling.placement import Placement
from tests.analysis.sampling import uneven_worker


@pytest.mark.parametrize("accelerated", [False, True])
def test_every_number_of_devices_divides_the_tiles(accelerated):
    for count in range(1, 13):
        place = Placement((None,) * count, accelerated)
        for rows in (1, 700, 5000, 40_000, 90_000, 10**7):
            assert all(place.tile_size(rows, width) % count == 0 for width in (1, 7, 49, 2000))


def test_six_devices_give_the_hosts_fit():
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "6", "PYTHONPATH": str(Path(__file__).parents[3])}
    command = [sys.executable, uneven_worker.__file__]
    printed = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout
    found = json.loads(printed.splitlines()[-1])
    assert found.pop("gap") < 2e-3
    assert found == {"devices": 6, "shared_out": [True, False, False], "sampled": True}
