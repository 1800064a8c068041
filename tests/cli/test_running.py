import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

import pslib_jax as ps
from pslib_jax.analysis import fitting
from pslib_jax.cli import output
from pslib_jax.cli.interrupts import finish_first
from pslib_jax.cli.process import xla_flags
from tests.analysis.handmade import PROFILES, make_fit

STUDY = "study.csv --duration time --event dead"
COMMAND = [sys.executable, "-m", "pslib_jax.cli"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals and pipes")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --duration time --event dead", "no file 'absent.csv'"),
        ("fit study.csv --duration tim --event dead", "Did you mean 'time'"),
        ("fit study.csv --duration time --event x", "--event-value"),
        (f"fit {STUDY} --formula x+(", "formula"),
        (f"fit {STUDY} --breakpoints 2 1", "increasing"),
        (f"fit {STUDY} --num-particles 0", "num_particles"),
        (f"fit {STUDY} --initial-mean 1", "needs --initial-variance"),
        (f"fit {STUDY} --out study.csv", "must be a folder"),
        (f"fit {STUDY} --out study.csv/out", "study.csv"),
        (f"select {STUDY}", "only one candidate"),
        (f"select {STUDY} --subsets --folds 1", "folds must be"),
        ("predict study.csv new.csv", "not a saved fit"),
        ("predict saved.pslib new.csv --times -1", "not negative"),
        ("predict saved.pslib new.csv --id name", "no column 'name'"),
        ("predict saved.pslib new.csv --quantity median --times 1", "does not apply"),
        ("simulate --subjects 0", "--subjects"),
        ("simulate --subjects 1000000000", "limit"),
        ("simulate --censoring 1.5", "--censoring"),
    ],
)
def test_a_mistake_gives_one_line_and_status_1(pslib, line, message):
    status, out, err = pslib(line)
    assert (status, out) == (1, "")
    assert err.startswith("pslib: error: ")
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    "line",
    [
        *("", "fit study.csv", f"fit {STUDY} --discount 2", f"fit {STUDY} --learned --discount .5"),
        *(f"fit {STUDY} --order 3", f"fit {STUDY} --widths --discount .5", f"fit --strata {STUDY}"),
        "fit --duration time --event dead --static x",
    ],
)
def test_bad_usage_gives_status_2(pslib, line):
    status, _, err = pslib(line)
    assert status == 2
    assert err.startswith("usage: pslib")


def test_an_input_is_never_written_over(pslib, folder):
    source = (folder / "study.csv").rename("summary.csv")
    before = source.read_bytes()
    assert "would replace" in pslib("fit summary.csv --duration time --event dead --out .")[2]
    assert source.read_bytes() == before


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_under_another_name(pslib, folder, link):
    (folder / "out").mkdir()
    link(folder / "saved.pslib", folder / "out/predictions.csv")
    before = (folder / "saved.pslib").read_bytes()
    assert "would replace" in pslib("predict saved.pslib new.csv --out absent/../out")[2]
    assert (folder / "saved.pslib").read_bytes() == before


def test_output_is_not_appended_to_an_input(pslib, monkeypatch):
    with open("new.csv", "a") as file:
        monkeypatch.setattr(sys, "stdout", file)
        assert "redirected to new.csv" in pslib("predict saved.pslib new.csv")[2]


@posix
@pytest.mark.parametrize("gone", ["stdout", "stderr", "stdout stderr"])
@pytest.mark.parametrize("closed", [False, True])
def test_the_files_are_written_whoever_has_left(pslib, folder, monkeypatch, gone, closed):
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: make_fit())
    monkeypatch.setattr(output, "write_plot", lambda *_: None)  # it is slow
    with ExitStack() as stack, monkeypatch.context() as patch:
        for name in gone.split():
            reader, writer = os.pipe()
            os.close(reader)
            pipe = stack.enter_context(open(writer, "w"))
            patch.setattr(sys, name, None if closed else pipe)
        status = pslib(f"fit {STUDY} --out out")[0]
    assert status == (141 if "stdout" in gone and not closed else 0)
    assert ps.load("out/fit.pslib").names == make_fit().names


@posix
def test_names_and_output_are_utf8_in_any_locale(folder):
    PROFILES.assign(**{"姓": list("李王张")}).to_csv("new.csv", index=False)
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [*COMMAND, "predict", "saved.pslib", "new.csv", "--id", "姓".encode()]
    assert "\n李,".encode() in subprocess.check_output(command, env=env)


def test_version_and_help(pslib):
    assert pslib("--version")[:2] == (0, f"pslib {ps.__version__}\n")
    for command in ("fit", "predict", "select", "simulate"):
        assert command in pslib("--help")[1]
        assert f"example: pslib {command}" in pslib(f"{command} --help")[1]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"]
    result = subprocess.run(command, check=True, **PIPES)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "pslib_jax.cli.fit" in imported
    assert not imported & {"numpy", "pandas", "jax", "matplotlib"}


@posix
def test_a_closed_pipe_is_quiet(folder):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "predict", "saved.pslib", "new.csv"]
    result = subprocess.run(command, **PIPES | {"stdout": writer})
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, "")


@posix
def test_ctrl_c_during_a_fit_exits_130(folder):
    with (folder / "study.csv").open("a") as file:
        file.write("1.0,True,,0.5\n")
    command = [*COMMAND, "fit", *STUDY.split(), "--missing", "drop"]
    # A test run in the background ignores Ctrl-C, and the child would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **PIPES) as process:
        signal.signal(signal.SIGINT, previous)
        assert "Dropped 1" in process.stderr.readline()  # the fit has begun
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert (process.returncode, out, err.strip()) == (130, "", "pslib: interrupted")


def test_ctrl_c_waits_for_a_file_to_be_finished():
    steps = []
    previous = signal.signal(signal.SIGINT, lambda *_: steps.append("interrupted"))
    with finish_first():
        signal.raise_signal(signal.SIGINT)
        steps.append("written")
    signal.signal(signal.SIGINT, previous)
    assert steps == ["written", "interrupted"]


def test_the_compiler_flag_is_set_only_where_it_exists_and_yields_to_the_users():
    assert xla_flags("--a=1", "0.10.2") == "--a=1 --xla_cpu_use_fusion_emitters=false"
    assert xla_flags("--a=1", "0.12.1") == "--a=1"
    for given in ("--xla_cpu_use_fusion_emitters=true", "flags.txt"):
        assert xla_flags(given, "0.10.2") == given


@posix
def test_compiled_code_is_kept_only_on_request(tmp_path):
    script = """
import os, jax
from pslib_jax.cli.cache import keep_compiled_code
keep_compiled_code(False)
assert jax.config.jax_compilation_cache_dir is None
os.environ["PSLIB_CACHE"] = "1"
keep_compiled_code(False)
jax.jit(lambda x: x + 1)(1.0)
"""
    unset = {"PSLIB_CACHE", "JAX_COMPILATION_CACHE_DIR"}
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", script], env=env, check=True)
    assert any((tmp_path / "pslib_jax").iterdir())
