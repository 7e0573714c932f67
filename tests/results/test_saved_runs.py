"""Saved runs: what they predict and estimate, in another process, place or release."""

import io
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lightning_structdl as sd
from lightning_structdl.plugins import load_plugins

TESTS = Path(__file__).parents[1]
PLUGIN = TESTS.parent / "plugins" / "beta_regression.py"
N, RANDOM = 300, np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"income": RANDOM.lognormal(size=N), "town": RANDOM.choice(["a", "b"], N), "z": RANDOM.normal(size=N)},
    index=pd.Index([f"id{row}" for row in range(N)], name="id"),
)
TABLE["cents"] = 200 + 40 * TABLE["z"] + RANDOM.normal(0, 30, N)
TABLE["y"] = 9 - 2 * TABLE["cents"] / 100 + np.log(TABLE["income"]) + RANDOM.normal(size=N)
TABLE["share"] = expit(TABLE["y"] - 5)
DERIVE = {"price": "cents / 100", "wealth": "log(income)"}
NEW = TABLE[["town", "income", "cents"]].head(7).reset_index(drop=True)
BRIEF = sd.Training(steps=40)


def fit(model, table=TABLE, outcome="y", covariates=("wealth", "town"), targets=None, **data):
    data = sd.CrossFitDataModule(table, outcome, "price", covariates, derive=DERIVE, folds=2, **data)
    return sd.fit(model, data, targets, enable_progress_bar=False)


@pytest.fixture(scope="module")
def result():
    return fit(sd.Linear(training=BRIEF), where="income < 8")


@pytest.fixture
def run(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save("run")
    NEW.to_csv("new.csv", index=False)
    return Path("run")


def read(text):
    return pd.read_csv(io.StringIO(text))


def test_a_run_predicts_the_same_in_another_process_and_without_lightning(result, tmp_path):
    """The default fit comes first, since its records are defined by modules that nothing has imported yet."""
    load_plugins(PLUGIN)
    results = {
        "built-in": result,
        "plugin": fit(sys.modules["beta_regression"].BetaRegression(training=BRIEF), outcome="share"),
        "control": fit(sd.Linear(training=BRIEF), instruments="z"),
        "npiv": fit(sd.NPIV(), instruments="z"),
    }
    NEW.to_csv(tmp_path / "new.csv", index=False)
    for name, each in results.items():
        each.save(tmp_path / name)
    released = TESTS / "released" / "91fe31f"
    table, old = str(released / "people.csv"), [str(released / "runs" / name) for name in ("npiv_network", "plugin")]
    data = sd.CrossFitDataModule(table, "spend", "price", ["age", "region"], folds=2)
    sd.fit(sd.Linear(), data, max_steps=20).save(tmp_path / "default")
    calls = [["predict", run, table, "--output=people.csv"] for run in ("default", *old)]
    calls += [["report", str(released / "runs" / "no_rows"), "--output=page.html"]]
    calls += [["predict", name, "new.csv", f"--output={name}.csv"] for name in results]
    targeted = ["predict", "plugin", "new.csv", "--targets=MeanOutcome", f"--plugins={PLUGIN}", "--output=mean.csv"]
    script = f"""
import sys
import lightning_structdl as sd
from lightning_structdl.cli import main
assert all(sd.load(run).summary() for run in {["default", *old]})
assert not any(map(main, {calls}))
assert not {{"pytorch_lightning", "lightning_fabric"}} & set(sys.modules)
assert type(sd.load("default").model()).__name__ == "Linear"
# Once Lightning is in, so is every class that a config may call by its short name.
assert "lightning_structdl.models.censored" in sys.modules
assert not main({targeted})
assert "wandb" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = {name: each.predict(NEW) for name, each in results.items()}
    for name, table in {**expected, "mean": results["plugin"].predict(NEW, sd.MeanOutcome())}.items():
        pd.testing.assert_frame_equal(read((tmp_path / f"{name}.csv").read_text()), table, rtol=1e-10)
    for name, table in expected.items():
        if name in ("control", "npiv"):
            again = sd.load(tmp_path / name).estimate(results[name].targets(), enable_progress_bar=False)
            pd.testing.assert_frame_equal(again.tidy(), results[name].tidy())
        assert table.columns.equals(results[name].parameters.columns) and table.iloc[:, 0].nunique() == len(NEW)


def test_a_moved_run_holds_all_that_the_result_did(result, run):
    loaded = sd.load(shutil.move(run, "elsewhere (é)"))
    for name in ("parameters", "scores", "effects", "overlap", "covariance"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert (loaded.summary(), loaded.config, loaded.diagnostics) == (
        result.summary(),
        result.config,
        result.diagnostics,
    )
    pd.testing.assert_frame_equal(read(Path("elsewhere (é)/estimates.csv").read_text()), result.tidy())
    assert {file.suffix for file in Path("elsewhere (é)").iterdir()} == {
        ".json",
        ".yaml",
        ".csv",
        ".parquet",
        ".safetensors",
    }


def test_new_rows_are_matched_by_name_and_say_where_they_come_from(result):
    predicted = result.predict(NEW)
    pd.testing.assert_frame_equal(result.predict(NEW[["income", "town"]].assign(extra="x")), predicted)
    pd.testing.assert_frame_equal(result.predict(NEW[["town"]].assign(wealth=np.log(NEW["income"]))), predicted)
    assert (predicted.attrs["source"], result.parameters.attrs["source"]) == ("average over 2 folds", "out-of-fold")
    with pytest.raises(sd.InputError, match="'town' does not exist"):
        result.predict(NEW[["income"]])


def test_outcomes_effects_and_prices_for_each_row_match_their_closed_forms(result):
    table = result.predict(NEW, [sd.MeanOutcome(), sd.MarginalEffect(), sd.OptimalPrice(0, 20, cost=1)])
    a, b, outcome, effect, price = table.to_numpy().T
    np.testing.assert_allclose([outcome, effect, price], [a + b * NEW["cents"] / 100, b, (1 - a / b) / 2], rtol=1e-6)


def test_the_treatment_is_asked_for_only_where_a_target_needs_it(result):
    without = NEW.drop(columns="cents")
    targets = [sd.MeanOutcome(at=2), sd.OptimalPrice(0, 20)]
    pd.testing.assert_frame_equal(result.predict(without, targets), result.predict(NEW, targets))
    with pytest.raises(sd.InputError, match="MeanOutcome needs 'price'"):
        result.predict(without, sd.MeanOutcome())
    with pytest.warns(sd.DataWarning, match="missing for 1 rows") as caught:
        table = result.predict(NEW.assign(cents=[None, *NEW["cents"][1:]]), sd.MeanOutcome())
    assert table.iloc[:, -1].isna().tolist() == [True] + [False] * 6
    assert caught[0].filename == __file__


def test_targets_that_a_row_cannot_have_are_refused(result):
    with pytest.raises(sd.InputError, match="function of averages"):
        result.predict(NEW, sd.ByGroup(sd.MarginalEffect(), "town"))
    with pytest.raises(sd.InputError, match="control function"):
        fit(sd.Linear(), covariates=[], instruments="z").predict(NEW, sd.OptimalPrice(0, 20))


def test_choices_in_long_form_give_unavailable_options_no_probability():
    long = pd.DataFrame({"trip": np.arange(900) // 3, "mode": ["bus", "car", "rail"] * 300, "fare": RANDOM.random(900)})
    long = long[(long["mode"] != "rail") | (long["trip"] % 4 > 0)]
    utility = RANDOM.gumbel(size=len(long)) - 2 * long["fare"]
    long = long.assign(took=1 * (utility == utility.groupby(long["trip"]).transform("max")), age=long["trip"] % 7)
    data = sd.CrossFitDataModule(long, "took", "fare", "age", options="mode", case="trip", folds=2)
    result = sd.fit(sd.ConditionalLogit(training=BRIEF), data, enable_progress_bar=False)
    shares = result.predict(long.drop(columns="took").head(5), sd.MeanOutcome()).iloc[:, -3:]
    assert shares.index.tolist() == [0, 1] and shares.iloc[0, 2] == 0 < shares.iloc[1, 2]
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(result.predict(long.head(2), sd.MeanOutcome()).iloc[0, -3:], shares.iloc[0], rtol=1e-5)
    with pytest.raises(sd.InputError, match="not fitted: 'tram'"):
        result.predict(long.replace("car", "tram"))


def test_predict_on_the_command_line(result, run, structdl):
    status, out, err = structdl(
        "predict", run, "new.csv", "--targets", "[{class_path: MeanOutcome, init_args: {at: 2}}]"
    )
    assert status == 0 and "7 rows: average over 2 folds" in err
    pd.testing.assert_frame_equal(read(out), result.predict(NEW, sd.MeanOutcome(at=2)))
    status, out, err = structdl("predict", run)
    assert "out-of-fold" in err
    pd.testing.assert_frame_equal(read(out).set_index("id"), result.parameters.join(result.effects))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["predict", "nowhere", "new.csv"], "not a finished run"),
        (["predict", "run", "new.csv", "--output=new.csv"], "replace the table"),
        (["predict", "run", "new.csv", "--output=run/estimates.csv"], "part of the run"),
        (["predict", "run", "new.csv", "--output=no/such.csv"], "cannot write"),
        (["predict", "run", "new.csv", "--targets=MeanOutcom"], "Did you mean 'MeanOutcome'"),
        (["estimate", "run", "--targets=[OptimalPrice]"], "lower"),
        (["estimate", "run", "--targets=[{"], "not valid YAML"),
        (["estimate", "run", "--targets=MeanOutcome", "--output=run"], "already holds"),
    ],
)
def test_mistakes_on_the_command_line(run, structdl, args, message):
    status, out, err = structdl(*args)
    assert (status, out) == (1, "") and message in err


def test_new_targets_equal_a_fresh_fit_with_no_training_of_theta(result, run, structdl, monkeypatch):
    fresh = fit(sd.Linear(training=BRIEF), where="income < 8", targets=sd.MeanOutcome(at=2))
    monkeypatch.setattr("lightning_structdl.estimation.structural.stages.StructuralPass._learn", None)
    assert structdl("estimate", run, "--targets={class_path: MeanOutcome, init_args: {at: 2}}", "--output=more")[0] == 0
    pd.testing.assert_frame_equal(sd.load("more").tidy(), fresh.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(sd.load("more").parameters, result.parameters)


def test_a_run_without_rows_predicts_and_says_what_it_lacks(result, tmp_path):
    result.save(tmp_path, rows=False)
    pd.testing.assert_frame_equal(sd.load(tmp_path).predict(NEW), result.predict(NEW))
    with pytest.raises(sd.InputError, match="rows=False"):
        sd.load(tmp_path).estimate(sd.MeanOutcome())


def test_overwriting_is_asked_for_and_spares_other_files(result, run):
    (run / "notes.txt").write_text("mine")
    (run / "report.html").write_text("of the old run")
    with pytest.raises(sd.InputError, match="already holds"):
        result.save(run)
    with pytest.raises(sd.InputError, match="is not a run"):
        result.save(".", overwrite=True)
    result.save(run, overwrite=True, rows=False)
    assert (
        (run / "notes.txt").exists()
        and not [*run.glob("rows.*"), *run.glob("report.*")]
        and sd.load(run).n_obs == result.n_obs
    )
    assert sorted(path.name for path in Path().iterdir()) == ["new.csv", "run"]


def test_a_failed_write_leaves_no_run(result, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(sd.StructDLError, match="No space left"):
        result.save(tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["run.json", "weights.safetensors", "predictor.json", "scores.parquet"])
def test_a_damaged_run(run, name):
    (run / name).write_bytes((run / name).read_bytes()[:-9])
    with pytest.raises(sd.InputError, match="is damaged"):
        sd.load(run)
    (run / name).unlink()
    with pytest.raises(sd.InputError, match=f"{name} is missing|has no {name}"):
        sd.load(run)


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 99}, "version 99.*Upgrade"), ({"estimates": []}, "damaged")]
)
def test_a_newer_or_inconsistent_run(run, change, message):
    (run / "run.json").write_text(json.dumps(json.loads((run / "run.json").read_text()) | change))
    with pytest.raises(sd.InputError, match=message):
        sd.load(run)


@pytest.mark.parametrize(
    "index",
    [
        [0] * N,
        [1, "a"] * (N // 2),
        pd.MultiIndex.from_arrays([[1, "a"] * (N // 2), range(N)]),
        pd.period_range("2000", periods=N),
    ],
    ids=["repeated", "mixed", "levels", "periods"],
)
def test_any_index_and_arrays_in_cells_can_be_saved(index, tmp_path):
    table = TABLE.assign(image=list(RANDOM.normal(size=(N, 2, 2)))).set_axis(index)
    constant = dict.fromkeys(["intercept", "price"], sd.Restriction(constant=True))
    result = fit(sd.Linear(restrictions=constant), table, covariates=["image"], categorical="town")
    result.save(tmp_path)
    assert result.scores.index.equals(table.index)
    pd.testing.assert_frame_equal(sd.load(tmp_path).estimate(result.targets()).tidy(), result.tidy())


def test_a_fit_warns_at_the_users_own_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(sd.Linear(), TABLE.assign(y=[None, *TABLE["y"][1:]]), covariates=[])
    assert [each.filename for each in caught if each.category is sd.DataWarning] == [__file__]
