"""Work in a server's threads disturbs neither the other threads nor the host's settings."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  its BLAS must be among those that are set and read
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from experiments.support.cohorts import cohort
from pslib_jax import _errors
from pslib_jax.analysis.prediction import blocks
from pslib_jax.analysis.reporting.figures.axes import off_screen, one_axes
from pslib_jax.analysis.reporting.page import images
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.cli.running import main
from pslib_jax.data.formula import algebra
from pslib_jax.smc import blas

HOST_THREADS, PATIENCE = 3, 60  # the latter in seconds


def blas_counts():
    return {it["num_threads"] for it in threadpool_info() if it["user_api"] == "blas"}


def settings():
    return {
        "filters": list(warnings.filters),
        "showwarning": warnings.showwarning,
        "blas": blas_counts(),
        "jax": dict(jax.config.values),
        "environment": dict(os.environ),
        "errors": np.geterr(),
        "random": np.random.get_state()[1].tolist(),
    }


@pytest.fixture
def host_blas():
    """A count that is not 1, set by a thread that then ends, and so keeps no claim on BLAS."""

    def in_passing(function, *arguments):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments).result()

    before = max(blas_counts())
    for library in ThreadpoolController().lib_controllers:
        getattr(library, "clear_controlling_thread", lambda force: None)(force=True)
    in_passing(threadpool_limits, HOST_THREADS, "blas")
    assert blas_counts() == {HOST_THREADS}
    yield
    in_passing(threadpool_limits, before, "blas")


@contextmanager
def overlapping(monkeypatch, module, name, first, second):
    """Run two calls so that both are inside `module.name` at once, and the first to come has
    ended before the second goes on. That order is the one that no nested block could give.

    The block runs between the two ends, with a list that receives both results.
    """
    original, own = getattr(module, name), threading.local()
    arrived, may_leave = ([threading.Event(), threading.Event()] for _ in range(2))

    def held(*arguments, **options):
        arrived[own.number].set()
        assert may_leave[own.number].wait(PATIENCE)
        return original(*arguments, **options)

    def run(number, call):
        own.number = number
        return call()

    monkeypatch.setattr(module, name, held)
    with ThreadPoolExecutor(2) as pool:
        try:
            jobs = []
            for number, call in enumerate((first, second)):
                jobs.append(pool.submit(run, number, call))
                assert arrived[number].wait(PATIENCE)
            may_leave[0].set()
            results = [jobs[0].result()]
            yield results
        finally:
            for event in may_leave:
                event.set()
        results.append(jobs[1].result())


def with_missing(count):
    study = cohort(150, seed=count)
    study.table.loc[: count - 1, "x"] = np.nan
    return lambda: study.fit(formula="x * arm", missing="drop", breakpoints=[2], num_particles=300)


@pytest.mark.parametrize(("module", "name"), [(algebra, "expand"), (dense_run, "weighted_draws")])
def test_overlapping_fits_are_the_serial_ones(monkeypatch, host_blas, module, name):
    calls = with_missing(1), with_missing(2)
    with warnings.catch_warnings(record=True, action="always") as seen:
        serial = [call() for call in calls]
        expected, before = [str(it.message) for it in seen], settings()
        seen.clear()
        with overlapping(monkeypatch, module, name, *calls) as fits:
            warnings.warn("the host's own", stacklevel=1)
            assert not jax.config.jax_enable_x64
            assert module is algebra or blas_counts() == {1}
        assert settings() == before and before["blas"] == {HOST_THREADS}

    assert len(expected) == 2
    assert sorted(str(it.message) for it in seen) == sorted([*expected, "the host's own"])
    for fit, alone in zip(fits, serial, strict=True):
        np.testing.assert_array_equal(fit.paths, alone.paths)
        assert fit.diagnostics.data_warnings == alone.diagnostics.data_warnings


def test_the_host_can_limit_blas_after_a_fit_in_a_thread_that_lives_on(host_blas):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cohort(150).fit, breakpoints=[2], num_particles=300).result()
        with ThreadPoolExecutor(1) as other:
            other.submit(threadpool_limits, 2, "blas").result()
        assert blas_counts() == {2}


def test_blas_is_held_for_a_thread_that_outlives_the_main_one(host_blas, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(blas, "_is_shared", {})
        patch.setattr("concurrent.futures.thread._shutdown", True)  # as when the main thread ends
        with blas.one_blas_thread(of_scipy=True):
            assert blas_counts() == {1}
    assert blas_counts() == {HOST_THREADS}


def test_silence_covers_other_libraries_in_one_thread():
    with warnings.catch_warnings(record=True, action="always") as seen:
        with _errors.silenced(), ThreadPoolExecutor(1) as pool:
            warnings.warn("a library's", stacklevel=1)
            _errors.warn("ours")
            pool.submit(warnings.warn, "another thread's").result()
        warnings.warn("later", stacklevel=1)
    assert [str(it.message) for it in seen] == ["another thread's", "ours", "later"]


def test_the_workers_of_a_prediction_report_to_their_caller(monkeypatch):
    monkeypatch.setattr(blocks, "num_cores", lambda: 2)
    with _errors.collected() as found:
        blocks.map_with_progress(_errors.warn, ["a", "b"], blocks_a_thread=1)
    assert sorted(found) == ["a", "b"]


def test_the_command_runs_in_a_thread(tmp_path, capsys):
    table = cohort(150).table
    table.loc[0, "x"] = np.nan
    table.to_csv(tmp_path / "study.csv", index=False)
    line = ["fit", str(tmp_path / "study.csv"), "--duration", "time", "--event", "event"]
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(main, [*line, "--missing", "drop"]).result() == 0
    assert capsys.readouterr().err.count("pslib: warning: Dropped 1 of 150") == 1


def test_overlapping_drawings_are_the_serial_one(monkeypatch):
    def draw():
        with off_screen():
            axes = one_axes(None)
        axes.scatter(range(9), range(9), c=range(9))
        return images.as_svg(axes.figure)

    alone = draw()
    with overlapping(monkeypatch, images, "as_svg", draw, draw) as drawings:
        pass
    assert drawings == [alone, alone]
