"""One of two processes that share a fit's rows: `sharded_worker.py PORT RANK`."""

import json
import sys

import jax

from experiments.support.cohorts import cohort


def fit(**options):
    """A model that makes every kind of pass over the rows."""
    return cohort(700, "frailty visits entry", groups=100).fit(
        breakpoints=[1, 2, 4], num_particles=500, **options
    )


if __name__ == "__main__":
    jax.distributed.initialize(f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]))
    result = fit(devices=jax.devices())
    found = {"mean": result.mean.tolist(), "log_evidence": result.log_evidence}
    print(json.dumps({**found, "devices": jax.device_count()}))
