"""`prepare`: from a table to the arguments of the pure functions, and from their result back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._options import SAMPLER_OPTIONS, ModelOptions, split_options
from pslib_jax.analysis.fitting import judged
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.assembly import assemble
from pslib_jax.analysis.sampling.prior_blocks import ModelPrior
from pslib_jax.analysis.sampling.priors import correlation_eigenvalues
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import stage_bar
from pslib_jax.analysis.sampling.run import Sampled, choose_prior, compiled_tile_size, pose_model
from pslib_jax.analysis.sampling.settings import check_algebra_size, checked
from pslib_jax.analysis.terms.term import joined
from pslib_jax.data.messages import counted, listing
from pslib_jax.data.study.loading import load_study
from pslib_jax.inference import Posterior, Replications
from pslib_jax.inference.dense.smoother import AnyDensePosterior, StratifiedPosterior
from pslib_jax.model import BlockPrior, Prior, SurvivalData
from pslib_jax.model.indexed_prior import GroupedPrior

_REMEDIES = {
    "dense": "Run dense_smoother with max_passes=300 or more, or raise num_particles",
    "twisted": "Follow with rejuvenate(..., max_passes=600), or raise num_particles",
    "pslib": "Use dense_smoother or twisted_smoother, or raise num_particles",
}
# What float32 can hold: a log rate or an offset, and an eigenvalue of the prior's correlations.
_LARGEST_LOG, _LEAST_EIGENVALUE = 35.0, 1e-5
_SINGULAR = 1e-14  # a smaller eigenvalue is a 0 that the user meant


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A model and its table as the arguments of the pure functions. `prepare` makes it.

    The arrays are in the sampler's coordinates: the covariates are centred, scaled and ordered as
    in `columns`. `to_fit` returns a posterior to the scale of the data.

    Attributes:
        data: a `SurvivalData` of JAX arrays. Under any `BlockPrior`, the coefficients of its static
            effects and smooths keep their first value.
        prior: a `Prior` where it is a random walk with known steps, as under `Discount`,
            `RandomWalk` or a first-order `Learned(integrate=False)` with no smooth or strata.
            Otherwise a `BlockPrior`, or with many strata or random effects a compact form of one,
            which only `dense_smoother` and `replicate` take.
        edges: (intervals + 1,) the ends of the intervals.
        names: the coefficient names of the fit, as in `Fit.names`.
        columns: a name for each column of the sampler's paths: the changing effects, the static
            ones, the smooths' bases, the random effects and the strata, but for those that are in a
            compact prior.
    """

    data: SurvivalData
    prior: Prior | BlockPrior | GroupedPrior
    edges: np.ndarray
    names: tuple[str, ...]
    columns: tuple[str, ...]
    _posed: PosedProblem = field(kw_only=True)
    _prior: ModelPrior = field(kw_only=True)
    _settings: ModelOptions = field(kw_only=True)

    def __repr__(self) -> str:
        posed, study = self._posed, self._posed.study
        others = [term.noun for term in posed.terms[1:]]
        scales = self._prior.scale_names
        unknown = f"the unknown scales {listing(scales)}" if scales else "every variance known"
        lines = {
            "formula": study.schema.formula + (f", with {joined(others)}" if others else ""),
            "data": f"{counted(len(study), 'row')} and {counted(int(study.event.sum()), 'event')}"
            f", in {self.data.survived.widths.dtype}",
            "intervals": f"{posed.num_intervals}, from {self.edges[0]:.4g} to {self.edges[-1]:.4g}",
            "columns": f"{posed.joint_width}: {listing(self.columns)}",
            "prior": f"a {type(self.prior).__name__}, with {unknown}",
        }
        return "\n".join(["Problem", *(f"  {name:<11}{text}" for name, text in lines.items())])

    def to_fit(self, posterior: Posterior | AnyDensePosterior) -> Fit:
        """An ordinary `Fit`, with its checks, from one run of a sampler on `data` and `prior`.

        Args:
            posterior: the result of `dense_smoother`, `twisted_smoother` or `pslib_smoother`.

        Returns:
            A `Fit`, on the scale of the table.

        Raises:
            TypeError: for anything but a `Posterior` or a `DensePosterior` with known values.
            DataError: for a batch of runs, another problem's posterior, or a run that broke down.

        Warns:
            InferenceWarning: as `fit` does, and where the weights need moves.

        Examples:
            >>> import jax
            >>> problem = ps.prepare(table, "time", "event", formula="arm + age")
            >>> key = jax.random.key(0)
            >>> posterior = ps.inference.dense_smoother(key, problem.data, problem.prior)
            >>> problem.to_fit(posterior).names
            ('Intercept', 'arm', 'age')
        """
        posterior = _on_host(posterior)
        self._check_belongs(posterior)
        method = "dense"
        if not isinstance(posterior, AnyDensePosterior):
            method = "pslib" if "forward" in posterior.diagnostics.ess else "twisted"
        settings = replace(self._settings, num_particles=len(posterior.paths))
        sampled = Sampled(method, posterior)
        record = assemble(self._posed, self._prior, settings, sampled, _REMEDIES[method])
        return judged(replace(record, _settings=record._settings | {"seed": None}))  # it had a key

    def _check_belongs(self, posterior: Posterior | AnyDensePosterior) -> None:
        """Refuse what cannot be one run on this problem."""
        shape, paths = (self._posed.num_intervals, self._posed.joint_width), posterior.paths
        if paths.ndim > 3:
            raise DataError(
                f"to_fit takes one run, but these paths have the shape {paths.shape}: a batch. "
                "Pick run i with jax.tree.map(lambda leaf: leaf[i], posterior)."
            )
        if paths.shape[1:] != shape or posterior.mean.shape != shape:
            raise DataError(
                f"This posterior is of another problem: its paths have the shape {paths.shape}, "
                f"and this problem's have (draws, {shape[0]}, {shape[1]})."
            )
        if len(paths) < 2:
            raise DataError(f"A fit needs at least 2 paths, and this posterior has {len(paths)}.")
        if not isinstance(posterior, AnyDensePosterior):
            if self._posed.obstacles_to_filters or not self._prior.is_walk:
                raise DataError(
                    "This posterior is of another problem: it comes from a filter, and only "
                    "dense_smoother can fit this problem's data and prior."
                )
            return
        scales_shape = len(paths), len(self._prior.scale_names)
        if posterior.scales.shape != scales_shape:
            raise DataError(
                f"This posterior is of another problem: its scales have the shape "
                f"{posterior.scales.shape}, and this problem's prior needs {scales_shape}."
            )
        of_groups, groups_shape = self._prior.group_blocks(), None
        if of_groups is not None:
            num_groups = self._posed.width - self._posed.joint_width
            if of_groups.patterns is not None:
                num_groups = len(of_groups.patterns.counts)
            groups_shape = len(paths), of_groups.profiles.shape[1], num_groups
        if (
            posterior.strata.shape if isinstance(posterior, StratifiedPosterior) else None
        ) != groups_shape:
            raise DataError("This posterior is of another problem: their groups or strata differ.")
        if (posterior.frailty_variance is None) != (self.data.groups is None):
            raise DataError("This posterior is of another problem: only one of them has a frailty.")
        scales_held = posterior.scales.size and (posterior.scales == posterior.scales[0]).all()
        if scales_held and posterior.diagnostics.ess["filter"].min() > 2:
            raise DataError(
                "This run held the scales fixed, but the problem integrates over them. To plug "
                "them in, give prepare evolution=Learned(integrate=False), and the sampler no "
                "option."
            )


def _on_host(posterior: object) -> Posterior | AnyDensePosterior:
    """A sampler's result as NumPy arrays in float64."""
    if not isinstance(posterior, Posterior | AnyDensePosterior):
        hint = " For one of those runs, call the sampler with its key."
        raise TypeError(
            "to_fit needs the Posterior or DensePosterior that a sampler returns, not a "
            f"{type(posterior).__name__}.{hint if isinstance(posterior, Replications) else ''}"
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(posterior)):
        raise TypeError("to_fit makes tables, so call it outside jit, vmap and grad.")
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float64 if leaf.dtype.kind == "f" else None), posterior
    )


def prepare(data: Any, duration_col: str, event_col: str | None = None, **options: Any) -> Problem:
    """Turn a table into the `data` and `prior` that the functions of `pslib_jax.inference` take.

    The model is the one that `fit` would fit, and the arrays have JAX's current precision. Only
    `dense_smoother` takes interval-censored events, so for the other samplers give `resolution=0`
    if the times are rounded.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        **options: those of `fit` that describe the table and the model, from `formula` to `static`.

    Returns:
        A `Problem`, with the arrays as `data` and `prior`. Its `to_fit` turns a sampler's result
        into a `Fit`.

    Raises:
        TypeError: for an option of the sampler, such as `num_particles`.
        DataError: for a mistake in the table or in an argument.

    Examples:
        >>> problem = ps.prepare(table, "time", "event", formula="arm + age")
        >>> problem.columns, problem.data.num_intervals
        (('Intercept', 'age', 'arm'), 17)
    """
    if misplaced := [name for name in options if name in SAMPLER_OPTIONS]:
        raise TypeError(
            f"prepare() only describes a model and runs no sampler, so it takes no "
            f"{joined(misplaced)}. Choose those where you sample, as in "
            "inference.dense_smoother(key, problem.data, problem.prior, num_particles)."
        )
    table, settings = split_options(
        "prepare", duration_col=duration_col, event_col=event_col, **options
    )
    settings = checked(settings)
    posed = pose_model(load_study(data, table), settings)
    with jax.enable_x64(True), stage_bar(None) as tick:
        prior = choose_prior(posed, settings, tick)
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        _check_float32(posed, prior)

    if not prior.is_walk:  # the pure functions fit all the unknowns jointly
        check_algebra_size(posed, prior.num_unknowns(posed))

    # Rising exit time is the order in which the paper's linear Bayes recursion works well.
    by_time = np.lexsort((~posed.columns["event"], posed.columns["time"]))
    survival = posed.dense_data(compiled_tile_size(posed), by_time)
    arrays: Prior | BlockPrior | GroupedPrior
    if (of_groups := prior.group_blocks()) is not None:
        arrays = GroupedPrior(prior.as_blocks(posed), of_groups)
    else:
        arrays = prior.as_walk(posed.num_intervals) if prior.is_walk else prior.as_blocks(posed)
    in_paths = (term for term in posed.terms if not term.is_by_group)
    edges = np.array(posed.edges)
    edges.flags.writeable = False
    return Problem(
        data=jax.device_put(survival),
        prior=jax.device_put(arrays),
        edges=edges,
        names=posed.study.schema.names,
        columns=tuple(label for term in in_paths for label in term.labels),
        _posed=posed,
        _prior=replace(prior, chain_gaussian=None),
        _settings=settings,
    )


def _check_float32(posed: PosedProblem, prior: ModelPrior) -> None:
    """Refuse a problem that rounding to float32 would change."""
    remedy = 'or turn on float64 with jax.config.update("jax_enable_x64", True).'
    largest = max(abs(math.log(posed.crude_rate)), np.abs(posed.columns.get("offset", 0)).max())
    if largest > _LARGEST_LOG:
        raise DataError(
            f"The log of the event rate, or an offset, reaches {largest:.3g} in size, which is too "
            f"much for float32. Change the unit of time or centre the offset, {remedy}"
        )
    for cov in np.asarray(prior.effects.cov):
        if not np.isfinite(cov).all():
            continue  # the sampler reports that as a breakdown
        values = correlation_eigenvalues(cov)
        if ((values > _SINGULAR * len(cov)) & (values < _LEAST_EIGENVALUE)).any():
            raise DataError(
                "The prior ties some coefficients together more closely than float32 can hold. "
                "That happens when initial or RandomWalk is given for a covariate far from 0, such "
                f"as a year. Centre that column, {remedy}"
            )
