"""What the fits of competing causes and those of any transitions have in common."""

import io
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.reporting import printing
from pslib_jax.analysis.reporting.page.report import report
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.storage.archive import Arrays, read_contents, write_archive
from pslib_jax.analysis.storage.packing import Source
from pslib_jax.analysis.storage.saving import read_record
from pslib_jax.data import limits
from pslib_jax.data.layouts import Damage, require
from pslib_jax.data.messages import show


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """Several fits of one table, each of one kind of event."""

    fits: dict[Any, Fit]
    _KEY_NAMES: ClassVar[tuple[str, ...]]  # of the parts of a key of `fits`

    def __repr__(self) -> str:
        return "\n\n".join(f"{printing.cause_title(it)}\n{fit!r}" for it, fit in self.fits.items())

    def _repr_html_(self) -> str:
        return printing.causes_as_html(self.fits)

    report = report

    def hazard_ratios(
        self, level: float = 0.95, periods: Any = None, *, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Tabulate the hazard ratios of every cause or transition, in one frame.

        Args:
            level: the probability inside the credible intervals.
            periods: times that cut follow-up into periods, for a ratio in each: `[1, 5]` gives up
                to 1, 1 to 5, and after 5. Default: one ratio for all of follow-up.
            at: the values at which to give the ratios of terms in an interaction, as in
                `{"age": [50, 70]}` for `arm * age`. A column applies to the fits that use it.

        Returns:
            Each fit's `Fit.hazard_ratios`, one below the other. The index starts with `cause`, or
            for transitions with `origin` and `destination`.

        Examples:
            >>> risks.hazard_ratios().round(2)
                        hazard_ratio  lower  upper  probability_varying
            cause term
            dead  arm           0.54   0.39   0.74                 0.38
                  age           1.03   1.01   1.05                 0.33
            ill   arm           0.76   0.54   1.06                 0.39
                  age           1.04   1.02   1.06                 0.40
            >>> list(states.hazard_ratios().index.names)
            ['origin', 'destination', 'term']
        """
        used = {name for fit in self.fits.values() for name in fit._study.schema.variables}
        tables = {}
        for key, fit in self.fits.items():
            own, elsewhere = at, used - set(fit._study.schema.variables)
            if elsewhere and isinstance(at, Mapping):
                own = {name: values for name, values in at.items() if name not in elsewhere}
            tables[key] = fit.hazard_ratios(level, periods, at=own)
        levels = list(dict.fromkeys(name for it in tables.values() for name in it.index.names))
        for key, table in tables.items():
            if list(table.index.names) != levels:  # its formula has no use for a column of `at`
                index = table.index.to_frame(index=False).reindex(columns=levels)
                tables[key] = table.set_axis(pd.MultiIndex.from_frame(index))
        return pd.concat(tables, names=list(self._KEY_NAMES))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one file, which `load` reads.

        The file includes the encoded rows that were fitted, so guard it as you would the data.

        Args:
            path: the file to write. By custom its name ends in `.pslib`.

        Examples:
            >>> risks.save("risks.pslib")
            >>> list(ps.load("risks.pslib").fits)
            ['dead', 'ill']
        """
        members: dict[str, np.ndarray] = {}
        with tempfile.TemporaryDirectory() as folder:
            for place, fit in enumerate(self.fits.values()):
                fit.save(Path(folder, "fit"))
                members[f"cause_{place}"] = np.fromfile(Path(folder, "fit"), np.uint8)
        write_archive(Path(path).expanduser(), self._header(members), members)

    def _header(self, members: dict[str, np.ndarray]) -> dict[str, Any]:
        """The fields of the saved file. Any arrays that they need are added to `members`."""
        raise NotImplementedError

    @property
    def _edges(self) -> np.ndarray:
        return joint_edges(self.fits.values())


def read_fits(keys: Sequence[Any], field: str, arrays: Arrays, name: str) -> dict[Any, Fit]:
    """The fits that `save` wrote, whose `keys` the header's `field` gave. Each is a saved file."""
    require(f"cause_{len(keys)}" not in arrays, field, f"names fewer {field} than were saved")
    fits = {}
    for place, key in enumerate(keys):
        file = io.BytesIO(arrays[f"cause_{place}"].tobytes())
        title = f"{name} ({field.removesuffix('s')} {show(key)})"
        source = Source(file, title, limits.MAX_FILE_BYTES // len(keys))
        fits[key] = Fit(**vars(read_record(read_contents(source), source.name)))
    codings = {(fit._study.schema.formula, fit.names) for fit in fits.values()}
    if len(codings) > len(dict(codings)) or len({len(fit.paths) for fit in fits.values()}) > 1:
        raise Damage(f"the fits of its {field} differ in their names or in their number of draws")
    return fits
