"""Exact identities of the estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytorch_lightning import Callback

import lightning_structdl as sd
from lightning_structdl.numerics.derivatives import gradient, hessian, jacobian
from lightning_structdl.numerics.moments import ScoreMoments, median_of_repeats
from lightning_structdl.numerics.scores import eigen, influence_scores, invert, solved_scores, variance_shortfall
from lightning_structdl.simulation.catalogue import DESIGNS

BRIEF = sd.Training(steps=60)
FAMILIES = {
    sd.Linear: sm.families.Gaussian(),
    sd.Logit: sm.families.Binomial(),
    sd.Fractional: sm.families.Binomial(),
    sd.Poisson: sm.families.Poisson(),
}


def glm_table(model, rows=600):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, rows))
    mean = FAMILIES[model].link.inverse(0.2 + 0.5 * a - 0.3 * b)
    y = {
        sd.Linear: lambda: mean + (1 + np.abs(a)) * random.normal(size=rows),
        sd.Logit: lambda: random.binomial(1, mean),
        sd.Fractional: lambda: random.binomial(5, mean) / 5,
        sd.Poisson: lambda: random.poisson(mean * random.gamma(2, 0.5, rows)),
    }[model]()
    return pd.DataFrame({"y": y, "a": a, "b": b, "w": random.gamma(2, 3, rows), "g": random.integers(0, 40, rows)})


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "g"}, {"weights": "w", "cluster": "g"}], ids=str)
@pytest.mark.parametrize("model", FAMILIES)
def test_without_covariates_it_is_the_robust_glm(model, design):
    frame = glm_table(model)
    targets = [sd.AverageParameter(name) for name in ("intercept", "a", "b")]
    result = sd.fit(model(), sd.CrossFitDataModule(frame, "y", ["a", "b"], [], **design), targets)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": frame.g}} if "cluster" in design else {"cov_type": "HC0"}
    weights = frame.w if "weights" in design else None
    reference = sm.GLM(frame.y, sm.add_constant(frame[["a", "b"]]), FAMILIES[model], var_weights=weights)
    reference = reference.fit(tol=1e-12, **errors)
    np.testing.assert_allclose(result.tidy().estimate, reference.params, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, reference.cov_params(), rtol=1e-5, atol=1e-10)


def test_marginal_effect_matches_statsmodels_margins_at_a_point():
    frame = glm_table(sd.Logit)
    table = sd.fit(sd.Logit(), sd.CrossFitDataModule(frame, "y", "a"), sd.MarginalEffect(at=0.7)).tidy()
    margins = (
        sm.Logit(frame.y, sm.add_constant(frame.a)).fit(disp=0, cov_type="HC0").get_margeff("mean", atexog={1: 0.7})
    )
    np.testing.assert_allclose(
        table[["estimate", "std_error"]].iloc[0], [*margins.margeff, *margins.margeff_se], rtol=1e-5
    )


def test_with_a_binary_treatment_the_score_is_aipw():
    data = DESIGNS["binary"].data(0, 800)
    result = sd.fit(sd.Linear(training=BRIEF, lambda_estimator=sd.PropensityLambda(trim=0)), data, sd.Contrast())
    y, t = data.table.y, data.table.t
    control, effect = result.parameters["intercept"], result.parameters["t"]
    propensity = result.overlap["lambda[intercept, t]"]
    assert propensity.std() > 0.05
    aipw = effect + t * (y - control - effect) / propensity - (1 - t) * (y - control) / (1 - propensity)
    np.testing.assert_allclose(result.scores.iloc[:, 0], aipw, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(
        result.tidy()[["estimate", "std_error"]].iloc[0], [aipw.mean(), aipw.std(ddof=0) / 800**0.5]
    )


@pytest.mark.parametrize("model", FAMILIES)
def test_the_mean_score_is_flat_in_theta_at_the_truth(model):
    """At one x, on a grid of treatments with y at its mean, the expectations are exact."""
    model = model()
    model.bind(sd.CrossFitDataModule(glm_table(sd.Logit), "y", "a").sample.layout)
    t, truth = torch.linspace(-1, 2, 31, dtype=torch.float64)[:, None], torch.tensor([0.3, -0.8], dtype=torch.float64)
    y, target = model.mean(t, truth), sd.MarginalEffect()

    def means(theta):
        theta = theta.expand(len(t), -1)
        values, h_theta = jacobian(lambda at: target.columns(model, t, at, None), theta)
        matrix = hessian(lambda at: model.loss(y, t, at), theta).mean(0)
        representer = torch.linalg.solve(matrix, h_theta.mean(0)).expand(len(t), -1, -1)
        scores = influence_scores(values, representer, gradient(lambda at: model.loss(y, t, at), theta))
        return torch.stack([scores.mean(), values.mean()])

    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    score, plugin = torch.stack([(means(truth + step) - means(truth - step)) / 2e-5 for step in steps]).T
    assert score.abs().max() < 1e-8
    assert plugin.abs().max() > 0.1


@pytest.mark.parametrize("name", ["linear", "logit", "binary", "endogenous"])
def test_a_row_does_not_reach_its_own_fold(name):
    design = DESIGNS[name]
    frame = design.draw(0, 300).assign(fold=np.arange(300) % 3)
    changed = frame.copy()
    changed.loc[0, "y"] = 1 - frame.y[0] if name == "logit" else 1e4
    roles = {"covariates": ["x0", "x1"], "instruments": list(frame.filter(like="z")), "folds": "fold"}
    before, after = (
        sd.fit(design.model(training=sd.Training(steps=20)), sd.CrossFitDataModule(each, "y", "t", **roles))
        for each in (frame, changed)
    )
    own = frame.fold == 0
    pd.testing.assert_frame_equal(before.parameters[own], after.parameters[own], check_exact=True)
    if name != "endogenous":  # There, one step along r is solved on all rows.
        moved = (after.scores - before.scores)[own][1:].to_numpy()
        # A curved model's scores all share one allowance for squared errors, which is estimated from all rows.
        np.testing.assert_allclose(moved, moved[0, 0] * (name == "logit"), rtol=0, atol=1e-9)
    assert not np.allclose(before.parameters[~own], after.parameters[~own])


def test_units_and_offsets_do_not_change_the_answer():
    frame = DESIGNS["linear"].draw(0, 600)
    other = frame.assign(y=1e6 * frame.y + 1e11, t=frame.t / 1000 + 2000, x0=1e9 * frame.x0 + 1e12)
    plain, rescaled = (
        sd.fit(sd.Linear(training=BRIEF), sd.CrossFitDataModule(each, "y", "t", ["x0", "x1"])).tidy().iloc[0]
        for each in (frame, other)
    )
    assert abs(rescaled.estimate / 1e9 - plain.estimate) < 0.01 * plain.std_error
    assert rescaled.std_error / 1e9 == pytest.approx(plain.std_error, rel=0.01)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(cuts=st.lists(st.integers(1, 19), max_size=4, unique=True), offset=st.sampled_from([0, 1e9]))
def test_moments_merge_to_the_cluster_sandwich(cuts, offset):
    random = np.random.default_rng(len(cuts))
    scores, weights, clusters = random.normal(size=(60, 2)), random.random(60), np.arange(60) // 3
    merged = ScoreMoments()
    for rows in np.split(np.arange(60), 3 * np.sort(cuts).astype(int)):
        part = ScoreMoments()
        part.update(*(torch.from_numpy(each[rows]) for each in (scores + offset, weights, clusters)))
        merged.merge_state(part)
    mean = np.average(scores, axis=0, weights=weights)
    totals = (weights[:, None] * (scores - mean)).reshape(20, 3, 2).sum(1) / weights.sum()
    with pytest.warns(UserWarning, match="before the ``update``"):
        found, covariance = merged.mean_and_covariance()
    np.testing.assert_allclose(found - offset, mean, atol=1e-6)
    np.testing.assert_allclose(covariance, totals.T @ totals, atol=1e-6)


def test_median_of_repeats():
    estimate, variance = median_of_repeats(
        torch.tensor([[1.0], [2.0], [5.0]]), torch.tensor([[[1.0]], [[3.0]], [[1.0]]])
    )
    assert (float(estimate), float(variance)) == pytest.approx((2.0, np.median([1 + 1, 3 + 0, 1 + 9])))


def test_repeats_agree_with_themselves():
    class Means(Callback):
        def on_fit_end(self, trainer, model):
            scores = [record.scores for record in model.records.values()]
            self.found = [float(torch.cat(scores[at : at + 2]).mean()) for at in (0, 2, 4)]

    data = DESIGNS["linear"].data(0, 300, folds=2, repeats=3)
    row = sd.fit(sd.Linear(training=BRIEF), data, callbacks=[means := Means()]).tidy(0.9).iloc[0]
    assert len(set(means.found)) == 3
    assert row.estimate == pytest.approx(np.median(means.found))
    assert row.ci_high - row.estimate == pytest.approx(1.644854 * row.std_error)
    assert row.p_value == pytest.approx(
        2 * float(torch.special.ndtr(torch.tensor(-row.estimate / row.std_error))), abs=1e-12
    )


def test_trimming_and_ridge_act_on_eigenvalues_and_are_counted():
    matrices = torch.diag_embed(torch.tensor([[1.0, 0.5], [1.0, 0.5], [1.0, 0.01]], dtype=torch.float64))
    trimmed = invert(matrices, torch.ones(3, 2, 1, dtype=torch.float64), ridge=0.0, trim=0.1)
    np.testing.assert_allclose(trimmed.values[:, 1, 0], [2, 2, 20])
    assert trimmed.regularised.tolist() == [False, False, True]
    ridged = invert(matrices, torch.ones(3, 2, 1, dtype=torch.float64), ridge=0.5, trim=0.0)
    np.testing.assert_allclose(ridged.values[:, 1, 0], [1, 1, 1 / 0.51])


def test_the_shortfall_is_the_missing_information_times_the_noise():
    corrections, realised = torch.tensor([[2.0], [2.0], [2.0], [2.0]]), torch.ones(4, 1)
    information = torch.tensor([[torch.nan], [torch.nan], [torch.nan], [9.0]])
    assert float(variance_shortfall(corrections, information, realised, torch.ones(4))) == pytest.approx(4 * 8 / 16)
    assert float(variance_shortfall(corrections, information / 100, realised, torch.ones(4))) == 0


def test_solved_scores_are_the_iv_estimator_whatever_the_start_and_the_scale_of_r():
    random = np.random.default_rng(0)
    z, v = random.normal(size=(2, 500))
    t = z + v
    y, weight, start = 2 * t + v, 0.4 * z, 1.3
    columns = (np.full(500, start), start + weight * (y - start * t), np.full(500, 0.4), 0.4 * weight * t)
    scores = solved_scores(*(torch.from_numpy(each)[:, None] for each in columns), torch.ones(500, dtype=torch.float64))
    estimate = z @ y / (z @ t)
    np.testing.assert_allclose(scores[:, 0], estimate + z * (y - estimate * t) / np.mean(z * t))


def test_simultaneous_intervals_of_independent_estimates_are_sidak():
    from scipy import stats

    from lightning_structdl.numerics.bootstrap import simultaneous_critical_value

    independent = torch.diag(torch.tensor([1.0, 4.0, 9.0, 0.1], dtype=torch.float64))
    assert simultaneous_critical_value(independent, 0.9, 0) == pytest.approx(
        stats.norm.isf((1 - 0.9**0.25) / 2), abs=0.02
    )
    assert simultaneous_critical_value(torch.ones(3, 3, dtype=torch.float64), 0.95, 0) == pytest.approx(1.96, abs=0.02)


def test_the_closed_form_for_two_parameters_is_an_eigendecomposition():
    roots = torch.randn(50, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrices = torch.cat([roots + roots.mT, torch.eye(2)[None], torch.zeros(1, 2, 2), torch.ones(1, 2, 2)])
    values, vectors = eigen(matrices)
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices))
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mT, matrices)
