"""`python -m lightning_structdl` is the `structdl` command."""

import os
import sys

from lightning_structdl.cli import main

if __name__ == "__main__":
    if sys.path[0] == os.getcwd():  # Code is loaded only from directories that the user names.
        del sys.path[0]
    sys.exit(main())
