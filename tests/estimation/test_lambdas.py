"""Each way to Λ against the true Λ(x), the options of training, and the diagnostics."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import lightning_structdl as sd
from lightning_structdl.simulation.catalogue import DESIGNS

BRIEF = sd.Training(steps=80)
QUICK = sd.Training(steps=20)


@pytest.fixture(scope="module")
def confounded():
    random = np.random.default_rng(0)
    a, b = random.uniform(-1, 1, (2, 2000))
    t = a + random.normal(size=2000)
    return pd.DataFrame({"y": 2 * a + (1 + b) * t + random.normal(size=2000), "t": t, "a": a, "b": b})


@pytest.mark.parametrize(
    "estimator",
    [
        sd.LearnedLambda(),
        sd.LearnedLambda(covariates=["a"]),
        sd.RegressedLambda(),
        sd.RegressedLambda([LinearRegression()]),
        sd.RegressedLambda([DummyRegressor(strategy="constant", constant=5.0), LinearRegression(), sd.MLP(8, 1)]),
    ],
    ids=["learned", "chosen", "network", "sklearn", "stacked"],
)
def test_lambda_is_recovered(confounded, estimator):
    data = sd.CrossFitDataModule(confounded, "y", "t", ["a", "b"], folds=3)
    result = sd.fit(sd.Linear(training=BRIEF, lambda_estimator=estimator), data)
    assert (result.overlap["lambda[intercept, t]"] - confounded.a).abs().mean() < 0.15
    assert (result.overlap["lambda[t, t]"] - 1 - confounded.a**2).abs().mean() < 0.35
    row = result.tidy().iloc[0]
    assert abs(row.estimate - 1) < 3 * row.std_error < 0.15


def test_the_learned_representer_is_the_treatment_residual(confounded):
    data = sd.CrossFitDataModule(confounded, "y", "t", ["a", "b"], folds=3)
    result = sd.fit(sd.Linear(training=BRIEF, lambda_estimator=sd.LearnedRepresenter()), data)
    residual = confounded.y - result.parameters["intercept"] - result.parameters["t"] * confounded.t
    weight = (result.scores.iloc[:, 0] - result.parameters["t"]) / residual
    assert (weight - (confounded.t - confounded.a)).abs().mean() < 0.15


def test_a_tight_bound_is_counted(confounded):
    data = sd.CrossFitDataModule(
        confounded.assign(t=confounded.t * np.exp(confounded.b)), "y", "t", ["a", "b"], folds=2
    )
    counts = [
        sd.fit(sd.Linear(training=BRIEF, lambda_estimator=sd.LearnedRepresenter(bound)), data).diagnostics["overlap"]
        for bound in (0.05, 100)
    ]
    assert counts[0]["rows_trimmed_or_bounded"] > 500
    assert counts[1]["rows_trimmed_or_bounded"] == 0


@pytest.mark.parametrize("declared", [True, False])
def test_randomized_lambda_is_the_integral_over_the_assignment(declared):
    random = np.random.default_rng(0)
    values, chances = np.array([1.0, 2.0, 4.0]), [0.5, 0.3, 0.2]
    x, t = random.normal(size=3000), random.choice(values, 3000, p=chances)
    frame = pd.DataFrame({"y": random.binomial(1, expit(1 + x - 0.5 * t)), "t": t, "x": x})
    estimator = sd.RandomizedLambda(list(values), chances) if declared else sd.RandomizedLambda()
    result = sd.fit(sd.Logit(training=QUICK, lambda_estimator=estimator), sd.CrossFitDataModule(frame, "y", "t", "x"))
    p = expit(result.parameters.to_numpy() @ np.stack([np.ones(3), values]))
    np.testing.assert_allclose(
        result.overlap["lambda[t, t]"], p * (1 - p) * values**2 @ chances, rtol=1e-8 if declared else 0.1
    )


def test_a_target_at_own_treatments_uses_the_conditional_mean_of_its_gradient():
    """For a Poisson marginal effect at own t the representer is (E[w·(1, t)(1, t)′])⁻¹·E[H_θ], whatever the row's t."""
    frame = (
        DESIGNS["binary"].draw(0, 600).assign(y=lambda f: np.random.default_rng(0).poisson(np.exp(f.t / 2 + f.x0 / 2)))
    )
    model = sd.Poisson(training=BRIEF, lambda_estimator=sd.RandomizedLambda([0, 1], [0.5, 0.5], trim=0))
    result = sd.fit(model, sd.CrossFitDataModule(frame, "y", "t", "x0"), sd.MarginalEffect())
    a, b = result.parameters.to_numpy().T
    mean = np.exp(a + b * frame.t)
    weight = np.where(frame.t == 1, b + 1 + np.exp(-b), b - 1 - np.exp(b))
    gaps = result.scores.iloc[:, 0] - b * mean - weight * (frame.y - mean)
    shift = result.diagnostics["curvature"]["largest_shift"] * result.tidy().std_error[0]
    np.testing.assert_allclose(gaps.abs(), shift, atol=1e-8)


def test_an_unrestricted_lambda_is_refused_under_a_restriction(confounded):
    model = sd.Linear(restrictions={"t": sd.Restriction(constant=True)}, lambda_estimator=sd.LearnedLambda())
    with pytest.raises(sd.InputError, match=r"not orthogonal.*LearnedRepresenter"):
        sd.fit(model, sd.CrossFitDataModule(confounded, "y", "t", "a"))


@pytest.mark.parametrize(("splitting", "shared"), [(sd.TwoWay(), True), (sd.ThreeWay(), False)])
def test_splitting_keeps_rows_and_clusters_apart(splitting, shared):
    class Inspect(Callback):
        def on_train_batch_start(self, trainer, model, *_):
            if (descent := model.run.descent).purpose != "theta":
                return
            work, clusters, rows = model.run.current, model.run.plan.sample.clusters, descent.data
            for at, fit in enumerate(work.fits):
                sides = (rows.train[at], rows.validation[at], work.assignment.trainset.parts[at].rows, fit.test)
                train, watched, for_lambda, test = (set(clusters[rows].tolist()) for rows in sides)
                assert not train & watched
                assert not (train | watched | for_lambda) & test
                assert bool(train & for_lambda) == shared
                self.clusters = len(train | watched | for_lambda | test)

    sd.fit(
        sd.Linear(training=QUICK), DESIGNS["clustered"].data(0, 800, splitting=splitting), callbacks=[seen := Inspect()]
    )
    assert seen.clusters == 40


def test_fifty_folds_and_no_splitting_agree(confounded):
    def fitted(**splitting):
        return sd.fit(sd.Linear(training=QUICK), sd.CrossFitDataModule(confounded, "y", "t", ["a", "b"], **splitting))

    many = fitted(folds=50).tidy().iloc[0]
    with pytest.warns(sd.InferenceWarning, match="Nothing was held out"):
        none = fitted(splitting=sd.NoSplitting()).tidy().iloc[0]
    assert abs(many.estimate - none.estimate) < 2 * many.std_error


def slopes(frame, **options):
    model = sd.Linear(**{"training": BRIEF, "lambda_estimator": sd.ConstantLambda(), **options})
    return sd.fit(model, sd.CrossFitDataModule(frame, "y", "t", ["a", "b"], folds=2)).parameters["t"]


@pytest.fixture(scope="module")
def default_slopes(confounded):
    return slopes(confounded)


@pytest.mark.parametrize(
    "options",
    [
        {"network": sd.MLP(width=8)},
        {"network": sd.MLP(depth=0)},
        {"network": sd.MLP(activation="ReLU")},
        {"network": sd.MLP(dropout=0.3)},
        {"training": sd.Training(steps=80, optimizer="RMSprop", learning_rate=0.005)},
        {"training": sd.Training(steps=80, optimizer="SGD", learning_rate=0.05, optimizer_args={"momentum": 0.9})},
    ],
    ids=["width", "depth", "activation", "dropout", "rmsprop", "sgd"],
)
def test_each_option_changes_the_fit_and_still_learns(confounded, default_slopes, options):
    changed = slopes(confounded, **options)
    assert not np.allclose(default_slopes, changed)
    assert (changed - 1 - confounded.b).abs().mean() < 0.2


def test_weights_enter_the_loss_and_the_average_and_their_scale_does_not(confounded):
    group = np.arange(2000) % 2
    frame = confounded.assign(
        y=confounded.y + 2 * group * confounded.t, w=np.where(group, 9.0, 1.0), big=np.where(group, 9e6, 1e6)
    )
    first, second = (
        sd.fit(sd.Linear(training=BRIEF), sd.CrossFitDataModule(frame, "y", "t", ["a", "b"], weights=name, folds=2))
        .tidy()
        .iloc[0]
        for name in ("w", "big")
    )
    assert abs(first.estimate - 2.8) < 3 * first.std_error
    assert first.plugin == pytest.approx(2.8, abs=0.2)
    assert second.estimate == pytest.approx(first.estimate, abs=1e-4)


@pytest.mark.parametrize("treatment", ["a > 0", "2 * a + b"])
def test_no_overlap_warns_and_is_never_narrow(confounded, treatment):
    derive = {"t": treatment, "y": "y + t"}
    with pytest.warns(sd.OverlapWarning, match=r"nearly determine the treatment for [\d,]+ of 1,000 rows"):
        result = sd.fit(
            sd.Linear(), sd.CrossFitDataModule(confounded[:1000], "y", "t", ["a", "b"], derive=derive, folds=3)
        )
    assert 0.3 < result.tidy().std_error[0] < np.inf


def test_a_regular_fit_gives_no_warning_and_beats_constant_parameters():
    result = DESIGNS["linear"].fit(0)
    training, row = result.diagnostics["training"], result.tidy().iloc[0]
    assert result.warnings == []
    assert training["held_out_loss"] < 0.56 < 0.7 < training["constant_model_loss"]
    assert abs(row.estimate - 1) < 3 * row.std_error < 0.12


def test_a_dominant_row_is_named(confounded):
    frame = confounded.copy()
    frame.loc[17, "y"] = 1e4
    with pytest.warns(sd.InferenceWarning, match=r"One row makes \d+% .*see row 17"):
        sd.fit(sd.Linear(), sd.CrossFitDataModule(frame, "y", "t"))


def test_folds_that_disagree_warn(confounded):
    frame = confounded.assign(fold=np.arange(2000) % 3).eval("y = y + t * (fold == 0)")
    with pytest.warns(sd.InferenceWarning, match="folds disagree"):
        sd.fit(sd.Linear(training=QUICK), sd.CrossFitDataModule(frame, "y", "t", "a", folds="fold"))


def test_training_that_is_cut_short_warns(confounded):
    with pytest.warns(sd.TrainingWarning, match="stopped too early"):
        sd.fit(sd.Linear(training=sd.Training(steps=5)), sd.CrossFitDataModule(confounded, "y", "t", "a"))


@pytest.mark.parametrize(("signal", "noise", "rounds"), [(0, 1, 1), (2, 0.05, 5)])
def test_training_is_extended_only_while_there_is_more_to_learn(signal, noise, rounds):
    random = np.random.default_rng(0)
    (a, b, c), (t, shocks) = random.uniform(-1, 1, (3, 2000)), random.normal(size=(2, 2000))
    frame = pd.DataFrame({"y": signal * np.maximum(a, b * c) + t + noise * shocks, "t": t, "a": a, "b": b, "c": c})
    result = sd.fit(sd.Linear(sd.MLP()), sd.CrossFitDataModule(frame, "y", "t", ["a", "b", "c"]))
    assert result.diagnostics["training"]["steps"] == rounds * sd.Training.default_steps(1440)


def test_a_loss_that_turns_nan_is_an_error(confounded):
    class Fragile(sd.Linear):
        def loss(self, y, t, theta):
            return super().loss(y, t, theta) + 0 * torch.sqrt(1.5 - theta[..., 0])

    with pytest.raises(sd.FitError, match="turned NaN"):
        sd.fit(Fragile(training=BRIEF), sd.CrossFitDataModule(confounded, "y", "t", "a"))


@pytest.mark.parametrize("name", ["poisson", "gaussian"])
def test_a_varying_mean_or_spread_is_not_taken_for_poor_overlap(name):
    assert DESIGNS[name].fit(0).diagnostics["overlap"]["rows_with_poor_overlap"] < 40
