"""A large job takes the cores that it may, and says how far it is."""

import re
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback

import lightning_structdl as sd
from lightning_structdl.lightning.callbacks import progress
from lightning_structdl.lightning.ranks import cores
from lightning_structdl.lightning.ranks.processes import can_fork

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["y", "t", "x"])
pytestmark = pytest.mark.filterwarnings("ignore::lightning_structdl.StructDLWarning")
forks = pytest.mark.skipif(not can_fork(), reason="ranks are started unasked only where they can be forked")


def model():
    return sd.Linear(sd.MLP(), sd.Training(steps=40))


def data():
    return sd.CrossFitDataModule(TABLE, "y", "t", "x")


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(cores, "LARGE_JOB", 1000)
    monkeypatch.setattr(cores, "cores", lambda: 4)


@forks
def test_a_large_job_starts_ranks_and_says_so(large, capsys):
    one = sd.fit(model(), data(), devices=1).tidy().iloc[0]
    assert "cores" not in capsys.readouterr().err
    several = sd.fit(model(), data()).tidy().iloc[0]
    assert "on 3 cores. For fewer, set devices or OMP_NUM_THREADS" in capsys.readouterr().err  # 4 would be no sooner.
    assert several.estimate == pytest.approx(one.estimate, abs=one.std_error / 100)


@pytest.mark.parametrize(("options", "during"), [({"learner": "linear"}, 1), ({"training": sd.Training(steps=1)}, 2)])
def test_the_built_in_learners_use_one_thread_on_a_small_table(options, during):
    class Threads(Callback):
        def on_train_start(self, trainer, module):
            self.count = torch.get_num_threads()

    torch.set_num_threads(2)
    try:
        sd.fit(sd.Linear(**options), data(), callbacks=[seen := Threads()], enable_progress_bar=False)
        assert (seen.count, torch.get_num_threads()) == (during, 2)
    finally:
        torch.set_num_threads(1)


@forks
def test_no_ranks_start_where_somebody_else_decides(large, monkeypatch):
    plan = model().prepare(data(), None, 0)
    assert cores.spare_ranks(plan, {"logger": False}) == 3
    for given in ({"devices": 1}, {"strategy": "auto"}, {"accelerator": "mps"}, {"callbacks": [Callback()]}):
        assert cores.spare_ranks(plan, given) == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(cores.spare_ranks, plan, {}).result() == 1
    for name, value in {
        "LARGE_JOB": 2000,
        "memory": lambda: 1000,
        "multiprocessing": SimpleNamespace(parent_process=object),
    }.items():
        with monkeypatch.context() as patch:
            patch.setattr(cores, name, value)
            assert cores.spare_ranks(plan, {}) == 1


def test_cores_are_no_more_than_threads_or_the_quota(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 4)
    for threads, expected in ((2, 2), (8, 4)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert cores.cores() == expected


def test_a_log_gets_every_stage_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=count().__next__))
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    monkeypatch.setattr("lightning_structdl.estimation.fold.CHUNK", 32)
    sd.fit(sd.Linear(sd.MLP(), sd.Training(steps=100), folds_per_pass=3), data())
    log = capsys.readouterr().err
    for stage in ("checking columns", "learning theta", "evaluating theta", "learning lambda", "checking the fit"):
        assert re.search(rf"{stage}, \d+%, 0:\d\d:\d\d left", log)
    assert re.search(r"3/5 folds, 60%, 0:\d\d:\d\d left; starting", log)
    sd.fit(model(), data(), enable_progress_bar=False)
    assert not capsys.readouterr().err
