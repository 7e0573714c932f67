import gc
import inspect
import os
import tempfile
from functools import cache
from pathlib import Path

import pytest

import lightning_structdl as sd
from lightning_structdl.cli import main

# Nothing slow is imported up here, since the process that only hands out the tests reads this file too.
_SCRATCH = tempfile.TemporaryDirectory()
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update({f"WANDB_{kind}": _SCRATCH.name for kind in ("DIR", "CACHE_DIR", "DATA_DIR", "CONFIG_DIR")})


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make lasts for the whole run, so the garbage collector need never look through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def _one_thread_and_quick_trainers():
    """Every Trainer would read the metadata of every installed package, in search of callbacks."""
    import torch
    from lightning_fabric.utilities import registry

    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "entry_points", cache(registry.entry_points))
        yield


@pytest.fixture
def two_folds(monkeypatch):
    """For snippets and scripts that leave the number of folds to the default."""
    monkeypatch.setitem(inspect.unwrap(sd.CrossFitDataModule.__init__).__kwdefaults__, "folds", 2)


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
