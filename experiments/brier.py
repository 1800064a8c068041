"""Cross-validated Brier scores of the default fit and of lifelines' Cox model."""

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

import pslib_jax as ps
from experiments.support import harness, studies
from experiments.support.cox import encoded_table, fit_cox

FOLDS = 5


def cox_hazards(train: pd.DataFrame, test: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Cumulative hazards (times, rows) from lifelines' coefficients and Breslow's baseline."""
    cox = fit_cox(train)
    risk = cox.predict_partial_hazard(train).to_numpy()
    deaths = train["exit"][train["event"]].to_numpy()[:, None]
    entered = (train["entry"].to_numpy() < deaths) | (train["entry"].to_numpy() == 0)
    jumps = 1 / ((entered & (deaths <= train["exit"].to_numpy())) @ risk)
    return np.outer(jumps @ (deaths <= times), cox.predict_partial_hazard(test))


def survival_curves(
    fit: ps.Fit, train: pd.DataFrame, test: pd.DataFrame, times: np.ndarray
) -> list[np.ndarray]:
    """Both models' survival (times, subjects) along each subject's covariates, of which the
    first are carried back to time 0 and the last are carried forward."""
    rows = test.sort_values(["subject", "entry"])
    start = np.where(rows["subject"].duplicated(), rows["entry"], 0)
    stop = np.where(rows["subject"].duplicated(keep="last"), rows["exit"], np.inf)
    firsts = np.flatnonzero(~rows["subject"].duplicated())
    design = np.column_stack([np.ones(len(rows)), rows[list(fit.names[1:])]])
    rates = np.exp(np.einsum("djp,np->ndj", fit.paths[:500], design))
    ends = np.append(fit.edges[1:-1], np.inf)

    knots = np.unique(np.concatenate([times, start, stop[np.isfinite(stop)]]))
    cumulative, each = cox_hazards(train, rows, knots), np.arange(len(rows))
    ours, cox = [], []
    for time in times:
        begin, end = np.minimum(start, time), np.minimum(stop, time)
        spent = np.minimum(end[:, None], ends) - np.maximum(begin[:, None], fit.edges[:-1])
        hazard = np.einsum("ndj,nj->nd", rates, np.maximum(spent, 0))
        ours.append(np.exp(-np.add.reduceat(hazard, firsts)).mean(axis=1))
        before = np.where(begin > 0, cumulative[np.searchsorted(knots, begin), each], 0)
        hazard = cumulative[np.searchsorted(knots, end), each] - before
        cox.append(np.exp(-np.add.reduceat(hazard, firsts)))
    return [np.array(ours), np.array(cox)]


def cross_validated_brier(study: studies.Study, seed: int) -> list[float]:
    """Ours and Cox's, averaged over the deciles of the event times, with inverse probability of
    censoring weights."""
    table = encoded_table(study.fit())
    outcome = table.sort_values("exit").groupby("subject").last()
    time, event = outcome["exit"].to_numpy(), outcome["event"].to_numpy()
    times = np.quantile(time[event], np.arange(1, 10) / 10)

    shuffled = np.random.default_rng(seed).permutation(len(outcome))
    folds = np.empty(len(outcome), int)
    folds[shuffled[np.argsort(event[shuffled], kind="stable")]] = np.arange(len(outcome)) % FOLDS
    curves = np.empty((2, len(times), len(outcome)))
    for fold in range(FOLDS):
        held_out = folds[table["subject"]] == fold
        train, test = table[~held_out], table[held_out]
        # A rare dummy can be constant in a fold. Neither model can then use it.
        constant = [name for name in train if name.startswith("z") and train[name].nunique() == 1]
        train, test = train.drop(columns=constant), test.drop(columns=constant)
        fit = ps.fit(train, "exit", "event", entry_col="entry", id_col="subject")
        curves[:, :, folds == fold] = survival_curves(fit, train, test, times)

    uncensored = KaplanMeierFitter().fit(time, ~event).survival_function_at_times
    alive = time > times[:, None]
    weight_dead = event / uncensored(time * (1 - 1e-9)).to_numpy()
    weights = np.where(alive, 1 / uncensored(times).to_numpy()[:, None], weight_dead)
    return list((weights * (alive - curves) ** 2).mean(axis=(1, 2)))


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("brier", arguments)
    names = ["heart"] if arguments.quick else studies.REAL
    tables = {name: studies.complete(studies.survset(name)) for name in names}
    # One split of a small study is noisy, so those are split several times.
    repeats = {
        name: 1 if arguments.quick or len(tables[name].table) > 1000 else 5 for name in names
    }
    cases = [(name, seed) for name in names for seed in range(repeats[name])]
    with harness.recorded_in_results():
        scores = run.each(cases, lambda case: cross_validated_brier(tables[case[0]], case[1]))
    table = pd.DataFrame(scores, [name for name, _ in cases], ["ours", "cox"])
    table = table.groupby(level=0, sort=False).mean()
    table.loc["average"] = table.mean()
    run.report("brier", table.assign(**{"difference_%": 100 * (table["ours"] / table["cox"] - 1)}))


if __name__ == "__main__":
    main()
