"""Summaries of long NUTS runs, each stored with the posterior that it belongs to."""

from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.references.cases import CASES

FOLDER = Path(__file__).parent
NUM_BATCHES = 20
STATISTICS = {
    "mean": np.mean,
    "sd": np.std,
    "lower": lambda draws, axis: np.quantile(draws, 0.025, axis),
    "median": np.median,
    "upper": lambda draws, axis: np.quantile(draws, 0.975, axis),
}
# A learned prior is the end of an iteration. The data are known to the precision of the file.
TOLERANCES = defaultdict(lambda: 1e-6, prior_cov=2e-3)


def _pins(name, fit):
    return {f"pins/{key}": np.float32(it) for key, it in CASES[name].pins(fit).items()}


def _options(name):
    """What no array shows, such as the order of the walk. The cut points are among the pins."""
    return repr(sorted(it for it in CASES[name].options.items() if it[0] != "breakpoints"))


def save(name, fit):
    arrays = _pins(name, fit)
    for quantity, draws in CASES[name].draws(fit).items():
        batches = np.array_split(draws, NUM_BATCHES)
        for statistic, compute in STATISTICS.items():
            error = stats.sem([compute(batch, axis=0) for batch in batches])
            arrays[f"{quantity}/{statistic}"] = np.float32(compute(draws, axis=0))
            arrays[f"{quantity}/{statistic}_error"] = np.float32(error)
    np.savez_compressed(FOLDER / f"{name}.npz", options=_options(name), **arrays)


def _same(kept, now, tolerance):
    if now is None or now.shape != kept.shape:
        return False
    scale = np.abs(kept)
    if kept.ndim == 3 and kept.shape[1] == kept.shape[2]:  # covariances, in their own units
        sd = np.sqrt(np.einsum("jpp->jp", scale))
        scale = sd[:, :, None] * sd[:, None]
    return bool((np.abs(now - kept) <= tolerance * scale).all())


def fault(name, fit):
    """Why the kept run is not of this fit's posterior, or None if it is."""
    if not (path := FOLDER / f"{name}.npz").exists():
        return "it has not been made"
    now = _pins(name, fit)
    with np.load(path) as file:
        changed = [
            key.removeprefix("pins/")
            for key in file
            if key.startswith("pins/")
            and not _same(file[key], now.get(key), TOLERANCES[key.removeprefix("pins/")])
        ]
        changed += ["options"] * (str(file["options"]) != _options(name))
    return f"the fit has other {', '.join(changed)}" if changed else None


def reference(name, fit, quantity="paths"):
    """Each of `STATISTICS`, as `.mean` and so on, with standard errors as `.mean_error`."""
    if why := fault(name, fit):
        pytest.fail(
            f"The NUTS reference {name!r} is stale: {why}. "
            "If the posterior was meant to change, run `make references`."
        )
    with np.load(FOLDER / f"{name}.npz") as file:
        keys = [key for key in file if key.startswith(f"{quantity}/")]
        return SimpleNamespace(**{key.partition("/")[2]: np.float64(file[key]) for key in keys})
