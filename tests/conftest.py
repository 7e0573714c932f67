import os
import tempfile
from pathlib import Path

import pytest
import torch

from lightning_structdl.cli import main

_SCRATCH = tempfile.TemporaryDirectory()
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update({f"WANDB_{kind}": _SCRATCH.name for kind in ("DIR", "CACHE_DIR", "DATA_DIR", "CONFIG_DIR")})
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def public_data():
    """The directory of the papers' data sets, which are not part of the repository."""
    if not os.environ.get("STRUCTDL_DATA"):
        pytest.skip("set STRUCTDL_DATA to the directory of the public data sets (see docs/data.md)")
    return Path(os.environ["STRUCTDL_DATA"]).resolve()


@pytest.fixture
def structdl(capsys):
    """Run the command in this process, and return its status, standard output and standard error."""

    def run(*args):
        status = main([str(arg) for arg in args])
        return status, *capsys.readouterr()

    return run
