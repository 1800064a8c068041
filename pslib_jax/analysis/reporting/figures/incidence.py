"""The cumulative incidence of competing causes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_DRAWS,
    Canvas,
    time_grid,
)
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.study.new_rows import read_covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_cumulative_incidence(
    risks: Any,
    X: Any = None,
    times: Any = None,
    cause: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    frailty: Any = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot the incidences of all causes stacked, or that of one `cause` with bands.

    The room above a stack is the chance of being free of every cause.

    Args:
        X: the covariates of a few subjects, with a row for each. Default: the average over the
            fitted subjects, as `standardize` gives it.
        times: the times at which to evaluate the curves. Default: a fine grid over the intervals.
        cause: draw this cause alone, with a curve for each row of `X` or each value in `at`. A
            stack has room for only one of those.
        at: without `X`, values to give to every subject, as in `{"arm": [0, 1]}`.
        level: the probability inside the pointwise credible band.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: the matplotlib axes to draw on. Default: a new figure.
        at_risk: whether to write the numbers at risk under the axis. Default: only in a new figure.
        frailty: with `X`, how to treat a frailty: by default it is averaged over, "fitted" uses
            that of each row's group, and a number fixes it.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`. Numbered causes are "cause 1" and so on.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = risks.plot_cumulative_incidence(cause="ill", at={"arm": [0, 1]})
    """
    if (at if X is not None else frailty) is not None:
        raise DataError("Give X, with frailty if you like, or else at, but not both.")
    fit = next(iter(risks.fits.values()))
    say, schema = Wording(fit, labels, time_unit), fit._study.schema
    grid = time_grid(fit, times, risks._edges, AVERAGED_POINTS if X is None else 200)
    canvas = Canvas(fit, say, grid, time_scale, ax, at_risk)
    if X is None:
        curves = partial(risks.standardize, None, at, grid, num_draws=MAX_DRAWS)
    else:
        curves = partial(risks.predict_cumulative_incidence, X, grid, frailty=frailty)
    if cause is not None:
        name = incidence_name(say, cause)
        one = partial(curves, cause=cause, level=level)
        return canvas.settings(at, one, name) if X is None else canvas.profiles(X, one, name)
    if len(read_settings(schema, at) if X is None else read_covariates(schema, X)[1]) != 1:
        raise DataError("A stack shows one profile, or one value of at. For several, name a cause.")
    layers = [curves(cause=each).to_numpy()[:, 0] for each in risks.fits]
    canvas.ax = ax = canvas.axes.one_axes(ax)
    areas = ax.stackplot(grid, layers, alpha=0.8, edgecolor="white", linewidth=0.5)
    names = [cause_name(say, each) for each in risks.fits]
    canvas.axes.legend(ax, list(areas), names, loc="upper left", reverse=True)
    ax.set_ylim(0, 1)
    return canvas.finish("cumulative incidence")


def incidence_name(say: Wording, cause: Any) -> str:
    return f"{say('cumulative incidence')}: {cause_name(say, cause)}"


def cause_name(say: Wording, cause: Any) -> str:
    """A number is not looked up alone, since a covariate may have it as a level."""
    if isinstance(cause, tuple):  # a transition
        return " \N{RIGHTWARDS ARROW} ".join(state_name(say, state) for state in cause)
    return say(cause if isinstance(cause, str) else f"cause {cause}")


def state_name(say: Wording, state: Any) -> str:
    return say(state if isinstance(state, str) else f"state {state}")
