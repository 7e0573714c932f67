"""The bias that both learners leave, against the formula for an omitted variable."""

import numpy as np
import pandas as pd
import pytest
import torch

import lightning_structdl as sd
from lightning_structdl.estimation.structural import leftover
from lightning_structdl.numerics.pairs import bumps, fit_by_others

pytestmark = pytest.mark.filterwarnings("ignore::lightning_structdl.InferenceWarning")


@pytest.mark.parametrize("size", [1, 4])
def test_a_row_is_fitted_by_the_hat_matrix_without_its_own_cluster(size):
    points, pulls, sizes = torch.as_tensor(np.random.default_rng(0).uniform(0.5, 3, (3, 40)))
    basis, clusters = bumps(points[:, None], torch.tensor([[0.0], [1.5], [3.0]]).double()), torch.arange(40) // size
    torch.testing.assert_close(basis[1], (-((points - 1.5) ** 2) / 1.2).exp())
    hat = basis.T @ torch.linalg.inv((basis * sizes) @ basis.T) @ basis
    coefficients, fitted = fit_by_others(basis, pulls, sizes, clusters if size > 1 else None)
    torch.testing.assert_close(coefficients @ basis, hat @ pulls, rtol=1e-3, atol=0)
    torch.testing.assert_close(fitted, (hat * (clusters[:, None] != clusters)) @ pulls, rtol=1e-3, atol=0)


@pytest.fixture(scope="module")
def frame():
    x, other, dose, noise = np.random.default_rng(0).normal(size=(4, 3000))
    bend = (x**2 - 1) / 4
    return pd.DataFrame({"y": x + 2 * bend + dose + noise / 2, "t": bend + dose, "x": x, "other": other, "bend": bend})


def fit(frame, cluster=None, **options):
    model = sd.Linear(learner="linear", **options)
    data = sd.CrossFitDataModule(frame, "y", "t", ["x", "other"], folds=3, cluster=cluster)
    return sd.fit(model, data, sd.AverageParameter("t"))


@pytest.mark.parametrize(("fitted_rows", "cluster"), [(3000, None), (1500, None), (1500, "pair")])
def test_a_bend_that_straight_lines_miss_is_taken_off(frame, fitted_rows, cluster, monkeypatch):
    monkeypatch.setattr(leftover, "MAX_ROWS", fitted_rows + 1)
    result = fit(frame.assign(pair=frame.index // 2), cluster, restrictions={"t": {"constant": True}})
    (found, error), share = result.tidy().iloc[0][["estimate", "std_error"]], frame.bend.var() / frame.t.var()
    # Least squares is biased by the bend's share of the treatment. Its slope hides that share of the bend in turn.
    shift = result.diagnostics["leftover"]["largest_shift"] * error
    assert shift == pytest.approx(share * (1 - share), rel=0.15) and shift > 5 * error
    assert found == pytest.approx(1 + share**2, abs=2 * error)
    assert found == pytest.approx(result.scores.iloc[:, 0].mean()) and "the learners left" in result.summary()


def test_a_known_assignment_leaves_nothing(frame):
    randomised = frame.assign(t=frame.t - frame.bend)
    assert "leftover" not in fit(randomised, lambda_estimator=sd.RandomizedLambda()).diagnostics
