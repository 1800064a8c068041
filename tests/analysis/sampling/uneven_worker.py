"""Work on six CPU devices, whose number must be set before JAX starts. It prints what it found."""

import json

import jax
import numpy as np

from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling.placement import Placement
from pslib_jax.inference.dense.samples.picks import systematic
from pslib_jax.smc.loops import compiled


def which_are_shared_out():
    """Of tiles, of a part of each tile, and of the picks from a running sum along them."""
    place = Placement(tuple(jax.devices()), accelerated=False)
    tiles = place._shared_out(np.full((4, place.tile_size(1, 1)), 0.25, np.float32))
    whole, part = compiled()(lambda it: (it + 1, it[:, ::2] + 1))(tiles)
    picks = jax.jit(systematic)(tiles, np.zeros(4))
    return [not array.is_fully_replicated for array in (whole, part, picks)]


def fit(devices):
    """Large enough for a sample of its risk sets."""
    return cohort(12_000).fit(breakpoints=[0.5], num_particles=200, devices=devices)


if __name__ == "__main__":
    shared, host = fit(jax.devices()), fit([])
    found = {
        "devices": jax.device_count(),
        "shared_out": which_are_shared_out(),
        "sampled": bool(shared.diagnostics.subsample_error > 0),
        "gap": float(np.abs((shared.mean - host.mean) / host.sd).max()),
    }
    print(json.dumps(found))
