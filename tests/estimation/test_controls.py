"""The classical last step of partially linear IV and of panels: its controls, and what fitting them costs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch

import lightning_structdl as sd
from lightning_structdl.estimation.endogeneity.linear import partial_out
from lightning_structdl.estimation.panels.stages import PanelPass
from lightning_structdl.numerics.double_selection import select_terms
from lightning_structdl.simulation.catalogue import DESIGNS
from lightning_structdl.simulation.design import logistic, table

pytestmark = pytest.mark.filterwarnings("ignore::lightning_structdl.StructDLWarning")
CONSTANT = {"t": sd.Restriction(constant=True)}
UNTRAINED = {"learner": sd.MLP(8, 1), "training": sd.Training(steps=1)}


def partialled(x, columns, predictions):
    frame = table(x, columns.T[2:], y=columns[:, 0], t=columns[:, 1])
    sample = sd.CrossFitDataModule(frame, "y", "t", list(frame.filter(like="x")), instruments="z0").sample
    linear = partial_out(sample, torch.tensor(columns), torch.tensor(predictions), 1)
    return torch.column_stack([linear.y, linear.t, linear.instruments]).numpy()


def test_differences_between_folds_are_not_fitted():
    """Beside the covariates, out-of-fold regressions span each fold's own noise: a fifth of the variance here."""
    random = np.random.default_rng(1000)
    x, fold = random.normal(size=(20, 500)), np.arange(500) % 5
    columns, design, predictions = (
        x[0, :, None] + random.normal(size=(500, 3)),
        sm.add_constant(x.T),
        np.zeros((500, 3)),
    )
    for own in (fold == k for k in range(5)):
        predictions[own] = design[own] @ np.linalg.lstsq(design[~own], columns[~own])[0]
    assert partialled(x, columns, predictions) == pytest.approx(sm.OLS(columns, design).fit().resid, abs=1e-9)


@pytest.mark.parametrize("shape", [lambda x: np.sin(np.pi * x[0]), lambda x: 2 * x[0] * x[1]], ids=["curve", "product"])
def test_what_noisy_predictions_miss_no_longer_confounds(shape):
    random = np.random.default_rng(1000)
    x, noise = random.uniform(-1, 1, (3, 1000)), random.normal(size=(1000, 3))
    mean = shape(x)[:, None]
    y, _, z = (partialled(x, mean + noise, mean + random.normal(size=(1000, 3)) / 2) - noise).T
    assert abs(y @ z) / 1000**0.5 < 0.3  # In standard errors. Rescaling the predictions alone leaves 2.


def test_no_term_is_chosen_for_an_outlier_or_for_a_cluster():
    random, clusters = torch.Generator().manual_seed(0), torch.arange(1000) // 50
    x, noise = torch.randn(2, 1000, 4, generator=random, dtype=torch.float64)

    def count(x, y, clusters=None):
        return select_terms(x, y[:, None], lambda v: v - v.mean(0), torch.ones_like(y), clusters, 40).shape[1]

    assert count(x, noise[:, 0].index_fill(0, x[:, 0].argmax(), 1e3)) == 0
    assert count(x[clusters], noise[clusters, 0], clusters) == 0 < count(x[clusters], noise[clusters, 0])


def test_a_logit_panel_is_corrected_for_its_controls_as_by_cox_and_snell():
    """With two periods, the conditional logit is a plain logit of the changes in the units whose outcome changes."""
    random, (unit, period) = np.random.default_rng(1000), np.divmod(np.arange(1600), 2)
    x, t = random.normal(size=(20, 1600)), random.normal(size=1600)
    frame = table(x, y=random.binomial(1, logistic(t + x[0])), t=t, unit=unit, period=period)
    changes = frame.groupby("unit").diff().query("y.abs() == 1")
    peer = sm.Logit(changes.y > 0, changes.drop(columns=["y", "period"])).fit(disp=0)
    design, chance, inverse = peer.model.exog, peer.predict(), peer.cov_params().to_numpy()
    leverage = chance * (1 - chance) * (design @ inverse * design).sum(1)
    bias = (inverse @ design.T @ (leverage * (chance - 0.5)))[0]
    data = sd.CrossFitDataModule(frame, "y", "t", list(frame.filter(like="x")), unit="unit", folds=2)
    found = sd.fit(sd.Logit(restrictions=CONSTANT, **UNTRAINED), data).tidy().estimate[0]
    assert bias > 0.5 * peer.bse["t"]
    assert found == pytest.approx(peer.params["t"] - bias, abs=0.15 * bias)


def test_a_panel_is_freed_of_an_interaction_that_the_learner_missed():
    frame = DESIGNS["panel_interaction"].draw(1000)
    frame = frame.assign(y=frame.y - 0.4 * (np.tanh(frame.x0) + np.tanh(frame.x2)) * frame.t)
    known = frame.assign(curve=np.tanh(frame.x0) * frame.x1)
    model, roles = (
        sd.Linear(restrictions=CONSTANT, **UNTRAINED),
        {"unit": "unit", "time": "period"},
    )
    found = sd.fit(model, sd.CrossFitDataModule(frame, "y", "t", ["x0", "x1"], folds=2, **roles)).tidy().iloc[0]
    oracle = sd.fit(sd.Linear(), sd.CrossFitDataModule(known, "y", ["t", "curve"], [], **roles)).tidy().iloc[0]
    assert found.estimate == pytest.approx(oracle.estimate, abs=oracle.std_error / 2)
    assert found.std_error == pytest.approx(oracle.std_error, rel=0.05)


def test_a_panels_variance_doubles_if_the_folds_fit_their_own_rows_exactly(monkeypatch):
    """The held-out residuals are then all the learner's error, which the folds share."""
    (x, t, y), score = np.random.default_rng(1000).normal(size=(3, 200)), PanelPass.score
    frame = pd.DataFrame({"y": y, "t": t, "x": x, "unit": np.arange(200) // 4})
    data = sd.CrossFitDataModule(frame, "y", "t", "x", unit="unit", folds=2)
    plain = sd.fit(sd.Linear(restrictions=CONSTANT, **UNTRAINED), data)
    monkeypatch.setattr(PanelPass, "score", lambda *given: replace(score(*given), training_variance=0.0))
    shared = sd.fit(sd.Linear(restrictions=CONSTANT, **UNTRAINED), data)
    assert "shared_error" not in plain.diagnostics and shared.diagnostics["shared_error"]["share"] == 1
    assert shared.tidy().std_error[0] == pytest.approx(2**0.5 * plain.tidy().std_error[0])
