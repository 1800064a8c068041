"""Every check of `pslib check-devices`, on CPU devices."""

import pytest

from pslib_jax.cli import main

pytestmark = pytest.mark.experiment


def test_every_check_passes_on_cpu_devices(monkeypatch, capsys):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    status = main(["check-devices", "--quick"])
    report = capsys.readouterr().out
    assert status == 0, report
    assert "PASS: 6 of 6 checks passed, with 2 CPU devices" in report
