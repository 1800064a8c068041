import io

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.studies.multistate import STATES, stays

STUDY = "stays.csv --duration stop --event to --entry start --id id --censored none"
MODEL = "--formula arm --breakpoints 2 --num-particles 400"


def test_states_from_the_table_to_predictions(pslib, folder):
    stays(300).to_csv("stays.csv", index=False)
    assert pslib(f"fit {STUDY} --state was {MODEL} --out out")[0] == 0
    assert list(pd.read_csv("out/summary.csv").columns[:3]) == ["origin", "destination", "term"]
    states, new = ps.load("out/fit.pslib"), pd.DataFrame({"arm": [0, 1]})
    new.to_csv("new.csv", index=False)

    table = pd.read_csv(io.StringIO(pslib("predict out/fit.pslib new.csv --times 3")[1]))
    expected = [states.predict_occupancy(new, 3, state) for state in STATES]
    assert list(table["state"].unique()) == list(STATES)
    np.testing.assert_allclose(table["occupancy"], np.ravel(expected))
    asked = "--times 3 --quantity time-in-state --state well --start ill --out new"
    assert pslib(f"predict out/fit.pslib new.csv {asked}")[0] == 0
    expected = states.predict_time_in_state(new, 3, "well", "ill")
    np.testing.assert_allclose(
        pd.read_csv("new/predictions.csv")["time_in_state"], expected.iloc[0]
    )

    status, _, error = pslib("predict out/fit.pslib new.csv --quantity median")
    assert status
    assert "must be occupancy or time-in-state" in error
    assert "'(s0)' to 'ill'" in pslib(f"fit {STUDY} --multistate {MODEL}")[1]
