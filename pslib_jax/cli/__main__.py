"""`python -m pslib_jax.cli` is the same as `pslib`."""

from pslib_jax.cli.process import run

if __name__ == "__main__":
    run()
