"""The `pslib` command. Its modules import NumPy, pandas and JAX only once they have work to do."""

from pslib_jax.cli.running import main

__all__ = ["main"]
