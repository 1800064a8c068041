"""`fit`: from a table to a posterior."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax

from pslib_jax._errors import InferenceWarning, kept, warn
from pslib_jax._options import FIELDS, ModelOptions, split_options
from pslib_jax.analysis.assessment.misfit import misfit_findings
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.assembly import assemble
from pslib_jax.analysis.sampling.priors import Evolution, Normal
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import blas_threads, stage_bar
from pslib_jax.analysis.sampling.run import choose_prior, pose_model, sample
from pslib_jax.analysis.sampling.settings import check_group_size, check_size, checked
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.study import Study


def fit(
    data: Any,
    duration_col: str,
    event_col: str | None = None,
    *,
    formula: str | None = None,
    entry_col: str | None = None,
    id_col: str | None = None,
    weights_col: str | None = None,
    cluster_col: str | None = None,
    robust: Literal["auto"] | bool = "auto",
    event_value: Any = None,
    missing: Literal["error", "drop"] = "error",
    origin_col: str | None = None,
    time_unit: str | None = None,
    lower_col: str | None = None,
    expected_col: str | None = None,
    strata: str | Sequence[str] | None = None,
    frailty: str | None = None,
    resolution: Any = "auto",
    rounding: Literal["auto", "down", "up", "nearest"] = "auto",
    breakpoints: Any = None,
    evolution: Evolution | None = None,
    initial: Normal | None = None,
    static: Sequence[str] | bool = (),
    method: Literal["auto", "dense", "twisted", "pslib"] = "auto",
    num_particles: int = 2000,
    seed: int = 0,
    subsample: bool = True,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a piecewise exponential hazard whose coefficients follow a random walk.

    Follow-up is cut into intervals. In each the hazard is constant, and its logarithm is linear in
    the covariates. The coefficients may change a little from one interval to the next, and by
    default the data decide how much. Most studies need only the first three arguments and
    `formula`.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end, by the event or by censoring.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        formula: the covariates, as in "s(age) + C(stage) + offset(log(dose))". Every other column
            by default. A formula is code: take it only from someone you trust.
        entry_col: the column of the times of delayed entry, or of the starts of (start, stop] rows.
        id_col: the column that names the subject, where a subject has several rows.
        weights_col: the column that says how many times each row counts. Under robust intervals
            they are sampling weights, such as propensity or survey weights, and their scale does
            not matter.
        cluster_col: the column of the groups whose rows are not independent, such as families, or
            subjects with recurrent events. The effects stay those of the population, and get robust
            intervals.
        robust: whether the intervals are robust (sandwich) ones. "auto" means yes if there is a
            `cluster_col`, or a weight that is not a whole number. Give True for sampling weights
            that are whole numbers.
        event_value: the value, or values, of `event_col` that mean the event.
        missing: "error" refuses rows with missing covariates, and "drop" drops them, with a
            warning. To keep them, see `fit_imputed`.
        origin_col: the column of the dates from which time is counted, where the times are dates.
        time_unit: the unit for dates and timedeltas, days by default; for plain numbers, its name.
        lower_col: a column for interval and left censoring: an event row's event lies after this
            time, and by `duration_col`.
        expected_col: the column of the general population's death rate at each row's exit, per unit
            of the fit's time. The model is then of the excess hazard, and predictions are of net
            survival.
        strata: a column, or a list of them, whose levels each get a baseline hazard. The effects
            then come from comparisons within strata.
        frailty: the column of the groups that share a gamma frailty.
        resolution: the step to which the times were rounded, such as 1 for whole years. "auto"
            finds it in the data, and 0 takes the times as exact. A rounded time is treated as
            interval-censored.
        rounding: how times were rounded to that step: "down", as completed years are, "up", or to
            the "nearest". "auto" reads it from the data, and warns if it cannot and that matters.
        breakpoints: where to cut follow-up into intervals: a list of interior cut points,
            `EqualEvents`, `EqualWidth` or `AtEvents`. By default the number of intervals is about
            the square root of the number of events, with equal numbers of events in each, and more
            intervals where the hazard changes fast: 48 at most.
        evolution: the prior on how the coefficients change: `Learned()`, the default,
            `Discount(factor)` or `RandomWalk(cov)`.
        initial: the prior of the first interval's coefficients, a `Normal`. The default is weak,
            and follows the data's units.
        static: terms whose effect is constant in time, or True for every covariate.
        method: the sampler. "auto" chooses between "dense", which samples all unknowns at once, and
            "twisted", a particle filter that a Kalman filter guides through the intervals. That one
            fits only given or plugged-in step variances, with no smooth, strata, frailty or
            interval censoring; for any other model "twisted" means "auto". "pslib" is the paper's
            three filters. `Fit.method` says what ran.
        num_particles: the number of particles, and of joint posterior draws in the result.
        seed: the same seed gives the same result.
        subsample: in a large study, correct the Gaussian approximation from a sample of each risk
            set, grown until its error is negligible. False visits every row.
        devices: the JAX devices that share the rows. By default a large study uses this process's
            own. Under `jax.distributed`, give `jax.devices()` and make one call in every process.
            The samplers "twisted" and "pslib" use JAX's default device.
        progress: whether long work shows a progress bar; by default, on a terminal.

    Returns:
        A `Fit`. Print it for a summary; its methods give tables, predictions, checks and figures.

    Raises:
        DataError: for a mistake in the table or in an argument.

    Warns:
        InferenceWarning: when the result should not be trusted as it stands.

    Examples:
        >>> fit = ps.fit(table, "time", "event", formula="arm + age")
        >>> fit.names, fit.paths.shape
        (('Intercept', 'arm', 'age'), (2000, 17, 3))
    """
    options = {name: value for name, value in locals().items() if name in FIELDS}
    table, model = split_options("fit", **options)
    model = checked(model)
    return fit_study(load_study(data, table, exact=model.method == "pslib"), model, progress)


def fit_study(study: Study, model: ModelOptions, progress: bool | None = None) -> Fit:
    """`fit` for rows that are already read and encoded."""
    settings = checked(model)
    with kept() as raised:
        problem = pose_model(study, settings)
    return fit_problem(problem, settings, progress, raised)


def fit_problem(
    problem: PosedProblem, settings: ModelOptions, progress: bool | None, raised: Iterable[str] = ()
) -> Fit:
    """`fit` for a model that is already posed. `raised` is as for `judged`."""
    check_size(settings, problem.num_intervals, problem.joint_width)
    of_groups = sum(term.num_group_unknowns(problem.num_intervals) for term in problem.terms)
    check_group_size(settings.num_particles, of_groups, problem.num_intervals * problem.joint_width)
    with jax.enable_x64(True), stage_bar(progress) as tick:
        prior = choose_prior(problem, settings, tick)
        sampled = sample(problem, prior, settings, tick)
    remedy = "Raise num_particles"
    if sampled.method == "pslib":
        remedy = "Use method='auto', or raise num_particles"
    with blas_threads(0):
        record = assemble(problem, prior, settings, sampled, remedy)
    return judged(record, raised)


def judged(record: FitRecord, raised: Iterable[str] = ()) -> Fit:
    """The record as a `Fit`, checked against its data, with a warning for each finding.

    `raised` are the warnings that posing the model gave. They stay with those about the table.
    """
    diagnostics = replace(
        record.diagnostics,
        warnings=(*record.diagnostics.warnings, *misfit_findings(record)),
        data_warnings=tuple(dict.fromkeys((*record._study.schema.warnings, *raised))),
    )
    changed: dict[str, Any] = {"diagnostics": diagnostics}
    result = Fit(**vars(record) | changed)
    for message in result.diagnostics.warnings:
        warn(message, InferenceWarning)
    return result
