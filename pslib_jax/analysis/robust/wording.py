"""What a user is told about robust intervals."""

from pslib_jax._errors import DataError
from pslib_jax.data.messages import counted, show
from pslib_jax.data.study.study import Study


def _units(study: Study) -> str:
    """The independent sets of rows, as in "128 clusters of 'id'"."""
    schema, count = study.schema, len(study.clusters)
    if (column := schema.cluster_col or schema.frailty) is not None:
        return f"{counted(count, 'cluster')} of {show(column)}"
    return counted(count, "row" if schema.id_col is None else "subject")


def robust_note(study: Study) -> str:
    """For `Diagnostics.notes`."""
    weights = study.schema.weights_col
    text = (
        f"The intervals are robust (sandwich) ones, which take the {_units(study)} as independent"
    )
    if weights is not None:
        text += f" and {show(weights)} as sampling weights, whose scale does not matter"
    text += ". So the draws are not a posterior, and there is no WAIC, LOO or evidence."
    if weights is not None and study.schema.cluster_col is None:
        text += " If the weights are counts, give robust=False."
    elif weights is not None:
        text += " Counts need no other treatment, if a row's copies all lie in its cluster."
    return text


def methods_sentences(study: Study) -> list[str]:
    """For a report's methods section; none unless the intervals are robust."""
    if not study.schema.robust:
        return []
    sentences = [
        "All intervals and bands are robust intervals, not credible ones: the draws were centred "
        f"on the posterior mean and given the sandwich covariance over {_units(study)}, with a "
        "correction for their number."
    ]
    if (weights := study.schema.weights_col) is not None:
        sentences.append(f"Rows were weighted by {show(weights)}, taken as sampling weights.")
    sentences.append(
        "Against the prior, the likelihood was scaled to the effective number of independent "
        "events."
    )
    return sentences


def require_posterior(study: Study, score: str) -> None:
    """Refuse a score that holds only for draws from a posterior."""
    if study.schema.robust:
        raise DataError(
            f"{score} needs a posterior, and the draws of a fit with robust intervals (for "
            "cluster_col or sampling weights) are not one. Rank models with cross_validate or "
            "select, or by log_predictive_density on a test set. If the rows are independent and "
            "any weights are counts, refit with robust=False and no cluster_col."
        )
