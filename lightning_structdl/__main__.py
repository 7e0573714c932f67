"""`python -m lightning_structdl` is the `structdl` command."""

import sys

from lightning_structdl.cli import main

if __name__ == "__main__":
    sys.exit(main())
