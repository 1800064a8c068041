"""Tables of what a fit learned beside its coefficients: the variances, and the groups' effects."""

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.bands import (
    BAND_NAMES,
    check_probability,
    credible_interval,
    summarise,
)
from pslib_jax.analysis.prediction.queries import fitted_groups
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.random_effects import RandomEffects
from pslib_jax.data.columns.labels import exact_index


def hyperparameters(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the unknown scales and variances of the model.

    They are each changing coefficient's *drift*, which is the standard deviation of its change from
    the first interval to the last; each smooth's roughness; the standard deviations of strata and
    random effects; and the frailty's variance.

    A value that was plugged in has an interval of no width, and a prior that was given has no row.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A data frame indexed by name, with the columns `median`, `lower` and `upper`.

    Examples:
        >>> list(fit.hyperparameters().index)
        ['Intercept drift', 'arm drift', 'age drift']
    """
    check_probability(level, "level")
    rows = [summarise(draws, level, median=True) for draws in fit._hyperparameters.values()]
    index = pd.Index(list(fit._hyperparameters), name="name")
    return pd.DataFrame(np.reshape(rows, (-1, 3)), index, ["median", "lower", "upper"])


def frailties(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each group's frailty: the factor on its hazards, whose mean over groups is 1.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A data frame indexed by group, with the posterior mean as `estimate`, and `lower` and
        `upper`.

    Examples:
        >>> centres = table.assign(centre=table.index // 40)
        >>> shared = ps.fit(centres, "time", "event", formula="arm + age", frailty="centre")
        >>> shared.frailties().head(2).round(2)
                estimate  lower  upper
        centre
        0           0.99   0.77   1.24
        1           0.97   0.71   1.20
    """
    check_probability(level, "level")
    units = fitted_groups(fit, approximate_groups=True)

    def tabulate(block: np.ndarray) -> np.ndarray:
        law = units.frailty(block)
        draws = np.random.default_rng(block[0]).standard_gamma(law.shape) / law.rate
        return np.column_stack([law.mean.mean(axis=1), *credible_interval(draws, level)])

    return pd.DataFrame(units.each(tabulate, "frailties"), units.labels, list(BAND_NAMES))


def random_effects(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each group's random effects, on the scale of the log hazard.

    An intercept is the log of a group's hazard ratio against a typical group. A slope is what the
    group adds to the covariate's coefficient. `hyperparameters` has their standard deviations.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A frame indexed by `term` and `group`, with the posterior mean as `estimate`, `lower` and
        `upper`. A group of several columns is labelled as in "north:3".

    Raises:
        DataError: if the formula has no `random(...)` term.

    Examples:
        >>> centres = table.assign(centre=table.index // 40)
        >>> mixed = ps.fit(centres, "time", "event", formula="arm + age + random(centre)")
        >>> mixed.random_effects().loc["random(centre)"].head(2).round(2)
               estimate  lower  upper
        group
        0         -0.01  -0.26   0.23
        1         -0.03  -0.30   0.20
    """
    check_probability(level, "level")
    study, tables = fit._study, {}
    random = study.schema.random
    if not random.effects:
        other = " For its frailty, use frailties()." * (study.schema.frailty is not None)
        raise DataError(f"This fit has no random effects. Add random(g) to the formula.{other}")
    for effect, draws in zip(random.effects, RandomEffects.of(study).group_draws(fit), strict=True):
        fitted = np.unique(study.members[:, effect.grouping])
        labels = exact_index(random.groupings[effect.grouping].labels).astype(object)[fitted]
        tables[effect.name] = pd.DataFrame(summarise(draws.T[fitted], level), labels, BAND_NAMES)
    return pd.concat(tables, names=["term", "group"])
