"""How far the clusters can carry a sandwich: a correction where they are few, and the warnings."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from pslib_jax._errors import DataError
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.study.study import Study

FEW_CLUSTERS = 15  # of equal weight
_FEW_WITH_EVENTS = 10  # the clusters with no event add little to a sandwich
# An effect is doubted if under 4 clusters hold one of its values, though 20 or more subjects do.
_FEW_FOR_A_VALUE, _MANY_SUBJECTS = 4, 20
_UPPER_END = 0.975  # the correction is exact for a 95% interval
_LEAST_FREEDOM = 2.0  # on fewer degrees of freedom, Student's interval grows without bound


def check_clusters(study: Study) -> None:
    """Refuse clusters from which no sandwich can be made."""
    if not study.schema.robust:
        return
    schema = study.schema
    if len(study.clusters) < 2 and schema.cluster_col is not None:
        raise DataError(
            f"Every row has the same {show(schema.cluster_col)}, and robust intervals come from "
            "the differences between clusters. Leave cluster_col out, or name the column of the "
            "clusters."
        )
    if len(study.groups):
        cluster_of = np.zeros(len(study.groups), int)
        cluster_of[study.group] = study.cluster
        if len(parted := np.unique(study.group[cluster_of[study.group] != study.cluster])):
            raise DataError(
                f"Clusters must be independent, but those who share the frailty "
                f"{show(schema.frailty)} = {listing(study.groups[parted])} lie in several clusters "
                f"of {show(schema.cluster_col)}. Give cluster_col={show(schema.frailty)}, or leave "
                "out one of the two."
            )


def effective_clusters(study: Study) -> float:
    """As many clusters of equal weight would say as much. A subject counts once."""
    rows_each = np.bincount(study.subject)[study.subject]
    sizes = np.bincount(study.cluster, study.weights / rows_each)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def widening(study: Study) -> float:
    """The factor on the clusters' noise that allows for its variance being estimated.

    With C effective clusters it gives Student's interval on C - 1 degrees of freedom, around the
    usual variance, whose divisor is C - 1.
    """
    freedom = max(effective_clusters(study) - 1, _LEAST_FREEDOM)
    return float(np.sqrt(1 + 1 / freedom) * stdtrit(freedom, _UPPER_END) / ndtri(_UPPER_END))


def cluster_findings(study: Study) -> Iterator[str]:
    """A warning's text where too few clusters carry the sandwich, or one of the effects."""
    schema, effective = study.schema, effective_clusters(study)
    column = schema.cluster_col or schema.frailty or schema.id_col
    found = counted(len(study.clusters), "row" if column is None else "cluster")
    found += "" if column is None else f" of {show(column)}"
    if round(effective, 6) < FEW_CLUSTERS:
        if effective < len(study.clusters) - 1:
            found += f", so unequal in weight that they count as {effective:.0f}"
        yield (
            f"The robust intervals rest on only {found}. They were widened for that, but are "
            f"rough. {_remedy(study)}"
        )
    elif (with_events := len(np.unique(study.cluster[study.event]))) < _FEW_WITH_EVENTS:
        yield (
            f"The events lie in only {with_events} of the {found}. Robust intervals rest on those, "
            "so they may be far too narrow or too wide. Only more events help."
        )
    elif schema.cluster_col is not None and (names := _held_by_few(study)):
        yield (
            f"Fewer than {_FEW_FOR_A_VALUE} of the {found} hold one of the two values of "
            f"{listing(names)}. Such an effect cannot be told from what else sets those clusters "
            f"apart, so its interval may be far too narrow. Merge rare levels, or drop the term. "
            f"{_remedy(study)}"
        )


def _remedy(study: Study) -> str:
    schema = study.schema
    column = schema.cluster_col or schema.frailty
    if column is None:
        return (
            "If a few weights are extreme, truncate them. If the rows are independent and any "
            "weights are counts, give robust=False (--no-robust)."
        )
    if column in schema.strata_cols:
        return "The strata already allow for these clusters, so cluster_col can be left out."
    if np.ptp(study.weights):  # a frailty would leave these as the clusters
        return (
            f"For effects that differ within a cluster, give strata={show(column)} (--strata) in "
            f"place of {'cluster_col' if schema.cluster_col else 'frailty'}. For others, only more "
            "clusters help."
        )
    if column == schema.frailty:
        return "The frailty already allows for these clusters: leave out cluster_col and robust."
    return (
        f"In place of cluster_col, frailty={show(column)} (--frailty) models how the clusters "
        "differ, and gives hazard ratios within a cluster."
    )


def _held_by_few(study: Study) -> list[str]:
    """The columns of two values, one of which many subjects hold, but few clusters."""
    names = []
    for name, column in zip(study.schema.names[1:], study.design.T[1:], strict=True):
        is_first = column == column[0]
        if is_first.all() or np.ptp(column[~is_first]) > 0:
            continue
        for holds in (is_first, ~is_first):
            clusters, subjects = (
                np.count_nonzero(np.bincount(it[holds])) for it in (study.cluster, study.subject)
            )
            if clusters < _FEW_FOR_A_VALUE and subjects >= _MANY_SUBJECTS:
                names.append(name)
    return list(dict.fromkeys(names))
