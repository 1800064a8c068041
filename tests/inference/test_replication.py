import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pslib_jax import model
from pslib_jax.inference import (
    DensePosterior,
    dense_smoother,
    pslib_smoother,
    replicate,
    replication,
    replication_ess,
    twisted_smoother,
)
from tests.exact import EDGES, small_data, small_prior, small_rows
from tests.inference.replicate_worker import replications

ROOT = Path(__file__).parents[2]
WORKER = [sys.executable, "-m", "tests.inference.replicate_worker"]

# The CPU collectives bind to whatever the host name resolves to, and JAX has no option for that.
# So both processes run in a network namespace that holds nothing but loopback.
ISOLATED = """
import fcntl, os, socket, struct, subprocess, sys
socket.sethostname("localhost")
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
folder, worker = sys.argv[1], sys.argv[2:]
ranks = [subprocess.Popen([*worker, f"{folder}/{rank}.npz", str(rank)]) for rank in (0, 1)]
try:
    sys.exit(any(os.wait()[1] for _ in ranks))  # the first failure ends both
finally:
    for process in ranks:
        process.kill()
"""
UNSHARE = ["unshare", "--map-root-user", "--net", "--uts"]


@pytest.fixture(scope="module")
def reference():
    return replications()


def on_cpus(count):
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return {**env, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


def assert_same(path, reference, devices):
    saved = np.load(path)
    assert saved["devices"] == devices
    np.testing.assert_allclose(saved["mean"], reference.mean, rtol=1e-9)
    np.testing.assert_allclose(saved["paths"], reference.paths, rtol=1e-9)


def test_each_run_is_the_smoothers_own_whatever_the_batches(float64, reference):
    key = jax.random.split(jax.random.key(3), 7)[5]
    alone = twisted_smoother(key, small_data(), small_prior(), 64, resample_below=0.0)
    np.testing.assert_allclose(reference.mean[5], alone.mean, rtol=1e-9)
    calls = []
    batched = replications(memory_budget=220_000, progress=lambda *call: calls.append(call[1:]))
    assert calls == [(3, 7), (6, 7), (7, 7)]
    np.testing.assert_allclose(batched.paths, reference.paths, rtol=1e-9)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_keys_that_vmap_would_confuse_still_give_each_run_its_own(float64, kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 2)
    both = replicate(keys, small_data(), small_prior(), 64, resample_below=0.0)
    alone = twisted_smoother(keys[1], small_data(), small_prior(), 64, resample_below=0.0)
    np.testing.assert_allclose(both.mean[1], alone.mean, rtol=1e-9)


def test_a_run_that_fails_on_the_device_raises_before_anything_is_gathered(monkeypatch):
    class Failed:
        def block_until_ready(self):
            raise jax.errors.JaxRuntimeError("out of memory")

    monkeypatch.setattr(jax.stages.Compiled, "__call__", lambda *_: [Failed()])
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        replications()


def test_stacked_data_and_priors(float64):
    keys = jax.random.split(jax.random.key(0), 2)
    datasets = [small_data(small_rows(seed)) for seed in range(2)]
    priors = [small_prior()._replace(cov=small_prior().cov * scale) for scale in (0.5, 1)]
    data, prior = (jax.tree.map(lambda *x: jnp.stack(x), *trees) for trees in (datasets, priors))
    result = replicate(jax.random.key_data(keys), data, prior, 64, method="pslib")
    for m in range(2):
        alone = pslib_smoother(keys[m], datasets[m], priors[m], 64)
        np.testing.assert_allclose(result.mean[m], alone.mean, rtol=1e-8)
    with pytest.raises(ValueError, match="one entry per key"):
        replicate(keys[:1], data, prior)


def wide_data(seed=0, **columns):
    return model.survival_data(**small_rows(seed), edges=EDGES.copy(), tile_size=8, **columns)


def frail_data(seed=0):
    return wide_data(seed, groups=np.arange(24) % 4, num_groups=4)


def learned_prior(drift=1.0):
    levels = model.block(np.ones((3, 1)), np.eye(2))
    walks = model.block(model.walk(np.arange(3)), drift * np.eye(2))
    return model.block_prior(np.zeros(2), levels, [walks])


def assert_dense_run(result, m, alone, num_paths):
    assert result._fields == DensePosterior._fields
    run = DensePosterior(*jax.tree.map(lambda array: array[m], result))
    alone = alone._replace(paths=alone.paths[:num_paths])
    chex.assert_trees_all_equal_shapes(run, alone)
    chex.assert_trees_all_close(run, alone, rtol=1e-6, atol=1e-9)


def test_dense_runs_of_stacked_data_and_priors_keep_their_scales_and_frailty(float64):
    keys = jax.random.split(jax.random.key(0), 2)
    datasets, priors = [frail_data(0), frail_data(1)], [learned_prior(0.5), learned_prior(1.0)]
    data, prior = (jax.tree.map(lambda *x: jnp.stack(x), *trees) for trees in (datasets, priors))
    result = replicate(keys, data, prior, 64, method="dense", num_paths=3)
    assert result.scales.shape == (2, 64, 2) and result.frailty_variance.shape == (2, 64)
    for m in range(2):
        assert_dense_run(result, m, dense_smoother(keys[m], datasets[m], priors[m], 64), 3)
    with pytest.raises(ValueError, match="stacked prior needs one entry per key"):
        replicate(keys, data, prior._replace(tail=5.0), method="dense")


def test_dense_runs_share_one_data_set_and_prior_of_the_papers_kind(float64):
    keys = jax.random.split(jax.random.key(0), 2)
    result = replicate(keys, small_data(), small_prior(), 64, method="dense")
    assert result.frailty_variance is None and result.scales.shape == (2, 64, 0)
    assert_dense_run(result, 1, dense_smoother(keys[1], small_data(), small_prior(), 64), 0)


def test_the_default_method_takes_plain_survival_data(float64):
    keys = jax.random.split(jax.random.key(3), 2)
    result = replicate(keys, wide_data(), small_prior(), 64, resample_below=0.0)
    alone = twisted_smoother(keys[1], small_data(), small_prior(), 64, resample_below=0.0)
    np.testing.assert_allclose(result.mean[1], alone.mean, rtol=1e-8)


@pytest.mark.parametrize("method", ["twisted", "pslib"])
def test_what_a_filter_cannot_take_is_sent_to_the_dense_method(method):
    keys = jax.random.split(jax.random.key(0), 2)
    for data, prior in [
        (frail_data(), small_prior()),
        (wide_data(lower=small_rows()["time"] / 2), small_prior()),
        (small_data(), learned_prior()),
    ]:
        with pytest.raises(TypeError, match='method="dense"'):
            replicate(keys, data, prior, method=method)


def test_arguments_of_no_known_kind_are_named():
    keys = jax.random.split(jax.random.key(0), 2)
    with pytest.raises(TypeError, match=r"data must come from.*dict"):
        replicate(keys, small_rows(), small_prior(), method="dense")
    with pytest.raises(TypeError, match=r"prior must be.*tuple"):
        replicate(keys, small_data(), tuple(small_prior()), method="dense")


def test_ess_of_independent_draws_is_their_number():
    draws = np.random.default_rng(0).normal(3, 2, (2000, 50))
    ess = replication_ess(draws.mean(axis=1), draws.std(axis=1, ddof=1))
    np.testing.assert_allclose(ess, 50, rtol=4 * np.sqrt(2 / 2000))


def test_the_runs_ess_compares_their_sds_with_the_scatter_of_their_means(reference):
    scatter = ((reference.mean - reference.mean.mean(axis=0)) ** 2).sum(axis=0) / 6
    np.testing.assert_allclose(reference.ess, (reference.sd**2).mean(axis=0) / scatter, rtol=1e-9)


def test_the_compilers_count_holds_a_batch_to_the_budget_whatever_the_guess(monkeypatch, reference):
    with pytest.raises(ValueError, match="memory_budget") as refusal:
        replications(memory_budget=1000)
    need = int(re.search(r"about ([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    assert need > 64 * 3 * 2 * 8  # the particles alone

    monkeypatch.setattr(replication, "_guessed_bytes", lambda *_: 1)
    done = []
    batched = replications(memory_budget=3.5 * need, progress=lambda *call: done.append(call[1]))
    assert 1 < done[0] < 7
    np.testing.assert_allclose(batched.paths, reference.paths, rtol=1e-9)


def test_several_devices_give_the_same_results(tmp_path, reference):
    subprocess.run([*WORKER, tmp_path / "out.npz"], env=on_cpus(3), cwd=ROOT, check=True)
    assert_same(tmp_path / "out.npz", reference, 3)


def test_two_processes_both_get_the_same_results(tmp_path, reference):
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"]).returncode:
        pytest.skip("needs Linux network namespaces")
    command = [*UNSHARE, sys.executable, "-c", ISOLATED, tmp_path, *WORKER]
    subprocess.run(command, env=on_cpus(2), cwd=ROOT, check=True)
    for rank in (0, 1):
        assert_same(tmp_path / f"{rank}.npz", reference, 4)
