"""NPIV's structural function and its uniform band."""

import numpy as np
import pandas as pd
import pytest
import torch
from linearmodels.iv import IV2SLS
from scipy import stats
from scipy.interpolate import BSpline

import lightning_structdl as sd
from lightning_structdl.numerics.lepski import choose_band, critical_value_at
from lightning_structdl.simulation.catalogue import DESIGNS

AT = [-1.5, -0.5, 0.5, 1.5]
CURVE = sd.MeanOutcome(at=AT)


@pytest.fixture(scope="module")
def frame():
    return DESIGNS["npiv_curved"].draw(0, 800).assign(one=1.0, coin=lambda each: (each.z0 > 0) * 1.0)


def fit(frame, targets=CURVE, model=None, covariates=("x0",), instruments="z0", **roles):
    data = sd.CrossFitDataModule(frame, "y", "t", list(covariates), instruments=instruments, **roles)
    return sd.fit(model or sd.NPIV(), data, targets, enable_progress_bar=False)


def truth(at):
    return np.array(at) + np.sin(np.pi * np.array(at) / 2)


def multiples(table):
    return ((table.ci_high - table.estimate) / table.std_error).to_numpy()


def test_a_given_sieve_gives_the_two_stage_curve_and_a_warning(frame):
    powers = frame.assign(tt=frame.t**2, zz=frame.z0**2, zzz=frame.z0**3)
    peer = IV2SLS(frame.y, frame[["one"]], powers[["t", "tt"]], powers[["z0", "zz", "zzz"]]).fit()
    with pytest.warns(sd.InferenceWarning, match="only if the sieve contains h"):
        result = fit(frame, model=sd.NPIV(sieve=sd.Polynomial(2)), covariates=[])
    basis = np.vander(AT, 3, True)
    np.testing.assert_allclose(result.tidy().estimate, basis @ peer.params)
    np.testing.assert_allclose(result.covariance, basis @ peer.cov.to_numpy() @ basis.T * 800 / 797)
    assert "band" not in result.diagnostics


def test_the_chosen_curve_is_spline_least_squares_if_the_treatment_is_its_own_instrument():
    t = np.repeat(np.linspace(-2, 2, 21), 40)  # The ends hold the outer 2.5%, so the splines have no tails.
    frame = pd.DataFrame({"t": t, "z0": t, "y": np.sin(3 * t) + np.random.default_rng(0).normal(size=840) / 10})
    result = fit(frame, covariates=[])
    segments = result.diagnostics["band"]["dimension"] - 3
    knots = [-2.0] * 4 + [t[round(839 * k / segments)] for k in range(1, segments)] + [2.0] * 4
    basis, wanted = (BSpline.design_matrix(each, knots, 3).toarray() for each in (t, AT))
    assert segments >= 4
    np.testing.assert_allclose(result.tidy().estimate, wanted @ np.linalg.lstsq(basis, frame.y)[0], atol=1e-4)


def test_the_band_and_the_first_stage_see_both_dimensions_of_clusters(frame):
    rows = pd.concat([frame[:400]] * 2, ignore_index=True).assign(pair=np.arange(800) // 2, copy=np.arange(800) % 400)
    one, other = (fit(rows, cluster=each).diagnostics for each in (["pair", "copy"], ["copy", "pair"]))
    assert one["band"]["critical_value"] == pytest.approx(other["band"]["critical_value"], rel=1e-4)
    assert one["first_stage"]["f_statistic"] == pytest.approx(other["first_stage"]["f_statistic"])
    assert one["first_stage"]["f_statistic"] < 0.6 * fit(rows, cluster="pair").diagnostics["first_stage"]["f_statistic"]


def test_the_band_holds_the_curve_is_drawn_and_is_saved(frame, tmp_path):
    result = fit(frame, [sd.MarginalEffect(), CURVE])
    result.save(tmp_path, rows=False)
    loaded, band = sd.load(tmp_path), result.diagnostics["band"]
    table = loaded.tidy(simultaneous=True)
    curve = table[1:]
    assert band["targets"] == curve.target.tolist() == [f"MeanOutcome(t={each})" for each in AT]
    assert ((curve.ci_low < truth(AT)) & (truth(AT) < curve.ci_high) & (curve.std_error < 0.2)).all()
    np.testing.assert_allclose(multiples(curve), band["critical_value"] + band["allowance"])
    assert multiples(table)[0] < 2.6 < band["critical_value"]
    np.testing.assert_allclose(multiples(loaded.tidy()), 1.96, atol=1e-3)
    assert f"a spline of {band['dimension']} terms" in loaded.summary()
    drawn = loaded.plot_curves().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (drawn.min(), drawn.max()) == pytest.approx((curve.ci_low.min(), curve.ci_high.max()))
    new = frame.assign(t=AT[0])
    assert curve.plugin.iloc[0] == pytest.approx(loaded.predict(new).h.mean())


def test_a_point_does_not_depend_on_what_else_is_asked(frame):
    model = sd.NPIV(["plug_in", "cross_fitted_efficient_score"], bootstrap=20)
    mixed = fit(frame, [CURVE, sd.MarginalEffect(), sd.MeanOutcome()], model, folds=2).tidy()
    alone = fit(frame, sd.MeanOutcome(at=AT[1]), sd.NPIV(["cross_fitted_identity_score"]), folds=2).tidy()
    slope, columns = fit(frame, sd.MarginalEffect(), model, folds=2).tidy(), ["estimate", "std_error"]
    np.testing.assert_allclose(mixed[columns].iloc[[1, 4, 5]], pd.concat([alone, slope])[columns])
    np.testing.assert_allclose(mixed[columns].iloc[6], [frame.y.mean(), frame.y.sem()], rtol=0.02)


def test_copies_of_a_row_in_one_cluster_do_not_narrow_the_band(frame):
    copies = pd.concat([frame.assign(row=frame.index)] * 3, ignore_index=True)
    once, thrice = fit(frame, covariates=[]), fit(copies, covariates=[], cluster="row")
    assert once.diagnostics["band"]["dimension"] == thrice.diagnostics["band"]["dimension"]
    np.testing.assert_allclose(once.tidy().std_error, thrice.tidy().std_error, rtol=0.1)


def test_a_networks_curve_is_corrected_after_the_fit(frame):
    result = fit(frame, sd.MarginalEffect(), sd.NPIV(network=sd.MLP(8, 1), training=sd.Training(steps=20)))
    table = result.estimate(CURVE, enable_progress_bar=False).tidy()
    assert (abs(table.estimate - truth(AT)) < 3 * table.std_error).all()
    assert abs(table.plugin - truth(AT)).max() > 2 * abs(table.estimate - truth(AT)).max()


def test_it_says_where_there_is_no_band_or_no_data(frame):
    with pytest.warns(sd.InferenceWarning, match="identify a cubic"):
        assert "band" not in fit(frame, instruments="coin").diagnostics
    with pytest.warns(sd.InferenceWarning, match=r"beyond 'MeanOutcome\(t=9\)', so"):
        fit(frame, sd.MeanOutcome(at=[0, 9]))
    assert not fit(frame, sd.MeanOutcome(at=[0, 9]), sd.NPIV(linear=["t"])).warnings


@pytest.mark.parametrize(
    ("biases", "chosen", "covered"), [([0, 0, 0, 0], 4, 2), ([9, 0, 0, 0], 5, 2), ([0, 0, 0, 9], 7, 4)]
)
def test_lepskis_choice_and_critical_value_for_independent_estimates(biases, chosen, covered):
    estimates = torch.tensor(biases, dtype=torch.float64)[:, None].expand(4, 6)
    band = choose_band([4, 5, 7, 11], estimates, torch.eye(24, dtype=torch.float64), 6, seed=0)
    assert band.dimension == chosen
    for level in (0.8, 0.95, 0.99):
        sidak = stats.norm.isf((1 - level ** (1 / (6 * covered))) / 2)
        assert critical_value_at(level, band.critical_value) == pytest.approx(sidak, abs=0.06)
