"""A new version, argument or default is planted, and what formats 1 and 2 stored must still work."""

import inspect
import json
import shutil
from dataclasses import field, make_dataclass
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pytorch_lightning import Callback, Trainer

import lightning_structdl as sd
from lightning_structdl.data import preparation
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.data.layout import Layout
from lightning_structdl.estimation import fingerprint
from lightning_structdl.results import storage
from lightning_structdl.results.format1 import settings
from lightning_structdl.simulation import study

COVARIATES = ["age", "income", "score", "region", "member"]
CANDIDATES = ["wide", "series", "network", "trees", "linear"]
COMMAND = [
    *("fit", "--model", "Linear", "--model.folds_per_pass", "1", "--data.table", "people.csv"),
    *("--data.outcome", "spend", "--data.treatment", "price", "--data.covariates", str(COVARIATES)),
    *("--data.folds", "fold", "--output"),
]


def job(model=None, table="people.csv", targets=None, **roles):
    """By default, the fit of the release's stores."""
    data = sd.CrossFitDataModule(table, "spend", "price", COVARIATES, **{"folds": "fold", **roles})
    return model or sd.Linear(), data, targets or [sd.MarginalEffect()]


def trainer(*callbacks):
    return Trainer(callbacks=list(callbacks), logger=False, enable_checkpointing=False, enable_progress_bar=False)


class Checkpoint(Callback):
    def on_train_end(self, trainer, module):
        trainer.save_checkpoint("new.ckpt")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The release's files, and beside them a store, a checkpoint, a run and a journal of today."""
    directory = shutil.copytree(Path(__file__).parent / "91fe31f", tmp_path_factory.mktemp("stored") / "all")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        sd.fit(*job(), resume="stores/new", callbacks=[Checkpoint()]).save("runs/new")
        sd.calibrate(sd.load("runs/new"), draws=1, journal="stores/new.jsonl")
    return directory


@pytest.fixture(autouse=True)
def workspace(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "all"))
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)


def add_argument(patch, kind, name):
    original = kind.__init__

    @wraps(original)
    def init(self, *args, **kwargs):
        setattr(self, f"_{name}", kwargs.pop(name, None))
        original(self, *args, **kwargs)

    signature = inspect.signature(original)
    extra = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | None)
    init.__signature__ = signature.replace(parameters=[*signature.parameters.values(), extra])
    patch.setattr(kind, "__init__", init)


def new_version(patch):
    patch.setattr(fingerprint, "VERSION", "9.0.0")


def new_arguments(patch):
    for kind in (sd.StructuralModel, sd.MLP, sd.MarginalEffect, Dataset):
        add_argument(patch, kind, "planted")
    wider = make_dataclass("Layout", [("planted", int, field(default=1))], bases=(Layout,), frozen=True)
    for module in (preparation, storage):
        patch.setattr(module, "Layout", wider)


def new_defaults(patch):
    patch.setattr(sd.MLP.__init__, "__defaults__", (8, 1, "Tanh", 0.0, None))
    patch.setattr(sd.Training.__init__, "__defaults__", (20, None, None, 3.0, 0.1, "Adam", None))


def test_stored_work_survives_all_three(monkeypatch, structdl, capsys):
    runs = {name: sd.load(f"runs/{name}") for name in ("sklearn_lambda", "new")}
    old = json.loads(Path("expected/stores.json").read_text())["tables"]["parameters"]["columns"]["price"]
    first = pd.read_csv("people.csv")["fold"] < 2
    for plant in (new_version, new_defaults, new_arguments):
        plant(monkeypatch)
    monkeypatch.setattr(study, "_run", None)  # No draw may run again.
    for file in Path("stores/new").glob("fold_[23].*"):
        file.unlink()
    shutil.copytree("stores/new", "stores/new_command.partial")
    cases = [
        (np.array(old), "stores/half", "stores/half.ckpt", "stores/command"),
        (runs["new"].parameters["price"], "stores/new", "new.ckpt", "stores/new_command"),
    ]
    for slopes, store, checkpoint, output in cases:
        sd.fit(*job(), resume=store)
        resumed = sd.fit(*job(), resume=store)  # The store now holds folds of two releases.
        model, data, targets = job()
        trainer(sd.InfluenceScores(targets)).fit(model, datamodule=data, ckpt_path=checkpoint)
        status, _, err = structdl(*COMMAND, output, "--targets", "MarginalEffect" if "new" in output else "null")
        assert status == 0 and "Resuming: 2 of 4" in err, err
        for result in (resumed, model.result, sd.load(output)):
            np.testing.assert_array_equal(result.parameters["price"][first], slopes[first])
            assert np.isfinite(result.predict("new_people.csv")).all(axis=None)
    for (name, before), journal in zip(runs.items(), ("calibration", "new"), strict=True):
        sd.load(f"runs/{name}").save(f"again/{name}")
        result = sd.load(f"again/{name}")
        if name == "new":
            assert list(result.model().learner.candidates) == CANDIDATES
        else:
            assert (result.model().network.width, result.model().schedule.penalty) == (32, 30)
        np.testing.assert_allclose(result.estimate(result.targets()).parameters, before.parameters, atol=1e-5)
        assert len(sd.calibrate(result, draws=1, journal=f"stores/{journal}.jsonl"))
        with pytest.raises(SystemExit):
            structdl("fit", "-c", f"runs/{name}/config.yaml", "--print_config")
        model = yaml.safe_load(capsys.readouterr().out)["model"]
        if name == "new":
            assert model["init_args"]["learner"]["init_args"]["candidates"] == CANDIDATES
        else:
            assert model["init_args"]["network"]["init_args"]["width"] == 32
            assert model["init_args"]["training"]["init_args"]["penalty"] == 30


@pytest.mark.parametrize("store", ["stores/finished", "stores/new"])
def test_changes_are_still_refused(store, monkeypatch):
    new_arguments(monkeypatch)
    frame = pd.read_csv("people.csv")
    changes = [
        ("data", {"table": frame.assign(age=frame["age"].mask(frame.index == 7, 99))}),
        ("data", {"weights": "weight"}),
        ("data", {"planted": "shop"}),
        ("model", {"model": sd.Linear(sd.MLP(8))}),
        ("model", {"model": sd.Linear(sd.MLP(planted="yes"))}),
        ("model", {"model": sd.Linear(planted="yes")}),
        ("model", {"model": sd.Gaussian()}),
        ("targets", {"targets": [sd.MarginalEffect(planted="yes")]}),
        ("targets", {"targets": [sd.MarginalEffect(), sd.MarginalEffect()]}),
        ("folds", {"folds": 4}),
        ("folds", {"splitting": sd.ThreeWay()}),
    ]
    for part, change in changes:
        with pytest.raises(sd.InputError, match=f"and the {part} changed"):
            sd.fit(*job(**change), resume=store)
    spelled_out = sd.Linear(learner=sd.Stack()) if "new" in store else sd.Linear(sd.MLP(), sd.Training())
    sd.fit(*job(spelled_out, frame), resume=store)


def test_the_frozen_table_has_the_releases_arguments():
    table, names = settings._arguments(), json.loads(Path("surface.json").read_text())["names"]
    for name in table.keys() - {"Layout"}:
        (then,) = {
            tuple(each["keywords"]) for path, each in names.items() if path.replace(":", ".").endswith(f".{name}")
        }
        assert list(table[name]) == list(then[: len(table[name])]), name


def test_a_config_of_a_later_format_is_refused(structdl):
    Path("later.yaml").write_text("# lightning-structdl format_version: 99\nmodel: Linear\n")
    status, _, err = structdl("fit", "--config", "later.yaml")
    assert status == 1 and "format version 99" in err
