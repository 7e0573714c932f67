"""The stages of a large table, tried on small ones: rows in chunks, and a part of them where that is enough."""

import numpy as np
import pandas as pd
import pytest
import torch

import lightning_structdl as sd
from lightning_structdl.data import folds
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.networks.towers import Towers
from lightning_structdl.simulation.catalogue import DESIGNS

ROWS = 4000


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    x, dose, noise = random.normal(size=(3, ROWS))
    t = x / 2 + dose
    return pd.DataFrame({"y": x + t + noise, "t": t, "x": x, "won": 1 * (x + t > random.logistic(size=ROWS))})


def fit(table, kind=sd.Linear, outcome="y", target=None):
    return sd.fit(kind(sd.MLP(), sd.Training(steps=60)), sd.CrossFitDataModule(table, outcome, "t", "x"), target)


@pytest.mark.filterwarnings("ignore::lightning_structdl.TrainingWarning")
def test_chunks_change_only_rounding(table, monkeypatch):
    whole = fit(table, sd.Logit, "won")
    monkeypatch.setattr("lightning_structdl.estimation.fold.CHUNK", 320)
    pd.testing.assert_frame_equal(whole.estimate(whole.targets()).scores, whole.scores, atol=1e-3)


@pytest.mark.filterwarnings("ignore::lightning_structdl.TrainingWarning")
def test_part_of_the_rows_serves_lambda_and_the_sensitivity(table, monkeypatch):
    whole, evaluated, evaluate = fit(table), [], Towers.evaluate
    monkeypatch.setattr("lightning_structdl.estimation.fold.CHUNK", 1000)
    monkeypatch.setattr("lightning_structdl.estimation.structural.stages.DERIVATIVE_ROWS", 2000)
    monkeypatch.setattr("lightning_structdl.estimation.structural.shared_error.MAX_ROWS", 100)
    for name, value in {"ENOUGH_ROWS": 1000, "ENOUGH_RARE": 100}.items():
        monkeypatch.setattr(folds, name, value)
    monkeypatch.setattr(Towers, "evaluate", lambda *args: evaluated.append(len(args[2])) or evaluate(*args))
    part = fit(table)
    # Each fold has θ̂ and Λ̂ on 800 held-out rows, and θ̂ on about 1,000 others.
    assert sum(evaluated) == pytest.approx(5 * 2600, rel=0.05)
    (ours, theirs), error = (each.tidy().iloc[0] for each in (part, whole)), ROWS**-0.5
    assert ours.estimate == pytest.approx(theirs.estimate, abs=error / 2)
    assert ours.std_error == pytest.approx(error, rel=0.1)
    ours, theirs = (next(iter(each.diagnostics["sensitivity"]["terms"].values())) for each in (part, whole))
    assert ours["scale"] == pytest.approx(1, abs=3 * ours["scale_error"])  # σ = 1, and so is the dose's spread.
    assert ours["scale_error"] == pytest.approx(2**0.5 * theirs["scale_error"], rel=0.15)


def test_a_rare_value_keeps_all_the_rows(table, monkeypatch):
    for name, value in {"ENOUGH_ROWS": 100, "ENOUGH_RARE": 100}.items():
        monkeypatch.setattr(folds, name, value)
    rare = table.assign(t=table.t.where(table.index < 90, 0))
    shares = [folds.enough_share(sd.CrossFitDataModule(each, "y", "t").sample, 3200) for each in (table, rare)]
    assert shares == [folds.ENOUGH_SHARE, 1]


def test_thinning_keeps_whole_units_in_every_cluster():
    rows = torch.arange(4000)
    kept = folds.Fold(0, 0, 0, None).thinned(folds.Part(rows, (rows // 2000).double()), 0.25, rows // 4)
    assert set((kept.rows // 4).bincount().tolist()) == {0, 4}
    assert kept.places.long().bincount().tolist() == pytest.approx([500, 500], rel=0.25)


def test_part_of_the_units_serves_all_but_theta_in_a_panel(monkeypatch):
    data, model = DESIGNS["panel_varying"].data(0, 4000, folds=3), sd.Linear(learner="series")
    whole, counts, learn = sd.fit(model, data).tidy().iloc[0], {}, TrainingSet.fit
    for name, value in {"ENOUGH_ROWS": 1300, "ENOUGH_RARE": 100}.items():
        monkeypatch.setattr(folds, name, value)

    def counting(trainset, objective):
        counts[objective.purpose] = len(trainset.parts[0].rows)
        return learn(trainset, objective)

    monkeypatch.setattr(TrainingSet, "fit", counting)
    part = sd.fit(model, data).tidy().iloc[0]
    assert counts["theta"] == pytest.approx(2667, rel=0.02)
    # Each of 667 units of four rows is kept by chance, so the count has a standard deviation of 52.
    assert counts["centres"] == counts["representer"] == pytest.approx(1300, abs=3 * 52)
    assert part.estimate == pytest.approx(whole.estimate, abs=whole.std_error / 2)
    assert part.std_error == pytest.approx(whole.std_error, rel=0.1)
