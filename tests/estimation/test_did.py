"""Difference in differences, against published tables, regressions and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lightning_structdl as sd
from lightning_structdl.estimation.did.stages import DiDPass

EVERYTHING = [sd.EffectOnTreated(), sd.EventStudy(), sd.CohortEffects(), sd.GroupTimeEffects()]
SHORT = {"training": sd.Training(steps=20)}


def panel(cohorts=(2, 3, 9), units=150, periods=5, trend=0.0, noise=1.0):
    """The effect is 1 + the event time. With a trend, it rises with x², as does the chance of early adoption."""
    random = np.random.default_rng(0)
    x, (unit, time) = random.uniform(-2, 2, units), np.divmod(np.arange(units * periods), periods)
    ranks = (-bool(trend) * x**2 + 2 * random.normal(size=units)).argsort().argsort()
    first = np.array(cohorts)[ranks * len(cohorts) // units][unit]
    frame = pd.DataFrame({"unit": unit, "time": time, "first": first, "x": x[unit], "t": 1 * (time >= first)})
    untreated = random.normal(size=units)[unit] + np.sin(time) + trend * time * frame.x**2
    frame["y"] = untreated + frame.t * (1 + time - first) + noise * random.normal(size=len(unit))
    return frame.assign(state=unit // 3, w=random.uniform(1, 3, units)[unit])


def fit(frame, targets=None, model=None, covariates=(), trainer=None, **options):
    data = sd.CrossFitDataModule(frame, "y", "t", covariates, **{"unit": "unit", "time": "time", **options})
    return sd.fit(model or sd.DiD(), data, targets, enable_progress_bar=False, **trainer or {})


def table(result):
    return result.tidy().set_index("target")[["estimate", "std_error"]]


def told(result):
    return "\n".join(map(str, result.warnings))


@pytest.fixture(scope="module")
def counties(public_data):
    frame = pd.read_csv(public_data / "mpdta.csv")
    frame["t"] = (frame["first.treat"] > 0) & (frame.year >= frame["first.treat"])
    return frame.rename(columns={"lemp": "y", "countyreal": "unit", "year": "time"})


@pytest.mark.parametrize(
    ("control", "means", "cell", "p_value"),
    [
        ("never", [(-0.039951, 0.012034), (-0.031018, 0.012446), (-0.077240, 0.019965)], (-0.07042, 0.03098), 0.16812),
        (
            "not_yet",
            [(-0.039764, 0.012052), (-0.030462, 0.012575), (-0.077399, 0.019560)],
            (-0.07832, 0.03039),
            0.16814,
        ),
    ],
)
def test_minimum_wages_agree_with_callaway_and_santanna(counties, control, means, cell, p_value):
    targets = [sd.EffectOnTreated(), sd.CohortEffects(average=True), sd.EventStudy(average=True), sd.GroupTimeEffects()]
    result = fit(counties, targets, sd.DiD(control))
    found, expected = table(result).iloc[[0, 1, 2, 4]], np.array([*means, cell])
    assert found.index[-1] == "GroupTimeEffects(2004, 2005)"
    np.testing.assert_allclose(found.estimate, expected[:, 0], rtol=1e-4)
    np.testing.assert_allclose(found.std_error, expected[:, 1] * (500 / 499) ** 0.5, rtol=2e-4)
    assert result.diagnostics["earlier_trends"]["p_value"] == pytest.approx(p_value, abs=1e-5)


def test_the_event_study_and_cohorts_of_minimum_wages(counties):
    found = table(fit(counties, [sd.EventStudy(last=1), sd.CohortEffects()]))[:7]
    assert found.index[[0, 5]].tolist() == ["EventStudy(-3)", "CohortEffects(2004)"]
    np.testing.assert_allclose(
        found.estimate, [0.03051, -0.00056, -0.02446, -0.01993, -0.05096, -0.07975, -0.02291], atol=6e-6
    )
    np.testing.assert_allclose(
        found.std_error, [0.01503, 0.01329, 0.01424, 0.01183, 0.01689, 0.02637, 0.0167], rtol=2e-3
    )


@pytest.mark.parametrize(
    ("settings", "cell", "base", "controls"),
    [
        ({}, (2, 4), 1, "first == 9"),
        ({}, (3, 1), 0, "first == 9"),
        ({"control": "not_yet"}, (2, 3), 1, "first > 3"),
        ({"control": "not_yet"}, (4, 1), 0, "first != 4"),
        ({"control": "not_yet", "anticipation": 1}, (2, 2), 0, "first > 3"),
        ({"control": "not_yet", "base_period": "universal"}, (4, 0), 3, "first == 9"),
    ],
)
def test_a_cell_is_a_regression_of_changes_with_weights_clusters_and_gaps(settings, cell, base, controls):
    frame = panel((2, 3, 4, 9), 200)
    frame = frame[(frame.time != frame["first"]) & (frame.index % 11 > 0) | (frame.time == frame["first"])]
    found = table(fit(frame, sd.GroupTimeEffects(), sd.DiD(**settings), weights="w", cluster="state"))
    wide = frame.pivot(index=["unit", "first", "state", "w"], columns="time", values="y").reset_index()
    lead = 1 + settings.get("anticipation", 0)
    known = wide.apply(lambda row: row["first"] == 9 or pd.notna(row[row["first"] - lead]), axis=1)
    wide = wide[known].assign(change=wide[cell[1]] - wide[base], treated=1.0 * (wide["first"] == cell[0]))
    wide = wide.query(f"treated == 1 or {controls}").dropna(subset="change")
    clustering = {"groups": wide.state, "use_correction": False}
    reference = smf.wls("change ~ treated", wide, weights=wide.w).fit(cov_type="cluster", cov_kwds=clustering)
    expected = [reference.params["treated"], reference.bse["treated"] * (67 / 66) ** 0.5]
    assert found.loc[f"GroupTimeEffects{cell}"].tolist() == pytest.approx(expected)


def test_two_periods_of_words_are_the_textbook_case():
    frame = panel((1, 9), periods=2)
    expected = smf.ols("y ~ I(first == 1) * time", frame).fit().params.iloc[-1]
    result = fit(frame.assign(time=frame.time.map({0: "pre", 1: "post"}), t=frame.t.map({0: "no", 1: "yes"})))
    assert result.tidy().estimate.tolist() == pytest.approx([expected])
    assert "earlier_trends" not in result.diagnostics


def test_with_no_never_treated_units_the_last_cohort_is_only_a_control():
    result = fit(panel((1, 3), noise=0), model=sd.DiD("not_yet"))
    assert result.tidy().estimate[0] == pytest.approx(1.5)
    assert "300 treated rows have no control" in told(result)


def test_covariates_remove_a_curved_trend():
    frame = panel(units=600, trend=0.5, noise=0.3)
    plain, learned = (fit(frame, model=sd.DiD("not_yet"), covariates=each, folds=3) for each in ([], "x"))
    assert plain.tidy().ci_low[0] > 1.8 and "differ before treatment" in told(plain)
    assert (
        learned.tidy().estimate[0] == pytest.approx(1.8, abs=0.1)
        and learned.tidy().std_error[0] < plain.tidy().std_error[0]
    )
    changes = learned.predict(pd.DataFrame({"x": [0.0, 1.5]}))["trend[2]"]
    np.testing.assert_allclose(changes, np.sin(2) - np.sin(1) + np.array([0, 1.125]), atol=0.2)


def test_with_no_trend_learned_it_is_inverse_probability_weighting(monkeypatch):
    frame, chance, score = panel((1, 9), 1000, 2, trend=1), np.zeros(2000), DiDPass.score

    def without_trend(self, position):
        (record := score(self, position)).departures.zero_()
        chance[record.rows] = record.chances[:, 0]
        return record

    monkeypatch.setattr(DiDPass, "score", without_trend)
    found = fit(frame, model=sd.DiD(network=sd.MLP()), covariates="x", folds=2).tidy().iloc[0]
    change, treated, chance = np.diff(frame.y)[::2], frame.t.to_numpy()[1::2] == 1, chance[::2]
    odds = (chance / (1 - chance))[~treated]
    assert found.estimate == pytest.approx(change[treated].mean() - np.average(change[~treated], weights=odds))
    assert found.plugin == pytest.approx(change[treated].mean() - change[~treated].mean())
    assert np.corrcoef(chance, frame.x[::2] ** 2)[0, 1] > 0.8


def test_covariates_are_read_at_the_base_period_and_never_after_treatment():
    frame, model = panel((1, 2, 9), periods=3), sd.DiD("not_yet", **SHORT)
    frame["x"] += np.random.default_rng(1).normal(size=len(frame))
    swapped = frame.copy()  # A permutation leaves the encoding as it is.
    swapped.loc[frame.t == 1, "x"] = frame.x[frame.t == 1].to_numpy()[::-1]
    one, other = (table(fit(each, sd.GroupTimeEffects(), model, "x", folds=2)) for each in (frame, swapped))
    pd.testing.assert_frame_equal(one, other, atol=1e-6)


def test_a_saved_run_gives_further_targets_without_training(tmp_path, monkeypatch):
    frame = panel(trend=0.3).assign(time=lambda frame: "wave " + (frame.time + 8).astype(str))
    options = {
        "covariates": "x",
        "folds": 2,
        "repeats": 2,
        "weights": "w",
        "cluster": "state",
        "trainer": {"max_steps": 20},
    }
    whole = fit(frame, EVERYTHING, **options)
    whole.save(tmp_path / "run")
    monkeypatch.setattr(sd.Stack, "fit", None)
    again = sd.load(tmp_path / "run").estimate(EVERYTHING[1:])
    pd.testing.assert_frame_equal(table(again), table(whole)[1:], atol=1e-6)
    assert "CohortEffects(wave 10)" in again.summary() and "clustered by state" in again.summary()
    drawn = again.figures("event study")["event study"].axes[0].lines
    assert [*drawn[0].get_ydata(), *drawn[1].get_ydata()] == table(again).estimate[:5].tolist()


def test_ranks_and_resuming_give_the_same_answer(tmp_path):
    runs = [{}, {"devices": 2, "resume": tmp_path}, {"resume": tmp_path}]
    one, *others = (table(fit(panel(), EVERYTHING, sd.DiD(**SHORT), "x", trainer, folds=2)) for trainer in runs)
    for other in others:
        pd.testing.assert_frame_equal(other, one, atol=1e-5)


@pytest.mark.parametrize("covariates", [[], ["x"]])
def test_small_cohorts_are_told_apart(covariates):
    frame = panel((3, 9), noise=0.1)
    frame["first"] = frame["first"].mask(frame.unit < 1, 1).mask(frame.unit.between(1, 4), 2)
    frame["y"] -= frame.t * (frame.time - 3)
    frame["y"] += (on := 1 * (frame.time >= frame["first"])) - frame.t
    result = fit(frame.assign(t=on), [sd.EffectOnTreated(), sd.CohortEffects()], sd.DiD(**SHORT), covariates)
    np.testing.assert_allclose(table(result).estimate, 1, atol=0.3)
    assert table(result).std_error.isna().tolist() == [False, True, False, False]
    assert "'CohortEffects(1)' is one treated cluster" in told(result) and "'CohortEffects(2)' are small" in told(
        result
    )


def test_one_treated_state_has_no_error():
    frame = panel()
    result = fit(frame.assign(state=frame.state.mask(frame["first"] < 9, -1)), cluster="state")
    assert np.isnan(result.tidy().std_error[0]) and "changes within a unit in only 1 cluster" in told(result)


def test_one_treated_cluster_in_the_second_dimension_has_no_error():
    frame = panel()
    result = fit(frame.assign(trade=(frame.unit % 37).mask(frame["first"] < 9, -1)), cluster=["state", "trade"])
    assert np.isnan(result.tidy().std_error[0]) and "is one treated cluster" in told(result)


def test_units_without_a_base_period_are_named_and_left_out():
    frame = panel()
    gap = frame.query("first == 3 and time == 2").index[-1]
    result = fit(frame.assign(t=frame.t.mask(frame.unit == 0, 1)).drop(gap))
    assert "treated from the start: '0'" in told(result) and f"measured from: '{gap // 5}'" in told(result)
    assert result.tidy().estimate[0] == pytest.approx(fit(frame[~frame.unit.isin([0, gap // 5])]).tidy().estimate[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derive": {"t": "(t == 1) | ((unit == 7) & (time == 0))"}}, "switches off again in the units '7'"),
        ({"derive": {"t": "first < 9"}}, "treated from the start.*derive"),
        ({"derive": {"t": "first"}}, "treatment of 0 and 1"),
        ({"where": "first < 9"}, "control='not_yet'"),
        ({"time": None}, "needs data.unit and data.time"),
        ({"instruments": "x"}, "takes no data.instruments"),
        ({"cluster": ["unit", "time"]}, "leave the period out"),
        ({"targets": sd.Contrast()}, "DiD cannot supply Contrast"),
        ({"targets": sd.EffectOnTreated(0, 1)}, "Give it no arguments"),
        ({"targets": sd.EventStudy(first=5)}, "These data have -2 to 2"),
        ({"targets": sd.EventStudy(), "model": sd.Linear(), "unit": None, "time": None}, "Use the model DiD"),
        ({"covariates": "x", "where": "(first < 9) | (unit < 4)"}, "clusters to learn from"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sd.InputError, match=message):
        fit(panel(), **options)


def test_the_summary_and_the_report_tell_the_design(tmp_path):
    (result := fit(panel(), EVERYTHING)).report(tmp_path / "report.html")
    for text in (" ".join(result.summary().split()), (tmp_path / "report.html").read_text()):
        assert "clustered by unit (150 clusters)" in text and "250 rows of 100 units in 2 cohorts" in text
        assert "parallel trends before treatment: χ²(3)" in text
