"""`python -m mwptd_jax` is the `mwptd` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
