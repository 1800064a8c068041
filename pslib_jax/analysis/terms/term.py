"""What a kind of term gives to the sampler, to the record, to predictions and to the report.

To add a kind, subclass `Term` in a file of its own, override what applies, and list it in
`kinds.py`. Its draws go in the record's `_term_draws`, under names of its own. They are then
thinned, pooled and saved with the rest, and `draw_shapes` checks them on reading.

Shapes: n rows, J intervals, K draws, and `width` for the term's own columns of the path.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.inference.dense.smoother import AnyDensePosterior
from pslib_jax.model import block
from pslib_jax.model.indexed_prior import Patterns

Drifts = Literal["given", "integrated", "plugged in"]
"""Where the variances of the effects' steps come from."""


class ByKind(NamedTuple):
    """A term's share of `Columns` or of `Coefficients`. See model/predictor.py for the shapes."""

    changing: np.ndarray | None = None
    constant: np.ndarray | None = None
    indexed: np.ndarray | None = None


class Blocks(NamedTuple):
    """C blocks of the prior that share their profiles in time. Each has a scale of its own.

    Block c adds `scale_c * profiles @ noise @ directions[c]` to the path, where the noise (r, m)
    is standard normal. A block that is `by_group` has no directions: it gives each of the term's
    indexed coefficients noise of its own, which sums to zero (see model/indexed_prior.py).
    The scales of blocks that are `is_known` are their `units`, and have no prior.
    """

    names: list[str]  # of the C scales
    units: np.ndarray  # (C,), the scale of each one's prior
    profiles: np.ndarray  # (J, r)
    directions: np.ndarray  # (C, m, columns)
    by_group: bool = False
    is_known: bool = False
    patterns: Patterns | None = None  # of random effects that are by group

    @property
    def size(self) -> int:
        """The number of joint unknowns."""
        return self.profiles.shape[1] * math.prod(self.directions.shape[:2])

    def basis(self) -> np.ndarray:
        return np.asarray(block(self.profiles, self.units[:, None, None] * self.directions))


class GroupEffects(NamedTuple):
    """Independent effects u_g ~ N(0, sd^2), constant in time. A row adds weight * u[its group]."""

    name: str  # of the sd, among the hyperparameters
    label: str  # as messages name the effects
    unit: float  # the scale of the sd's prior, in the units of u
    count: int  # type: ignore[assignment]  # of groups; one with no rows has the prior
    groups: np.ndarray  # (n,) positions; negative for a new row whose group was not fitted
    weights: np.ndarray | None  # (n,), or None for ones


class Exported(NamedTuple):
    """Draws for ArviZ."""

    name: str
    draws: np.ndarray
    dims: list[str]  # of the axes after the draws'
    coords: dict[str, list[str]]


class Words(Protocol):
    """The user's labels for what the report names."""

    def __call__(self, text: str) -> str: ...

    def term(self, name: str) -> str: ...

    def expression(self, text: str) -> str: ...


@dataclass(frozen=True, eq=False)
class Term:
    """All that a study has of one kind. Each method's default is to add nothing."""

    study: Study
    varying: np.ndarray  # which of the effects may change, in the user's order

    noun: ClassVar[str]  # as messages name it
    likelihood_names: ClassVar[tuple[str, ...]] = ()  # of its `likelihood_parameters`

    # The model

    @property
    def is_present(self) -> bool:
        raise NotImplementedError

    @property
    def is_plain(self) -> bool:
        """Whether the paper's model can hold it, so that a filter can fit it."""
        return False

    def check(self) -> None:
        """Refuse a study in which the term makes no sense."""

    @property
    def labels(self) -> list[str]:
        """A name for each of its columns of the sampler's path."""
        return []

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def is_by_group(self) -> bool:
        """Whether its columns are so many that the sampler holds them apart from the path."""
        return False

    def columns(self, rows: Covariates) -> ByKind:
        """Its covariates. Indexed ones count from 0 among the term's own coefficients."""
        return ByKind()

    def group_effects(self, rows: Covariates) -> list[GroupEffects]:
        """Its effects by group, which bring their own prior. They need no columns or blocks."""
        return []

    def likelihood_columns(self) -> dict[str, np.ndarray]:
        """Other values (n,) of the study's rows, by the keywords of `survival_data`."""
        return {}

    def row_keys(self) -> list[np.ndarray]:
        """Values (n,) that settle `columns` for the study's rows. Equal rows are merged."""
        return [row for part in self.columns(self.study) if part is not None for row in part]

    # The prior

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterable[Blocks]:
        """Its prior. `walk` (J, J - 1) has the profiles of a walk of drift 1."""
        return ()

    def num_unknowns(self, num_intervals: int) -> int:
        """Counted without building a block, so that a refusal is quick."""
        return 0

    def num_group_unknowns(self, num_intervals: int) -> int:
        """Those of its blocks that are by group, which `num_unknowns` leaves out."""
        return 0

    # The draws

    def to_record(self, paths: np.ndarray) -> dict[str, np.ndarray]:
        """Draws by name, from its columns (K, J, width) of the sampler's paths.

        A name that is no field of `FitRecord` goes in its `_term_draws`.
        """
        return {}

    def group_draws_to_record(self, draws: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The same from draws (K, count) for each of its `group_effects`."""
        return {}

    def group_draws(self, fit: FitRecord) -> list[np.ndarray]:
        """Those draws, back from the record."""
        return []

    def draw_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each of its `_term_draws`."""
        return {}

    def groups_to_record(self, draws: np.ndarray, profiles: np.ndarray) -> dict[str, np.ndarray]:
        """The same if it `is_by_group`, from draws (K, R, width) and their profiles (J, R)."""
        return {}

    def added_to_groups(self, paths: np.ndarray, profiles: np.ndarray) -> np.ndarray | None:
        """What its columns (K, J, width) of the paths add to the draws that are held by group."""
        return None

    def likelihood_parameters(self, posterior: AnyDensePosterior) -> dict[str, np.ndarray]:
        """Draws (K,) of its unknowns outside the path and the prior, by name."""
        return {}

    def coefficients(self, fit: FitRecord) -> ByKind:
        """Its draws in the record, to go with `columns`."""
        return ByKind()

    def prediction_arguments(self, fit: FitRecord, rows: Covariates) -> dict[str, np.ndarray]:
        """Its keywords of `model.survival_function`, beside the design and the paths."""
        return {}

    def exported(self, fit: FitRecord) -> Iterable[Exported]:
        return ()

    # The description

    def facts(self, estimate: Callable[[str], str]) -> Iterable[tuple[str, str]]:
        """Names and texts for printing. `estimate` words a hyperparameter and its interval."""
        return ()

    def describe_model(self, fits: Sequence[FitRecord], say: Words) -> Iterable[str]:
        """Sentences of a methods section, for one fit or for those of competing causes."""
        return ()

    def describe_scales(self, fit: FitRecord, drifts: Drifts) -> Iterable[str]:
        """A phrase for each kind of scale among its `blocks`."""
        return ()

    def describe_prior(self, fit: FitRecord) -> Iterable[str]:
        """Sentences on its prior, apart from those scales."""
        return ()

    def describe_summaries(self, fit: FitRecord) -> Iterable[str]:
        """Sentences on how to read the results."""
        return ()


def joined(items: Iterable[object]) -> str:
    """'a, b and c'."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last
