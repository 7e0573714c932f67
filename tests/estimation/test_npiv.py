"""NPIV's numbers against linearmodels, statsmodels and closed forms, and its refusals."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from linearmodels.iv import IV2SLS

import lightning_structdl as sd
from lightning_structdl.data.folds import Fold
from lightning_structdl.estimation.npiv.estimators import ESTIMATORS
from lightning_structdl.estimation.npiv.variance import ConditionalVariance
from lightning_structdl.numerics.distance import Projection
from lightning_structdl.numerics.sieves import Sieve
from lightning_structdl.simulation import instrumental
from lightning_structdl.simulation.catalogue import DESIGNS

ROOT = Path(__file__).parents[2]
LINEAR = {"sieve": sd.Polynomial(1), "instrument_basis": sd.Polynomial(1)}
SMALL = {"network": sd.MLP(8, 1), "training": sd.Training(steps=20)}


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    z, z2, v, u = random.normal(size=(4, 600))
    x, group = random.lognormal(size=600), np.arange(600) // 10
    t = z + z2 / 2 + x / 4 + v / 2
    y = t + t**2 / 4 + x + (v + u) * (0.2 + np.abs(z)) / 2
    columns = {"y": y, "t": t, "t2": z2 - z + u, "x": x, "z": z, "z2": z2, "group": group}
    return pd.DataFrame(columns).assign(w=random.uniform(0.2, 3, 600), one=1.0, coin=(z > 0) * 1.0)


def data(frame, **roles):
    usual = {"outcome": "y", "treatment": "t", "covariates": ["x"], "instruments": ["z", "z2"]}
    return sd.CrossFitDataModule(frame, **usual | roles)


def fit(model, data, targets=None, **options):
    return sd.fit(model, data, targets, enable_progress_bar=False, **options)


def figures(result):
    return result.tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("roles", [{}, {"weights": "w"}, {"cluster": "group"}, {"treatment": ["t", "t2"]}])
def test_linear_bases_give_two_stage_least_squares(frame, roles):
    names, weights = roles.get("treatment", ["t"]), frame.w if "weights" in roles else None
    errors = {"cov_type": "clustered", "clusters": frame.group} if "cluster" in roles else {"cov_type": "robust"}
    peer = IV2SLS(frame.y, frame[["one", "x"]], frame[names], frame[["z", "z2"]], weights=weights).fit(**errors)
    small_sample = (60 / 59 * 599 / 598) ** 0.5 if "cluster" in roles else 1
    result = fit(sd.NPIV(**LINEAR), data(frame, **roles))
    assert result.tidy().target.tolist() == [f"MarginalEffect({name})" for name in names]
    np.testing.assert_allclose(figures(result).T, [peer.params[names], small_sample * peer.std_errors[names]], 1e-8)


def test_a_binary_instrument_gives_the_wald_estimate_and_says_what_it_is(frame):
    with pytest.warns(sd.InferenceWarning, match="two values"):
        result = fit(sd.NPIV(), data(frame, covariates=[], instruments="coin"))
    means = frame.groupby("coin")[["y", "t"]].mean().diff().iloc[1]
    assert figures(result)[0, 0] == pytest.approx(means.y / means.t)


def test_a_quadratic_h_gives_polynomial_two_stage_least_squares(frame):
    powers = frame.assign(tt=frame.t**2, zz=frame.z**2, zzz=frame.z**3)
    peer = IV2SLS(frame.y, frame[["one"]], powers[["t", "tt"]], powers[["z", "zz", "zzz"]]).fit()
    (_, a, b), model = peer.params, sd.NPIV(sieve=sd.Polynomial(2))
    targets = [sd.MarginalEffect(), sd.WeightedMarginalEffect("w"), sd.MarginalEffect(at=1.5)]
    result = fit(model, data(frame, covariates=[], instruments="z"), targets)
    slopes, gradient = a + 2 * b * frame.t, np.array([0, 1, 3])
    np.testing.assert_allclose(figures(result)[:, 0], [slopes.mean(), (frame.w * slopes).mean(), a + 3 * b])
    assert figures(result)[2, 1] == pytest.approx((gradient @ peer.cov @ gradient * 600 / 597) ** 0.5)
    np.testing.assert_allclose(result.parameters, np.column_stack([frame.y - peer.resids, slopes]), atol=1e-9)


class KnownVariance(ConditionalVariance):
    def regress(self, exogenous, squares, weights):
        raise NotImplementedError

    def __call__(self, exogenous, residuals, weights):
        return (0.2 + exogenous[:, 0].abs()) ** 2


def test_the_efficient_estimators_follow_their_formulas(frame):
    """Weighted 2SLS for h, and then Γ and the representer as the paper defines them, with dense matrices."""
    model = sd.NPIV(["optimal_plug_in", "efficient_score"], sd.Polynomial(2), variance=KnownVariance())
    result = fit(model, data(frame, covariates=[], instruments="z"))
    y, t, z = frame[["y", "t", "z"]].to_numpy().T
    nu, basis, precision = np.vander(t, 3, True), np.vander(z, 4, True), (0.2 + np.abs(z)) ** -2
    project = basis @ np.linalg.solve(basis.T * precision @ basis, basis.T * precision)
    r = (project @ nu).T * precision @ (project @ nu) / 600
    beta = np.linalg.solve(r, (project @ nu).T * precision @ y / 600)
    residual, slope = y - nu @ beta, beta[1] + 2 * beta[2] * t
    gamma = precision * (project @ ((slope - slope.mean()) * residual))
    f = np.array([0, 1, 2 * t.mean()]) + gamma @ nu / 600
    score = slope - (gamma - precision * (project @ nu @ np.linalg.solve(r, f))) * residual
    np.testing.assert_allclose(figures(result), [[score.mean(), score.std() / 597**0.5]] * 2)


def test_cross_fitted_scores_use_the_other_folds_alone(frame):
    halves = frame.assign(half=np.arange(600) % 2)
    model = sd.NPIV(["plug_in", "cross_fitted_identity_score"], **LINEAR)
    result = fit(model, data(halves, covariates=[], instruments="z", folds="half"))
    train, test = halves[halves.half == 1], halves[halves.half == 0]
    spread = np.cov(train.z, train.t, ddof=0)[0, 1]
    slope = np.cov(train.z, train.y, ddof=0)[0, 1] / spread
    residual = test.y - train.y.mean() - slope * (test.t - train.t.mean())
    np.testing.assert_allclose(result.scores.iloc[::2, 1], slope + (test.z - train.z.mean()) / spread * residual)
    alone = fit(sd.NPIV(**LINEAR), data(halves, covariates=[], instruments="z"))
    np.testing.assert_allclose(figures(result)[:1], figures(alone))


def test_a_folds_sieve_and_weights_ignore_its_held_out_outcomes(frame):
    halves, model = frame.assign(half=np.arange(600) % 2), sd.NPIV(["cross_fitted_efficient_score"])
    changed = halves.assign(y=halves.y + (halves.half == 0) * 5 * np.sin(2 * halves.t))
    first, second = (fit(model, data(each, folds="half")).parameters for each in (halves, changed))
    np.testing.assert_allclose(first[::2], second[::2])
    assert not np.allclose(first[1::2], second[1::2])


@pytest.mark.parametrize("variance", [sd.ProjectedVariance(), sd.NeighbourVariance(40)])
def test_the_conditional_variance_is_learned_from_other_rows(frame, variance):
    z, weights = torch.tensor(frame[["z"]].to_numpy()), torch.full((600,), 1 / 600, dtype=torch.float64)
    truth = 0.3 + z[:, 0] ** 2
    residuals = truth.sqrt() * torch.tensor(np.random.default_rng(1).normal(size=600))
    assert np.corrcoef(variance(z, residuals, weights), truth)[0, 1] > 0.75
    before, after = (variance.regress(z, each**2, weights) for each in (residuals, residuals + 9 * torch.eye(600)[0]))
    assert after[0] == pytest.approx(before[0])
    assert not torch.allclose(before, after)


def test_bootstrap_draws_reweight_whole_clusters(frame):
    result = fit(sd.NPIV(**LINEAR, bootstrap=20), data(frame, cluster="group", covariates=[], instruments="z"))
    draws = []
    for draw in range(20):
        random = np.random.default_rng(Fold(0, 0, 0, None, draw).seed_for("multipliers"))
        moments = np.cov(frame[["z", "t", "y"]].T, aweights=random.exponential(size=600)[frame.group])
        draws.append(moments[0, 2] / moments[0, 1])
    assert figures(result)[0, 1] == pytest.approx(np.std(draws, ddof=1))
    interval = result.diagnostics["bootstrap"]["percentile_intervals"]["MarginalEffect(t)"]
    np.testing.assert_allclose(interval, np.quantile(draws, [0.025, 0.975]))


@pytest.mark.parametrize(("degree", "knots"), [(1, 2), (3, 3), (5, None)])
def test_a_sieves_slopes_are_its_finite_differences(frame, degree, knots):
    inputs = torch.tensor(frame[["t", "x"]].to_numpy())
    sieve = Sieve.over(inputs, degree, knots)
    sieve, points = sieve.of([(), *sieve.singles([0, 1]), ((0, 2), (1, 1))]), 1.3 * inputs
    step = torch.tensor([1e-6, 0], dtype=torch.float64)
    differences = (sieve(points + step) - sieve(points - step)) / 2e-6
    torch.testing.assert_close(sieve.slopes(points, 0), differences, rtol=1e-5, atol=1e-5)


def test_splines_span_the_b_splines_between_their_ends(frame):
    from scipy.interpolate import BSpline

    inputs = torch.tensor(frame[["t"]].to_numpy())
    sieve = Sieve.over(inputs, 3, 4)
    (low, high), standard = sieve.ends[0].tolist(), ((inputs - sieve.centre) / sieve.scale)[:, 0]
    inside = (low < standard) & (standard < high)
    peer = BSpline.design_matrix(standard[inside].numpy(), [low] * 4 + sorted(sieve.knots[0].tolist()) + [high] * 4, 3)
    ours, values = sieve.of([(), *sieve.singles([0])])(inputs[inside]), torch.tensor(peer.toarray())
    projection = Projection(torch.cat([ours, 2 * ours, 0 * ours], dim=1), torch.ones_like(ours[:, 0]))
    assert projection.rank == values.shape[1]
    torch.testing.assert_close(projection(values), values)


@pytest.mark.parametrize(
    ("name", "term"),
    [("npiv_curved", "t^3"), ("npiv_skewed", "t^2"), ("npiv_lottery", "t*x0"), ("npiv_crowded", "t*x3")],
)
def test_the_default_is_right_where_two_stage_least_squares_is_not(name, term):
    design = DESIGNS[name]
    result = design.fit(0, 6000)
    (estimate, error), (linear, linear_error) = (
        figures(result)[0],
        figures(fit(sd.NPIV(**LINEAR), design.data(0, 6000)))[0],
    )
    assert term in result.diagnostics["sieve"]["endogenous_terms"]
    assert abs(estimate - 1) < 3 * error < 0.15
    assert abs(linear - 1) > 3 * linear_error


def test_units_change_nothing_but_the_units(frame):
    rescaled = frame.assign(y=1e6 * frame.y + 1e9, t=frame.t / 1e3 + 7, x=1e5 * frame.x, z=frame.z - 2000)
    plain, scaled = (figures(fit(sd.NPIV(["plug_in", "efficient_score"]), data(each))) for each in (frame, rescaled))
    np.testing.assert_allclose(scaled, 1e9 * plain, rtol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"sieve": sd.Splines()}, SMALL])
def test_structure_restricts_the_derivative(frame, settings):
    points = pd.DataFrame({"t": [-1, -1, 2], "x": [0.5, 2, 0.5]})
    roles = {"covariates": ["x", "w"]}
    linear, additive = (
        fit(sd.NPIV(**settings, **{kind: ["t"]}), data(frame, **roles)).predict(points.assign(w=1)).t
        for kind in ("linear", "additive")
    )
    np.testing.assert_allclose(linear, linear[0])
    assert additive[0] == pytest.approx(additive[1])
    assert additive[2] > additive[0] + 0.5  # The true slopes are 0.5 and 2.


@pytest.mark.parametrize("critic", [None, sd.MLP(16, 1)])
def test_a_network_learns_a_curve(critic):
    design = DESIGNS["npiv_skewed"]
    result = fit(sd.NPIV(["plug_in", "identity_score"], network=sd.MLP(16, 1), critic=critic), design.data(0, 1000))
    slopes = result.parameters.t
    assert np.corrcoef(slopes, design.draw(0, 1000).t)[0, 1] > 0.7
    (plug_in, withheld), (score, error) = figures(result)
    assert plug_in == pytest.approx(slopes.mean())
    assert abs(plug_in - 1) < 0.4  # Two-stage least squares gives 2.
    assert abs(score - 1) < 3 * error
    assert np.isnan(withheld)
    assert any("No error is reported for 'plug_in'" in str(each) for each in result.warnings)


def test_a_deep_sigmoid_network_is_not_flattened_by_the_penalty(frame):
    model = sd.NPIV(network=sd.MLP(8, 3, "Sigmoid"), training=sd.Training(steps=100))
    slopes = fit(model, data(frame, covariates=[])).parameters.t
    assert np.polyfit(frame.t, slopes, 1)[0] == pytest.approx(0.5, abs=0.2)


def test_irrelevant_covariates_do_not_pull_a_network_towards_least_squares():
    random = np.random.default_rng(0)
    (z, v), x = random.normal(size=(2, 800)), random.normal(size=(12, 800))
    table = instrumental.table(x, z[None], y=z / 4 + 2 * v, t=z / 4 + v)
    roles = {"covariates": [f"x{k}" for k in range(12)], "instruments": "z0"}
    peer = IV2SLS(table.y, sm.add_constant(table[roles["covariates"]]), table.t, table.z0).fit()
    result = fit(sd.NPIV(["plug_in", "identity_score"], **SMALL), data(table, **roles))
    np.testing.assert_allclose(figures(result)[:, 0], peer.params["t"], atol=0.05)  # Least squares gives 1.94.
    assert result.diagnostics["linear"]["two_stage_least_squares[t]"] == pytest.approx(peer.params["t"])


def test_what_a_network_adds_to_the_sieves_estimate_counts_as_error(frame):
    """With a linear sieve the score is two-stage least squares, plus what the network's bends add."""
    result = fit(
        sd.NPIV(**SMALL, sieve=sd.Polynomial(1), instrument_basis=sd.Polynomial(3)),
        data(frame, covariates=[], instruments="z"),
    )
    linear = IV2SLS(frame.y, frame.one, frame.t, frame[["z"]].assign(zz=frame.z**2)).fit()
    moved = sm.OLS(frame.t, frame[["one", "z"]].assign(zz=frame.z**2)).fit().fittedvalues
    score = result.parameters.t + (moved - moved.mean()) / moved.var(ddof=0) * (frame.y - result.parameters.h)
    added = score.mean() - linear.params["t"]
    np.testing.assert_allclose(figures(result)[0], [score.mean(), (score.var(ddof=0) / 598 + added**2) ** 0.5])
    assert abs(added) > 1e-3


def test_an_overfitted_network_does_not_narrow_the_interval():
    random = np.random.default_rng(0)
    (z, v, u), x = random.normal(size=(3, 400)), random.normal(size=(5, 400))
    table = instrumental.table(x, z[None], y=2 * z + 1.5 * v + u, t=2 * z + v)
    rows = data(table, covariates=[f"x{k}" for k in range(5)], instruments="z0")
    result = fit(sd.NPIV(linear=["t"], network=sd.MLP(16, 1), training=sd.Training(150, penalty=1)), rows)
    assert (table.y - result.parameters.h).std() < 0.9 * 1.25**0.5
    assert figures(result)[0, 1] > 0.95 * (1.25 / 4 / 400) ** 0.5


def test_networks_do_not_depend_on_how_folds_and_draws_are_grouped(frame):
    settings = {**SMALL, "estimators": list(ESTIMATORS), "sieve": sd.Polynomial(2), "bootstrap": 20}
    together, apart = (fit(sd.NPIV(**settings, folds_per_pass=size), data(frame, folds=3)) for size in (23, 2))
    assert together.tidy().std_error.isna().tolist() == [name == "cross_fitted_identity_score" for name in ESTIMATORS]
    assert any("no bootstrap allows for" in str(each) for each in together.warnings)
    np.testing.assert_allclose(figures(together), figures(apart), rtol=1e-3)


def test_a_saved_run_predicts_by_command_and_estimates_further_targets(frame, tmp_path, structdl):
    untidy = frame.assign(x=frame.x.mask(frame.index % 9 == 0), region=np.array(list("abc"))[frame.index % 3])
    model = sd.NPIV(["efficient_score", "cross_fitted_identity_score"], **SMALL)
    result = fit(model, data(untidy, covariates=["x", "region"], folds=2), max_steps=20)
    result.save(tmp_path / "run")
    new = untidy[["t", "x", "region"]]
    new.to_csv(tmp_path / "new.csv", index=False)
    command = ["predict", tmp_path / "run", tmp_path / "new.csv", "--output", tmp_path / "out.csv"]
    assert structdl(*command)[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[["h", "t"]], result.parameters, atol=1e-9)
    above, below = (result.predict(new.assign(t=new.t + step)).h for step in (1e-5, -1e-5))
    np.testing.assert_allclose((above - below) / 2e-5, result.parameters.t, atol=1e-5)
    again = sd.load(tmp_path / "run").estimate([sd.MarginalEffect()], enable_progress_bar=False)
    np.testing.assert_allclose(figures(again), figures(result))


def test_the_first_stage_f_is_the_robust_one_and_warns_when_weak(frame):
    peer = sm.OLS(frame.t, frame[["one", "x", "w"]]).fit(cov_type="HC0")
    with pytest.warns(sd.WeakInstrumentWarning, match="barely predict 't'"):
        result = fit(sd.NPIV(**LINEAR), data(frame, instruments="w"))
    assert result.diagnostics["first_stage"]["f_statistic"] == pytest.approx(peer.tvalues["w"] ** 2)
    with pytest.warns(sd.WeakInstrumentWarning):  # Each is moved strongly, but by the same instrument.
        fit(sd.NPIV(), data(frame.assign(t2=frame.z + frame.z2), treatment=["t", "t2"], instruments=["z", "w"]))
    assert not fit(sd.NPIV(), data(frame)).warnings


@pytest.mark.parametrize(
    ("settings", "roles", "message"),
    [
        ({}, {"instruments": []}, "too few instruments"),
        ({}, {"treatment": ["t", "t2"], "instruments": "z"}, "too few instruments"),
        ({"sieve": sd.Splines()}, {"instruments": "coin"}, "too few instruments: h has"),
        ({"sieve": sd.Splines(3, 80)}, {"where": "group < 20"}, "more than 200 rows can support"),
        ({}, {"selected": "coin"}, "no 'selected'"),
        ({}, {"outcome": ["y", "w"]}, "one outcome"),
        ({}, {"derive": {"twice": "2 * t"}, "covariates": ["twice"]}, "covariates determine"),
        ({"linear": ["z"]}, {}, "under 'linear'"),
        ({"estimators": ["plugin"]}, {}, "Did you mean 'plug_in'"),
        ({"estimators": ["cross_fitted_identity_score"]}, {"splitting": sd.NoSplitting()}, "cannot use NoSplitting"),
        ({"critic": sd.MLP()}, {}, "Set network"),
        ({"instrument_basis": sd.Splines()}, {}, "needs a sieve"),
        ({"network": sd.MLP(), "training": sd.Training(batch_size=8)}, {}, "all rows at every step"),
        ({"bootstrap": 3}, {}, "draws from 20"),
    ],
)
def test_mistakes_are_refused(frame, settings, roles, message):
    with pytest.raises(sd.InputError, match=message):
        fit(sd.NPIV(**settings), data(frame, **roles))


@pytest.mark.parametrize("target", [sd.Contrast(), sd.AverageParameter("t")])
def test_other_targets_are_refused_by_name(frame, target):
    with pytest.raises(sd.InputError, match=f"NPIV cannot supply {type(target).__name__}"):
        fit(sd.NPIV(), data(frame), target)


def test_a_config_can_name_every_part(frame, structdl, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "fit.yaml").write_text(
        "model: {class_path: NPIV, init_args: {estimators: [plug_in, efficient_score], variance: NeighbourVariance,\n"
        "  sieve: {class_path: Splines, init_args: {knots: 1}}, additive: [x]}}\n"
        "data: {outcome: y, treatment: t, covariates: [x], instruments: [z, z2]}\n"
        "targets: [{class_path: WeightedMarginalEffect, init_args: {weight: w}}]\n"
    )
    first = ["--config", tmp_path / "fit.yaml", "--data.table", tmp_path / "table.csv", "--output", tmp_path / "a"]
    assert structdl("fit", *first)[0] == 0
    assert structdl("fit", "--config", tmp_path / "a" / "config.yaml", "--output", tmp_path / "b")[0] == 0
    model = sd.NPIV(
        ["plug_in", "efficient_score"], sd.Splines(knots=1), additive=["x"], variance=sd.NeighbourVariance()
    )
    expected = figures(fit(model, data(frame), sd.WeightedMarginalEffect("w")))
    np.testing.assert_allclose(figures(sd.load(tmp_path / "b")), expected)


@pytest.mark.parametrize("effect", [instrumental.squared, instrumental.interacted])
def test_the_third_designs_have_an_average_derivative_of_one(effect):
    t, x = DESIGNS["npiv_2"].draw(0, 100_000)[["t", "x0"]].to_numpy().T
    assert np.mean(effect(t + 1e-4, x) - effect(t - 1e-4, x)) / 2e-4 == pytest.approx(1, abs=0.015)


def test_a_calibrated_design_has_the_effect_asked_for_and_is_endogenous(frame):
    design = instrumental.calibrated(data(frame.assign(y=frame.x - 2 * frame.t + frame.t2)), -2.0, endogeneity=0.6)
    (estimate, error), drawn = figures(design.fit(0, 20_000))[0], design.draw(0, 20_000)
    assert abs(estimate - design.truth) < 3 * error < 0.06
    assert sm.OLS(drawn.y, sm.add_constant(drawn[["t", "x0"]])).fit().params["t"] > -1.9


def test_gasoline_is_near_two_stage_least_squares_for_any_seed(public_data, structdl, tmp_path):
    arguments = ["--config", ROOT / "configs/gasoline.yaml", "--data.table", public_data / "gasoline.csv"]
    for seed in "07":
        assert structdl("fit", *arguments, "--seed_everything", seed, "--output", tmp_path / seed)[0] == 0
        estimate, error = figures(sd.load(tmp_path / seed))[0]
        assert abs(estimate + 0.8413) < 0.2214
        assert error < 0.35


def test_a_deep_network_does_not_fit_gasoline_with_wild_slopes(public_data):
    """Instruments that vary by state leave slopes that vary by household free, but for the penalty on the response."""
    covariates = ["log_y", "log_hhsize", "log_driver", "log_hhr_age", "total_wrkr", "publictransit_d"]
    rows = sd.CrossFitDataModule(
        public_data / "gasoline.csv", "log_q", "log_p", covariates, instruments="distance_oil1000"
    )
    result = fit(sd.NPIV(network=sd.MLP(10, 3, "ReLU"), training=sd.Training(steps=200)), rows, seed=1000)
    assert abs(figures(result)[0, 0] + 0.8413) < 2 * 0.2214
    assert result.parameters.log_p.std() < 2


def test_the_gasoline_example_prints_its_table(public_data, capsys):
    runpy.run_path(str(ROOT / "examples/gasoline.py"))["main"](["--bootstrap", "20", "--steps", "2"])
    lines = capsys.readouterr().out.splitlines()
    assert "-0.84 (0.22)" in next(line for line in lines if line.startswith("Two-stage"))
    assert "-0.72 (0.17)" in next(line for line in lines if line.startswith("Least squares"))


@pytest.mark.parametrize(
    ("study", "lines"), [("default", 10), ("splines", 4), ("networks", 4), ("band", 2), ("scale", 1)]
)
def test_the_benchmark_runs(study, lines, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    runpy.run_path(str(ROOT / "benchmarks/npiv.py"))["main"]([study, "--draws", "1", "--rows", "400", "--steps", "2"])
    assert capsys.readouterr().out.count("400 rows") == lines
