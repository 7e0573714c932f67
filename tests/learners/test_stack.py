"""The default learner, and stacks of a user's own candidates."""

import json

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning import Callback
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

import lightning_structdl as sd
from lightning_structdl.learners.trees import Boosting
from lightning_structdl.simulation.catalogue import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::lightning_structdl.StructDLWarning")
SLOPE = sd.AverageParameter("t")


def fit(model, frame, folds=2, **options):
    data = sd.CrossFitDataModule(frame, "y", "t", [name for name in frame if name.startswith("x")], folds=folds)
    return sd.fit(model, data, SLOPE, enable_progress_bar=False, **options)


def confounded(function, rows=600, noise=1.0):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (3, rows))
    t = random.binomial(1, 1 / (1 + np.exp(-function(x) / 2)))
    return pd.DataFrame(
        {"y": 2 * function(x) + t + noise * random.normal(size=rows), "t": t, "x0": x[0], "x1": x[1], "x2": x[2]}
    )


def weight(result, name, purpose="theta"):
    return result.diagnostics["learners"].get(f"{purpose}/{name}/weight", 0.0)


@pytest.fixture(scope="module")
def frame():
    return confounded(lambda x: x[0] - 2 * x[1])


@pytest.fixture(scope="module")
def default(frame):
    return fit(sd.Linear(), frame, folds=3)


def test_the_summary_and_the_report_show_each_candidates_loss_and_weight(default, tmp_path):
    figures, lines = default.diagnostics["learners"], default.summary().splitlines()
    for name in ("series", "network, penalty 30", "linear", "wide network", "trees", "constant", "stack"):
        (line,) = [each for each in lines if each.startswith(f"{name}  ")]
        for purpose in ("propensity", "theta"):
            assert f"{figures[f'{purpose}/{name}/loss']:.3f} {weight(default, name, purpose):4.0%}" in line
    losses = [loss for key, loss in figures.items() if key.startswith("theta/") and key.endswith("/loss")]
    assert figures["theta/stack/loss"] < min(losses) + 0.005
    assert sum(
        weight(default, key.split("/")[1]) for key in figures if key.startswith("theta/") and key.endswith("/weight")
    ) == pytest.approx(2 * weight(default, "stack"))
    default.report(tmp_path / "report.html")
    assert ">wide network</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_where_the_series_leaves_nothing_the_other_candidates_are_dropped_untried():
    result = fit(sd.Linear(), confounded(lambda x: x[0] - 2 * x[1], rows=2500))
    (line,) = [each for each in result.summary().splitlines() if each.startswith("network, penalty 30  ")]
    assert line.split()[-2:] == ["dropped", "dropped"]
    assert weight(result, "network, penalty 30") == weight(result, "trees") == 0


def test_nested_steps_call_in_the_trees():
    figures = fit(sd.Linear(), confounded(lambda x: 3.0 * (x[0] > 0.3) * (x[1] > -0.4), rows=2500)).diagnostics[
        "learners"
    ]
    assert figures["theta/trees/loss"] < 0


def test_many_weak_curves_call_in_the_gated_network():
    random = np.random.default_rng(1000)
    x, t = random.uniform(-1, 1, (30, 2500)), random.normal(size=2500)
    y = np.cos(3 * x).sum(0) / 4 + t + random.normal(size=2500) * 2
    frame = pd.DataFrame({"y": y, "t": t, **{f"x{at}": each for at, each in enumerate(x)}})
    data = sd.CrossFitDataModule(frame, "y", "t", "x*", folds=2)
    figures = sd.fit(sd.Linear(), data, SLOPE).diagnostics["learners"]
    assert figures["theta/network, penalty 3/loss"] < figures["theta/series/loss"]


def test_a_network_far_behind_the_series_does_not_train_on_for_weak_curves(monkeypatch):
    monkeypatch.setattr("lightning_structdl.series.remainder.DIFFUSE", -np.inf)
    frame = confounded(lambda x: 2 * np.sign(x[0] * x[1] * x[2]), rows=2500)
    figures = fit(sd.Linear(), frame).diagnostics["learners"]
    assert "theta/network, penalty 30/loss" in figures and "theta/network, penalty 3/loss" not in figures


def test_the_linear_model_is_the_same_beside_the_series_as_alone(default, frame):
    alone = fit(sd.Linear(learner="linear"), frame, folds=3).diagnostics["learners"]
    assert default.diagnostics["learners"]["theta/linear/loss"] == pytest.approx(alone["theta/linear/loss"], abs=2e-3)


def test_a_saved_stack_predicts_and_estimates_as_before(default, frame, tmp_path):
    default.save(tmp_path / "run")
    loaded = sd.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.predict(frame), default.predict(frame))
    assert np.corrcoef(loaded.predict(frame)["intercept"], frame["x0"] - 2 * frame["x1"])[0, 1] > 0.99
    assert loaded.summary() == default.summary()
    pd.testing.assert_frame_equal(loaded.estimate(SLOPE).tidy(), default.tidy(), atol=1e-6)


def test_a_fold_does_not_depend_on_those_beside_it():
    # Little noise makes some folds climb further than others.
    frame = confounded(lambda x: np.abs(x[0] + x[1]) * 3, rows=500, noise=0.5)
    together, apart = (fit(sd.Linear(folds_per_pass=count), frame, folds=3) for count in (3, 1))
    np.testing.assert_allclose(together.scores, apart.scores, atol=1e-9)


def test_a_fold_does_not_depend_on_which_candidates_those_beside_it_try(monkeypatch):
    tried, enter = set(), Boosting.run

    def run(self, active, rounds):
        tried.add(tuple(active.tolist()))
        return enter(self, active, rounds)

    monkeypatch.setattr(Boosting, "run", run)
    frame = DESIGNS["binary"].draw(1001)
    together, apart = (fit(sd.Linear(folds_per_pass=count), frame, folds=5) for count in (5, 1))
    assert any(len(set(each)) == 2 for each in tried)
    np.testing.assert_allclose(together.scores, apart.scores, atol=1e-9)


def test_a_network_climbs_its_ladder_where_no_series_leads(frame):
    names = {key.split("/")[1] for key in fit(sd.Linear(learner="network"), frame).diagnostics["learners"]}
    assert {"network, penalty 30", "network, penalty 3"} <= names


@pytest.mark.filterwarnings("error:std")
def test_one_covariate_has_no_index_and_no_stray_warning(frame):
    result = fit(sd.Linear(), frame.assign(x0=frame["x0"] - 2 * frame["x1"]).drop(columns=["x1", "x2"]))
    assert result.tidy()["estimate"][0] == pytest.approx(1, abs=0.3)


def test_more_outputs_than_a_series_takes_go_to_the_network(frame, monkeypatch):
    monkeypatch.setattr("lightning_structdl.learners.series.candidate.MAX_OUTPUTS", 1)
    result = fit(sd.Linear(learner="series"), frame)
    assert weight(result, "series", "propensity") == 1
    assert weight(result, "network, penalty 30") + weight(result, "network, penalty 3") > 0.9


def test_a_hook_sees_every_step_and_changes_nothing(default, frame):
    class Counter(Callback):
        steps = 0

        def on_before_optimizer_step(self, trainer, module, optimizer):
            self.steps += all(each.grad is None or each.grad.isfinite().all() for each in module.parameters())

    class Last(Callback):
        def on_fit_end(self, trainer, module):
            self.step = trainer.global_step

    counter, last = Counter(), Last()
    np.testing.assert_array_equal(fit(sd.Linear(), frame, folds=3, callbacks=[counter]).scores, default.scores)
    fit(sd.Linear(), frame, folds=3, callbacks=[last])
    assert counter.steps == last.step >= 200


def test_trees_win_on_nested_thresholds_and_the_line_on_a_line():
    frame = confounded(lambda x: x[0] - 2 * x[1], noise=0.3)
    stepped = confounded(lambda x: np.where(x[0] > 0, np.where(x[1] > 0.3, 2.0, -1), np.where(x[2] > -0.2, -2, 1)))
    on_steps, on_line = (fit(sd.Linear(learner=["linear", "trees"]), each) for each in (stepped, frame))
    assert weight(on_steps, "trees") > 0.8
    assert weight(on_line, "linear") > 2 * weight(on_line, "trees")
    assert weight(on_steps, "linear") < 0.2


def test_the_default_mends_a_design_that_one_network_misses():
    result = DESIGNS["kang_schafer"].fit(1000)
    row = result.tidy().iloc[0]
    assert abs(row["estimate"] - 10) < 1  # One network is about 2.7 too low.
    # What is left of this outcome is θ̂'s error, so nearly all of the scores' variance counts twice.
    assert row["std_error"] == pytest.approx(result.scores.iloc[:, 0].sem() * 2**0.5, rel=0.05)
    assert any("mostly error in θ(x)" in str(each) for each in result.warnings)
    assert "100% of the residuals' variance" in " ".join(result.summary().split())


def test_a_noisy_outcome_gets_the_scores_own_error(default):
    assert default.tidy()["std_error"][0] == pytest.approx(default.scores.iloc[:, 0].sem(), rel=0.01)
    assert "shared_error" not in default.diagnostics


@pytest.mark.parametrize("learner", ["series", "trees", "wide", LinearRegression()], ids=str)
def test_restrictions_hold_for_every_kind_of_candidate(learner, frame):
    rules = {"t": {"constant": True}, "intercept": {"covariates": ["x0", "x1"]}}
    result = fit(sd.Linear(learner=learner, restrictions=rules), frame)
    found, moved = result.predict(frame), result.predict(frame.assign(x2=0.0))
    pd.testing.assert_frame_equal(found, moved)
    assert found["t"].std() < 1e-9 < 1 < found["intercept"].std()
    assert result.tidy()["estimate"][0] == pytest.approx(1, abs=0.25)


def test_a_linear_regressor_under_a_logit_loss_is_the_logit_model():
    import statsmodels.formula.api as smf

    frame = confounded(lambda x: (x[0] - x[1]) / 2, rows=3000, noise=1.8).assign(y=lambda d: (d["y"] > 0.5) * 1)
    result = fit(sd.Logit(learner=LinearRegression(), restrictions={"t": {"constant": True}}), frame)
    classical = smf.logit("y ~ t + x0 + x1 + x2", frame).fit(disp=False)
    assert result.tidy()["estimate"][0] == pytest.approx(classical.params["t"], abs=classical.bse["t"] / 3)
    assert result.tidy()["std_error"][0] == pytest.approx(classical.bse["t"], rel=0.05)
    np.testing.assert_allclose(
        result.predict(frame)["intercept"], classical.predict(frame.assign(t=0), which="linear"), atol=0.1
    )


def test_own_candidates_are_stacked_saved_and_loaded_without_pickles(frame, tmp_path):
    module, forest = nn.Sequential(nn.LazyLinear(4), nn.Tanh()), RandomForestRegressor(3, min_samples_leaf=5)
    candidates = [forest, KNeighborsRegressor(), sd.MLP(8, 1), sd.MLP(4, 1), module]
    model = sd.Linear(learner=candidates, training=sd.Training(steps=20))
    result = fit(model, frame)
    names = {key.split("/")[1] for key in result.diagnostics["learners"]}
    assert names == {
        "RandomForestRegressor",
        "KNeighborsRegressor",
        "MLP 1",
        "MLP 2",
        "Sequential",
        "constant",
        "stack",
    }
    assert result.tidy()["estimate"][0] == pytest.approx(1, abs=0.35)
    result.save(tmp_path / "run")
    assert not any(b"sklearn.ensemble._forest" in each.read_bytes() for each in (tmp_path / "run").rglob("*.*"))
    pd.testing.assert_frame_equal(sd.load(tmp_path / "run", model=model).predict(frame), result.predict(frame))
    assert not hasattr(forest, "estimators_")


def test_lightgbm_comes_from_a_config_and_predicts_from_the_run_alone(frame, tmp_path, structdl):
    pytest.importorskip("lightgbm")
    frame.to_csv(tmp_path / "table.csv", index=False)
    trees = {
        "class_path": "lightgbm.LGBMRegressor",
        "init_args": {"n_estimators": 20, "num_leaves": 4, "n_jobs": 1, "verbose": -1},
    }
    config = {
        "model": {"class_path": "Linear", "init_args": {"learner": ["linear", trees]}},
        "data": {
            "table": str(tmp_path / "table.csv"),
            "outcome": "y",
            "treatment": "t",
            "covariates": ["x0", "x1"],
            "folds": 2,
        },
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    status, output, errors = structdl("fit", "--config", tmp_path / "config.yaml", "--output", tmp_path / "run")
    assert status == 0, errors
    assert "LGBMRegressor" in output
    assert (
        np.corrcoef(sd.load(tmp_path / "run").predict(frame)["intercept"], frame["x0"] - 2 * frame["x1"])[0, 1] > 0.99
    )


def test_a_regressor_that_its_settings_do_not_describe_asks_for_the_model(frame, tmp_path):
    model = sd.Linear(learner=make_pipeline(FunctionTransformer(lambda x: x**3), LinearRegression()))
    result = fit(model, frame)
    with pytest.raises(sd.InputError, match="cannot be saved without rows"):
        result.save(tmp_path / "run", rows=False)
    result.save(tmp_path / "run")
    with pytest.raises(sd.InputError, match=r"load\(path, model="):
        sd.load(tmp_path / "run").predict(frame)
    pd.testing.assert_frame_equal(sd.load(tmp_path / "run", model=model).predict(frame), result.predict(frame))


def test_the_config_says_which_learner_was_used(default, frame):
    stored = default.config["model"]["init_args"]
    assert stored["learner"]["init_args"]["candidates"] == ["wide", "series", "network", "trees", "linear"]
    assert stored["network"] is None is stored["training"]
    one = fit(sd.Linear(training=sd.Training(steps=2)), frame)
    assert one.config["model"]["init_args"]["learner"] is None
    assert "learners" not in one.diagnostics


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "tree"}, "Did you mean 'trees'"),
        ({"learner": []}, "one or more"),
        ({"learner": ["trees", "trees"]}, "listed twice"),
        ({"learner": LinearRegression}, "must be a name, an MLP"),
        ({"learner": RandomForestClassifier()}, "Give its regressor"),
        ({"learner": "trees", "network": sd.MLP()}, "either learner or network"),
        ({"learner": "trees", "training": sd.Training()}, "learner has none"),
        ({"learner": "trees", "adversary": sd.Adversary()}, "adversary trains one network"),
    ],
)
def test_what_cannot_be_stacked_is_refused(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Linear(**options)
