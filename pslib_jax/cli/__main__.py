"""`python -m pslib_jax.cli` is the same as `pslib`."""

import sys

from pslib_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
