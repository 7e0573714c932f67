"""The command as a user meets it: installed, and given bad input."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_structdl.simulation.catalogue import DESIGNS

ROOT = Path(__file__).parents[2]
FIT = ["fit", "--model", "Linear", "--data.table", "table.csv", "--data.outcome", "y", "--data.treatment", "t"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := DESIGNS["linear"].draw(0, 300).assign(one=1)).to_csv("table.csv", index=False)
    return frame


def test_a_run_is_written_reproduced_and_not_overwritten(structdl):
    options = [*FIT, "--data.covariates", "[x0, x1]", "--model.training.steps", 60, "--seed_everything", 3]
    status, out, _ = structdl(*options, "--output", "run")
    assert status == 0
    assert "MarginalEffect(t)" in out
    facts = json.loads(Path("run/run.json").read_text())
    assert (facts["format_version"], facts["n_obs"]) == (2, 300)
    assert "torch" in facts["versions"]
    assert structdl("fit", "--config", "run/config.yaml", "--output", "again")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("run/estimates.csv"), pd.read_csv("again/estimates.csv"), check_exact=True
    )
    status, _, errors = structdl(*FIT, "--output", "run")
    assert status == 1
    assert "already holds a finished run" in errors
    assert json.loads(Path("run/run.json").read_text()) == facts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--data.table", "tabel.csv"], "'tabel.csv' does not exist"),
        (["--data.covariates", "[x00]"], "Did you mean 'x0'"),
        (["--model", "Poisson"], "must lie in [0, inf] for Poisson"),
        (["--data.treatment", "one"], "'one' is constant"),
        (["--data.covariats", "[x0]"], "covariats"),
        (["--model", "Logti"], "Logit"),
        (["--model.network.width", "0"], "width must be 1 or more"),
        (["--data.covariates", "[x0]", "--model.training.learning_rate", "1e30"], "turned NaN"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(structdl, options, message):
    status, out, errors = structdl(*FIT, *options, "--output", "run")
    assert (status, out) == (1, "")
    assert message in errors
    assert os.listdir() == ["table.csv"]


@pytest.mark.parametrize("args", [["--help"], ["fit", "--help"]], ids=" ".join)
def test_help_is_short_and_leads_with_what_is_required(structdl, args):
    lines = structdl(*args)[1].splitlines()
    assert len(lines) < 40
    assert all(
        option in "\n".join(lines[:8]) for option in ("--model", "--data.table", "--data.outcome", "--data.treatment")
    )


def test_without_covariates_it_is_least_squares(structdl, table):
    assert structdl(*FIT, "--output", "run")[0] == 0
    assert pd.read_csv("run/estimates.csv").estimate[0] == pytest.approx(table.y.cov(table.t) / table.t.var())


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


def contents(folder, pattern="*"):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob(pattern) if file.is_file()}


def test_installed_from_a_wheel_or_git_it_fits_an_installed_plugin_by_its_short_name(tmp_path):
    """The two installations have the same files, so running one of them is enough."""
    project, site, from_git = (tmp_path / name for name in ("project", "site", "from_git"))
    shutil.copytree(
        ROOT / "lightning_structdl", project / "lightning_structdl", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    for step in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m source"):
        run("git", *step.split(), cwd=project)
    plugin = shutil.copytree(ROOT / "plugins" / "structdl-weibull", tmp_path / "plugin")
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation", "--no-index")
    run(*pip, "wheel", *offline, project)
    for target, packages in {site: [*tmp_path.glob("*.whl"), plugin], from_git: [f"git+{project.as_uri()}"]}.items():
        run(*pip, "install", *offline, "--no-compile", "--target", target, *packages)
    for folder in ("lightning_structdl", "bin"):
        assert contents(site / folder) == contents(from_git / folder)
    assert contents(site / "lightning_structdl", "*.py").keys() == contents(ROOT / "lightning_structdl", "*.py").keys()

    random = np.random.default_rng(0)
    t = random.normal(size=2000)
    time = np.exp(t / 2) * random.weibull(1.5, len(t))
    pd.DataFrame({"t": t, "time": time.clip(max=2), "ended": (time < 2) * 1}).to_csv("spells.csv")
    command = "fit --model Weibull --data.table spells.csv --data.outcome [time,ended] --data.treatment t --output run"
    targets = ["--targets", "[{class_path: AverageParameter, init_args: {name: t}}]"]
    run(site / "bin/structdl", *command.split(), *targets, env={**os.environ, "PYTHONPATH": str(site)})
    assert pd.read_csv("run/estimates.csv").estimate[0] == pytest.approx(0.5, abs=0.05)
