"""Finding plugins, and the mistakes that `structdl fit` reports."""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[1]
MROZ = ["--data.table", "example:mroz", "--data.outcome", "inlf", "--data.treatment", "educ"]
MODEL = '''
import lightning_structdl as sd

class {name}(sd.Linear):
    """Least squares on a multiple of the outcome.

    Args:
        factor: What the outcome is multiplied by.
    """

    def __init__(self, factor: float = 2.0, **kwargs):
        super().__init__(**kwargs)
        self.factor = factor

    def loss(self, y, t, theta):
        return super().loss(self.factor * y, t, theta)
'''


@pytest.fixture(autouse=True)
def _forget_plugins(tmp_path):
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def write(path, name):
    path.parent.mkdir(exist_ok=True)
    path.write_text(MODEL.format(name=name))
    return path


@pytest.fixture
def estimate(structdl, tmp_path):
    def run(*args):
        status, _, error = structdl("fit", *MROZ, *args, "--output", tmp_path / "run", "--overwrite")
        assert status == 0, error
        return pd.read_csv(tmp_path / "run" / "estimates.csv")["estimate"][0]

    return run


def test_the_guides_model_is_short():
    block = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    assert "(sd.StructuralModel)" in block and len(block.splitlines()) < 25


def test_a_file_is_recorded_so_that_the_config_reproduces_the_run(structdl, estimate, tmp_path, monkeypatch):
    plain = estimate("--model", "Linear")
    write(tmp_path / "mine.py", "Scaled")
    monkeypatch.chdir(tmp_path)
    assert estimate("--model", "Scaled", "--model.factor", 3, "--plugins", "mine.py") == pytest.approx(3 * plain)
    assert yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["plugins"] == [str(tmp_path / "mine.py")]
    del sys.modules["mine"]
    monkeypatch.chdir(ROOT)
    assert structdl("fit", "--config", tmp_path / "run" / "config.yaml", "--output", tmp_path / "again")[0] == 0
    assert (tmp_path / "again" / "estimates.csv").read_text() == (tmp_path / "run" / "estimates.csv").read_text()


def test_a_users_module_from_a_config_predicts_again(structdl, estimate, tmp_path):
    (file := tmp_path / "nets.py").write_text(
        "from torch import nn\n\nclass Small(nn.Sequential):\n    def __init__(self, units: int = 4):\n"
        "        super().__init__(nn.LazyLinear(units), nn.Tanh())\n"
    )
    network = ["--model.network", "{class_path: nets.Small, init_args: {units: 6}}", "--model.training.steps", 20]
    estimate("--model", "Logit", *network, "--data.covariates", "[age, exper]", "--data.folds", 2, "--plugins", file)
    del sys.modules["nets"]
    assert "--plugins" in structdl("predict", tmp_path / "run", "example:mroz")[2]
    status, output, _ = structdl("predict", tmp_path / "run", "example:mroz", "--plugins", file)
    assert status == 0 and len(output.splitlines()) == 754


def test_a_null_option_survives_the_saved_config(estimate, tmp_path):
    """Were the null dropped, Tobit would fall back on its lower limit of 0."""
    hours = ["--data.outcome", "leisure", "--data.derive", "{leisure: -hours}"]
    first = estimate("--model", "{class_path: Tobit, init_args: {lower: null, upper: 0}}", *hours)
    shutil.copy(tmp_path / "run" / "config.yaml", tmp_path / "saved.yaml")
    assert estimate("--config", tmp_path / "saved.yaml", *hours[:2]) == first < 0


def test_a_class_path_needs_no_plugin_option(estimate, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(write(tmp_path / "lib" / "by_path.py", "ByPath").parent)
    assert estimate("--model", "by_path.ByPath") == pytest.approx(2 * estimate("--model", "Linear"))


def test_plugins_are_listed_and_have_help(structdl, tmp_path):
    write(tmp_path / "mine.py", "Scaled")
    status, listing, _ = structdl("models", "--plugins", tmp_path, "--plugins", ROOT / "plugins")
    assert status == 0
    for line in ("Scaled +Least squares on a multiple", "Tobit +A normal", "StructuralZeros +The", "Contrast +The"):
        assert re.search(line, listing)
    assert "StructuralModel" not in listing
    for ask in (["--model.help", "Scaled"], ["--model", "Scaled", "--help"]):
        status, text, _ = structdl("fit", "--plugins", tmp_path, *ask)
        assert status == 0 and len(text.splitlines()) < 25
        assert "multiplied by. (default 2.0)" in text and "restrictions" in text
    assert "treatment" in structdl("fit", "--targets.help", "MarginalEffect")[1]


def test_nothing_is_loaded_from_a_directory_that_was_not_named(structdl, tmp_path, monkeypatch):
    write(tmp_path / "plugins" / "unasked.py", "Unasked")
    write(tmp_path / "nearby.py", "Nearby")
    write(tmp_path / "asked.py", "Asked")
    monkeypatch.chdir(tmp_path)
    listing = structdl("models", "--plugins", "asked.py")[1]
    assert "Asked" in listing and "Nearby" not in listing
    assert "Unasked" not in structdl("models", "--plugins", ".")[1]


@pytest.mark.parametrize("fault", ["import absent_library", "def broken(:", "raise SystemExit(3)"])
def test_a_broken_plugin_does_not_take_the_rest_down(structdl, tmp_path, fault):
    (tmp_path / "a_broken.py").write_text(MODEL.format(name="Half") + fault)
    write(tmp_path / "good.py", "Good")
    status, listing, error = structdl("models", "--plugins", tmp_path)
    assert status == 0 and "Good" in listing and "Half" not in listing
    assert re.search(r"a_broken.py' was skipped: \w+.*line 17", error)


def test_a_broken_entry_point_is_reported(structdl, tmp_path, monkeypatch):
    (info := tmp_path / "gone-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: gone\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[lightning_structdl.plugins]\nGone = gone_module:Gone\n")
    monkeypatch.syspath_prepend(tmp_path)
    status, _, error = structdl("fit", "--model", "Logit", *MROZ)
    assert status == 0 and "'Gone = gone_module:Gone' was skipped" in error


def test_a_built_in_name_stays_with_its_model(structdl, estimate, tmp_path):
    plain, rival = estimate("--model", "Linear"), write(tmp_path / "rival.py", "Linear")
    assert "'Linear' alone means the built-in one" in structdl("models", "--plugins", rival)[2]
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump({"model": {"class_path": "Linear"}, "plugins": str(rival)}))
    assert estimate("--config", tmp_path / "fit.yaml") == plain
    assert estimate("--model", "rival.Linear", "--plugins", rival) == pytest.approx(2 * plain)


def test_two_plugins_with_one_name_must_be_told_apart(structdl, tmp_path):
    first, second = (write(tmp_path / folder / "twin.py", "Twin") for folder in "ab")
    status, _, error = structdl("fit", *MROZ, "--model", "Twin", "--plugins", first, "--plugins", second)
    assert status == 1 and re.search(r"Give one of 'twin.Twin', 'twin_\w+.Twin'", error)


def test_a_plugin_file_cannot_replace_a_library(estimate, tmp_path):
    estimate("--model", "Shadow", "--plugins", write(tmp_path / "yaml.py", "Shadow"))
    assert sys.modules["yaml"] is yaml


@pytest.mark.parametrize("targets", ["[MarginalEffect]", "MarginalEffect", "[{class_path: MarginalEffect}]"])
def test_targets_by_short_name(estimate, targets):
    assert estimate("--model", "Logit", "--targets", targets) == pytest.approx(0.04118, abs=1e-5)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--model", "Logti"], "the model 'Logti' does not exist. Did you mean 'Logit'"),
        (["--model", "StructuralModel"], "does not define 'loss'"),
        (["--model", "nowhere.Model"], "No module named 'nowhere'"),
        ([], "model"),
        (["--config", "absent.yaml"], "cannot read the config 'absent.yaml'"),
        (["--config", "{model: [}"], "not valid YAML"),
        (["--config", "{model: Logit, data: {covariats: [age]}}"], "Did you mean 'covariates'"),
        (["--config", "{model: Logit, outptu: run}"], "Did you mean 'output'"),
        (["--config", "{model: {class_path: Tobit, init_args: {lowr: 1}}}"], "Did you mean 'lower'"),
        (["--model", "Logit", "--data.covariats", "[age]"], "Did you mean 'covariates'"),
        (["--model", "Logit", "--data.covariates", "age", "city"], "'city' follows no option"),
        (["--model", "Logit", "--trainer.devics", "2"], "Did you mean 'devices'"),
        (["--model", "Logit", "--model.netwrk.width", "3"], "Did you mean 'network'"),
        (["--model", "Logit", "--model.network.widht", "3"], "Did you mean 'width'"),
        (["--model", "Logit", "--model.lambda_estimator", "LernedLambda"], "Did you mean 'LearnedLambda'"),
        (["--model", "Logit", "--model.restrictions", "{educ: {constnt: true}}"], "Did you mean 'constant'"),
        (["--model", "Logit", "--model.restrictions.educ.lower", "0"], "as a map"),
        (["--model", "Quantile", "--model.tau", "2"], "tau must lie strictly between"),
        (["--model", "Quantile", "--model.tau", "half"], "'model.tau'.*Expected a float"),
        (["--model", "Logit", "--targets", "[MarginalEfect]"], "Did you mean 'MarginalEffect'"),
        (["--model", "Logit", "--targets", "[AverageParameter]"], "AverageParameter needs, under init_args, name"),
        (["--model", "Logit", "--plugins", "absent.py"], "does not exist. Name a Python file"),
    ],
)
def test_mistakes_get_one_short_line(structdl, args, message):
    status, output, error = structdl("fit", *MROZ, *args)
    assert status == 1 and not output
    assert re.search(message, error) and len(error.splitlines()) == 1 and len(error) < 250, error
