"""The columns that are not covariates."""

from dataclasses import dataclass

from pslib_jax.data.outcomes.events import EventCoding

ROLES = (
    *("duration_col", "event_col", "entry_col", "origin_col", "id_col", "weights_col"),
    *("lower_col", "expected_col", "cluster_col", "frailty"),
)


@dataclass(frozen=True)
class Roles:
    """The columns that are not covariates, and how to read them."""

    duration_col: str
    event_col: str | None
    entry_col: str | None
    origin_col: str | None
    id_col: str | None
    weights_col: str | None
    lower_col: str | None
    expected_col: str | None
    frailty: str | None
    cluster_col: str | None
    strata_cols: tuple[str, ...]
    group_cols: tuple[str, ...]  # those that name the groups of the formula's random effects
    time_unit: str | None
    coding: EventCoding | None
    missing: str
    robust: bool  # whether intervals are robust, and weights are sampling weights

    def label_columns(self) -> list[str]:
        """The columns that name subjects, groups and strata."""
        names = (self.id_col, self.frailty, self.cluster_col, *self.strata_cols, *self.group_cols)
        return [name for name in names if name is not None]

    def columns(self) -> dict[str, str]:
        """The column in each role that has one, other than the strata."""
        return {role: name for role in ROLES if (name := getattr(self, role)) is not None}
