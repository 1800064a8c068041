"""Run replications on all visible devices and save them: `worker OUT [RANK]`."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

from pslib_jax.inference import replicate
from tests.exact import small_data, small_prior

PATIENCE = 1800  # seconds: a guard against a hang, which no busy machine comes near


def replications(**options):
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(3), 7)
        return replicate(
            keys, small_data(), small_prior(), 64, num_paths=2, resample_below=0.0, **options
        )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        jax.distributed.initialize(
            coordinator_address="127.0.0.1:29500",
            coordinator_bind_address="127.0.0.1:29500",
            num_processes=2,
            process_id=int(sys.argv[2]),
            cluster_detection_method="deactivate",
            initialization_timeout=PATIENCE,
            heartbeat_timeout_seconds=PATIENCE,
            shutdown_timeout_seconds=PATIENCE,
        )
        # The first collective waits only 30 seconds for its peers, so connect before the long
        # compilation lets the processes drift apart.
        multihost_utils.sync_global_devices("connect")
    result = replications()
    np.savez(sys.argv[1], mean=result.mean, paths=result.paths, devices=jax.device_count())
