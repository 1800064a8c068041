"""Where the dense sampler's passes over the rows run, in what tiles and in what precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pslib_jax.model import RiskSets, SurvivalData
from pslib_jax.model.cells import Cells

_WORTH_COMPILING = 2e9  # likelihood terms; the host does fewer before a device's code is ready
_DEVICE_TILE = 2**14


@dataclass(frozen=True)
class Placement:
    """The algebra and the random draws stay on the host, so devices change only the rounding."""

    devices: tuple[Any, ...]  # none for NumPy on the host
    accelerated: bool

    def tile_size(self, rows: int, width: int) -> int:
        """A CPU wants a tile in its cache, and an accelerator few sequential steps."""
        count = max(len(self.devices), 1)
        if not self.accelerated:
            return count * (128 if rows <= 2**10 or width > 48 else 256 if rows <= 2**16 else 1024)
        each = min(_DEVICE_TILE, 2**27 // width**2, -(-rows // count))
        return count * (1 << max(each - 1, 127).bit_length())

    def _spread(self, array: np.ndarray) -> Any:
        """Each device gets a part of every tile."""
        mesh = Mesh(np.array(self.devices), ("rows",))
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * (array.ndim - 1), "rows"))
        if self.accelerated and array.dtype == np.float64:
            array = array.astype(np.float32)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _sets(self, sets: RiskSets) -> RiskSets:
        return sets._replace(rows=jax.tree.map(self._spread, sets.rows))

    def data(self, data: SurvivalData) -> SurvivalData:
        if not self.devices:
            return data
        spans = data.spans and data.spans._replace(sets=self._sets(data.spans.sets))
        return data._replace(survived=self._sets(data.survived), spans=spans)

    def cells(self, cells: Cells | None) -> Any:
        if cells is None or not self.devices:
            return cells
        return cells._replace(design=self._spread(cells.design), rates=self._spread(cells.rates))


def choose_placement(devices: Sequence[Any] | None, work: float) -> Placement:
    """By default, a large fit goes to this process's devices unless they are a single CPU."""
    if devices is None and work > _WORTH_COMPILING:
        alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
        devices = [] if alone else jax.local_devices()
    return Placement(tuple(devices or ()), bool(devices) and jax.default_backend() != "cpu")
