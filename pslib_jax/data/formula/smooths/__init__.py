"""`s(...)`: how it is written, its basis, its curves by group, and its saved form."""

from pslib_jax.data.formula.smooths.basis import Smooth

__all__ = ["Smooth"]
