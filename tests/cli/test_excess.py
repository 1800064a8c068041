"""An excess hazard through the command."""

import io

import numpy as np
import pandas as pd

from experiments.studies.registry import net_survival, registry


def test_net_survival_from_the_table_to_the_report(pslib, folder):
    """The rate is no covariate, though no formula is given, and needs no column in new data."""
    table, profile = registry(1000), pd.DataFrame({"age": [80], "male": 1, "advanced": 0})
    table.to_csv("registry.csv", index=False)
    profile.to_csv("new.csv", index=False)
    status, _, errors = pslib(
        "fit registry.csv --duration time --event event --expected rate --out out "
        "--breakpoints 0.5 1 2 3 5 --num-particles 500"
    )
    assert status == 0 and "warning" not in errors.lower()
    assert set(pd.read_csv("out/summary.csv")["term"]) == {"Intercept", *profile}
    found = pd.read_csv(io.StringIO(pslib("predict out/fit.pslib new.csv --times 8")[1]))
    np.testing.assert_allclose(found["survival"], net_survival(profile, [8])[0], atol=0.1)
    assert pslib("report out/fit.pslib --out report.html")[0] == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Excess hazard ratios" in page and "Net survival" in page
