"""The configs of the papers' applications on all their rows, and the examples and their benchmark at reduced size."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch):
    def run(path, *arguments):
        monkeypatch.syspath_prepend((ROOT / path).parent)
        return runpy.run_path(str(ROOT / path))["main"]([str(each) for each in arguments])

    return run


@pytest.fixture
def estimates(structdl, tmp_path):
    def run(name, *arguments):
        config = ROOT / "configs" / f"{name}.yaml"
        status, _, error = structdl("fit", "--config", config, "--output", tmp_path / "run", *arguments)
        assert status == 0, error
        return pd.read_csv(tmp_path / "run" / "estimates.csv")

    return run


@pytest.mark.parametrize(
    ("file", "folds", "row", "low", "high", "largest_error"),
    [
        ("401k.dta", 5, 1, 0.13, 0.19, 0.02),
        ("loans.csv", 2, 0, -0.35, -0.2, 0.06),
        ("uninsured.csv", 2, 0, 0.017, 0.024, 0.002),
    ],
)
def test_configs_on_the_public_data(estimates, public_data, file, folds, row, low, high, largest_error):
    found = estimates(Path(file).stem, "--data.table", public_data / file, "--data.folds", folds).iloc[row]
    assert low < found.estimate < high and 0 < found.std_error < largest_error


def test_the_smaller_sample_of_plans_agrees_with_a_fractional_logit(estimates):
    data = {"table": "example:401k", "where": "null", "derive": "{share: prate / 100}", "outcome": "share"}
    options = [f"--data.{key}={value}" for key, value in data.items()]
    table = estimates("401k", *options, "--data.covariates=[ltotemp, age, sole]")
    assert (abs(table.estimate - [0.139, 0.103, 0.073]) < 3 * table.std_error).all()
    assert (table.ci_low > 0).all()


def test_loans(script, public_data):
    table = script("examples/loans.py", "--quick", "--table", public_data / "loans.csv").estimate
    assert -0.35 < table["marginal effect at 8.4%"] < -0.2
    assert 0.1 < table["mean optimal rate"] <= 0.26
    assert 0.04 < table["profit per $1 offered"] < 0.06
    assert abs(table["gain over one rate for all"]) < 0.002


def test_pension_plans(script, public_data):
    table = script("examples/pension_plans.py", "--quick", "--table", public_data / "401k.dta")
    np.testing.assert_allclose(table.parametric[[0, 0.5, 1]], [0.2395, 0.1560, 0.0906], atol=1e-4)
    assert 0.13 < table.effect[0.5] < 0.19
    np.testing.assert_allclose(table.curvature[1:-1].to_numpy(), np.gradient(table.effect, 0.1)[1:-1], atol=0.005)
    assert (table.curvature < 0).all()


def test_uninsured(script, public_data):
    table = script("examples/uninsured.py", "--quick", "--table", public_data / "uninsured.csv")
    assert len(table) == 6 and table.estimate.between(0.014, 0.026).all()
    assert table.error.dropna().between(0.001, 0.004).all()


def test_minimum_wages(script, estimates, public_data):
    table = script("examples/minimum_wages.py", "--quick", "--table", public_data / "mpdta.csv")
    np.testing.assert_allclose(table.means[:3], [-0.039951, -0.031018, -0.077240], rtol=1e-4)
    assert (abs(table.learned[:3] - [-0.041752, -0.032820, -0.080354]) < 0.5 * table.means_error[:3]).all()
    np.testing.assert_allclose(table.learned_error[:3], [0.011503, 0.011898, 0.018958], rtol=0.2)
    found = estimates("minimum_wages", "--data.table", public_data / "mpdta.csv", "--data.covariates", "[]")
    assert found.estimate[0] == pytest.approx(table.means.iloc[0])


def test_an_example_without_its_data_says_where_to_look(script, tmp_path, capsys):
    with pytest.raises(SystemExit):
        script("examples/loans.py", "--table", tmp_path / "loans.csv")
    assert "STRUCTDL_DATA" in capsys.readouterr().err


def test_heterogeneity_benchmark(script, two_folds):
    table = script("benchmarks/heterogeneity.py", "--draws", 1, "--rows", 600, "--designs", "binary", "pricing")
    assert len(table) == 7 and not table.failed.any()
    estimates = table[table.family != "test"]
    assert (estimates.rmse < 4 * estimates.std_error).all()


def test_willingness_to_pay_on_real_trips_is_near_maximum_likelihood(script):
    table = script("benchmarks/real_studies.py", "--studies", "travel", "--seeds", 1)
    assert abs(table.estimate[0] + 6.1513) < 2 * 2.2211 and table.std_error[0] < 3 * 2.2211


def test_curved_benchmark(script, two_folds):
    table = script("benchmarks/curved.py", "--draws", 1, "--rows", 500, "--designs", "weak_overlap")
    assert not table.failed.any() and (table.rmse < 4 * table.std_error).all()
