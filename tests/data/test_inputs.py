"""What users bring: each kind of table gives the right result or a message with the remedy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import lightning_structdl as sd
from lightning_structdl.simulation.catalogue import DESIGNS

N = 400


def make(n=N):
    random = np.random.default_rng(0)
    x, t, d = random.normal(size=n), random.normal(size=n), random.integers(2, size=n)
    index = 0.3 + 0.5 * t + 0.4 * d + 0.3 * x
    latent = index + random.normal(size=n)
    outcomes = {"y": latent, "bought": (latent > 0) * 1, "share": stats.norm.cdf(latent), "spent": latent.clip(0)}
    design = {"z": t + random.normal(size=n), "w": random.uniform(1, 3, n), "shop": np.arange(n) % 40}
    return pd.DataFrame({"x": x, "t": t, "d": d, "visits": random.poisson(np.exp(index)), **outcomes, **design})


TABLE = make()
OUTCOMES = {"Linear": "y", "Logit": "bought", "Probit": "bought", "Fractional": "share", "Poisson": "visits"}
OUTCOMES |= {"Tobit": "spent", "Gamma": "share", "NegativeBinomial": "visits"}
OUTCOMES |= dict.fromkeys(["Gaussian", "Quantile", "Absolute", "Huber", "Cauchy", "NPIV"], "y")
every_model = pytest.mark.parametrize("model", OUTCOMES)
structural = pytest.mark.parametrize("model", [name for name in OUTCOMES if name != "NPIV"])


def fit(model, table, treatment="t", targets=None, **data):
    """With no covariates, so that nothing is trained."""
    data = {"outcome": OUTCOMES[model], "instruments": ["z"] * (model == "NPIV"), **data}
    module = sd.CrossFitDataModule(table, treatment=treatment, **data)
    return sd.fit(getattr(sd, model)(), module, targets, enable_progress_bar=False)


def learn(table, covariates=("x",), treatment="t", steps=40, **data):
    module = sd.CrossFitDataModule(table, "y", treatment, covariates, **{"folds": 2, **data})
    return sd.fit(sd.Linear(training=sd.Training(steps=steps)), module, enable_progress_bar=False)


def sample(table, covariates=(), treatment="t", outcome="y", **data):
    return sd.CrossFitDataModule(table, outcome, treatment, covariates, **data).sample


def numbers(result):
    return result.tidy()[["estimate", "std_error"]].to_numpy()


def with_cells(name, *values):
    """The table, with the first cells of a column replaced."""
    return TABLE.assign(**{name: [*values, *TABLE[name][len(values) :]]})


def messages(result):
    return " ".join(map(str, result.warnings))


def test_missing_covariates_are_imputed_and_flagged_in_fitting_and_in_prediction():
    table = with_cells("x", np.nan, np.nan).assign(kind=[None, *"ab" * (N // 2)][:N])
    with pytest.warns(sd.DataWarning, match=r"imputed.*'x' \(2\), 'kind' \(1\)"):
        result = learn(table, ["x", "kind", "w"])
    assert result.n_obs == N
    assert sample(table, ["x"]).x.dense()[:, -1].tolist() == [1, 1] + [0] * (N - 2)
    with pytest.warns(sd.DataWarning, match=r"'w' \(1\)"):
        predicted = result.predict(pd.DataFrame({"x": 0.0, "kind": "a", "w": [None, TABLE["w"].median()]}))
    np.testing.assert_allclose(predicted.iloc[0], predicted.iloc[1], atol=0.01)


@every_model
def test_rows_without_an_outcome_treatment_cluster_or_weight_are_dropped_and_counted(model):
    table, names = TABLE.astype(float), [OUTCOMES[model], "t", "shop", "w", *["z"] * (model == "NPIV")]
    for row, name in enumerate(names):
        table.loc[row, name] = np.nan
    with pytest.warns(sd.DataWarning, match=f"Dropped {len(names)} of 400"):
        result = fit(model, table, cluster="shop", weights="w")
    assert all(f"{name!r} (1)" in messages(result) for name in names)
    assert result.n_obs == N - len(names) and result.scores.index.equals(TABLE.index[len(names) :])
    np.testing.assert_allclose(numbers(result), numbers(fit(model, TABLE[len(names) :], cluster="shop", weights="w")))


@pytest.mark.parametrize("name", ["y", "t", "x", "z", "w"])
def test_an_infinite_value_names_its_column_and_row(name):
    with pytest.raises(sd.InputError, match=f"'{name}' is infinite in 1 rows, first in row 1"):
        sample(with_cells(name, 1, np.inf), ["x"], instruments="z", weights="w")


def test_any_type_of_covariate_is_encoded_and_a_new_level_warns():
    kinds = {
        "text": [f"level {row % 100}" for row in range(N)],
        "rare": pd.Categorical(["few"] * 8 + ["many"] * (N - 8), ["unused", "few", "many"]),
        "flag": TABLE["d"] > 0,
        "nullable": pd.array([None, *TABLE["visits"][1:]], "Int64"),
        "maybe": pd.array([None, *(TABLE["d"][1:] > 0)], "boolean"),
        "arrow": pd.array(TABLE["x"], "float64[pyarrow]"),
        "day": pd.date_range("2020-01-01", periods=N, tz="Europe/Paris"),
        "same": 1,
        "vector": list(np.outer(TABLE["x"], [1, 2])),
    }
    table = TABLE.assign(**kinds)
    result = learn(table, list(kinds))
    assert abs(numbers(result)[0, 0] - 0.5) < 3 * numbers(result)[0, 1] < 0.5
    with pytest.warns(sd.DataWarning, match="'text' has levels not seen in fitting in 2 rows.*'novel'"):
        assert np.isfinite(result.predict(table[1:3].assign(text="novel"))).all(axis=None)


def test_labels_that_look_alike_are_reported():
    assert "'North', 'north'" in sample(TABLE.assign(g=["North", "north", "A+", "A-"] * 100), ["g"]).notes[0]


def test_missing_marks_among_numbers_are_missing():
    found = sample(with_cells("x", "n/a", ".", "-", " ", ".a", "NULL", None), ["x"]).frame["x"]
    np.testing.assert_array_equal(found, [np.nan] * 7 + TABLE["x"][7:].tolist())


@pytest.mark.parametrize("name", ["x", "t", "y", "w"])
def test_other_words_among_numbers_are_an_error_that_shows_them(name):
    with pytest.raises(sd.InputError, match=f"'{name}' holds numbers.*'<5', 'refused'.*row 1"):
        sample(with_cells(name, "n/a", "<5", "refused"), ["x"], weights="w")


@pytest.mark.parametrize("style", ["{}%", "${},000", "({})"])
def test_dressed_numbers_never_become_a_category_unasked(style):
    table = TABLE.assign(x=TABLE["visits"].map(style.format))
    with pytest.raises(sd.InputError, match="holds numbers"):
        sample(table, ["x"])
    assert sample(table, ["x"], categorical="x").x.dense().shape[1] == TABLE["visits"].nunique()


@structural
@pytest.mark.parametrize("levels", [("no", "yes"), (False, True), ("control", "a mail")], ids=str)
def test_a_labelled_treatment_names_its_baseline_which_the_user_can_choose(model, levels):
    table, coded = TABLE.assign(d=[levels[d] for d in TABLE["d"]]), numbers(fit(model, TABLE, "d"))
    result = fit(model, table, "d")
    np.testing.assert_allclose(numbers(result), coded)
    assert f"baseline of d is '{levels[0]}'" in result.summary()
    np.testing.assert_allclose(numbers(fit(model, table, "d", baseline={"d": levels[1]})), coded * [-1, 1], rtol=1e-5)


@pytest.mark.parametrize("levels", [("no", "yes"), (False, True), ("FALSE", "true")], ids=str)
def test_a_labelled_outcome(levels):
    table, coded = TABLE.assign(bought=[levels[y] for y in TABLE["bought"]]), numbers(fit("Logit", TABLE))
    np.testing.assert_allclose(numbers(fit("Logit", table)), coded)
    np.testing.assert_allclose(numbers(fit("Logit", table, baseline={"bought": True})), coded * [-1, 1])


@structural
def test_three_arms_give_a_contrast_each(model):
    table = TABLE.assign(arm=np.resize(["call", "control", "mail"], N))
    result, means = fit(model, table, "arm"), table.groupby("arm")[OUTCOMES[model]].mean()
    assert result.tidy()["target"].tolist() == ["Contrast(arm: call vs control)", "Contrast(arm: mail vs control)"]
    dummies = fit(model, table, ["a", "b"], derive={"a": "arm == 'call'", "b": "arm == 'mail'"})
    np.testing.assert_allclose(result.parameters, dummies.parameters)
    if model in ("Linear", "Logit", "Probit", "Fractional", "Poisson", "Gamma"):  # These fit each arm's mean exactly.
        np.testing.assert_allclose(numbers(result)[:, 0], means[["call", "mail"]] - means["control"], atol=1e-6)


@pytest.mark.parametrize("name", ["d", "bought"])
def test_rare_values_are_spread_over_the_folds_or_refused(name):
    def plan(count):
        return sd.CrossFitDataModule(TABLE.assign(**{name: np.arange(N) < count}), "bought", "d", "x").plan(0)

    assert np.bincount(plan(10)[0].assignment[:10], minlength=5).min() >= 1
    with pytest.raises(sd.InputError, match=f"'{name}' has a value too rare.*397.*: 3"):
        plan(3)


@every_model
def test_constant_or_collinear_treatments_are_not_identified(model):
    with pytest.raises(sd.InputError, match=r"'t' is constant.*not identified"):
        fit(model, TABLE.assign(t=2.0))
    with pytest.raises(sd.InputError, match="'t', 'u' are collinear"):
        fit(model, TABLE.assign(u=1 - 2 * TABLE["t"]), ["t", "d", "u"])


@pytest.mark.parametrize("treatment", [TABLE["x"] > 0, 2 * TABLE["x"]], ids=["binary", "continuous"])
def test_a_treatment_that_the_covariates_determine_warns(treatment):
    with pytest.warns(sd.OverlapWarning, match=r"for \d+ of 400 rows"):
        assert np.isfinite(numbers(learn(TABLE.assign(t=treatment), steps=150))).all()


@pytest.mark.parametrize(
    ("model", "outcome", "message"),
    [
        ("Fractional", "round", r"from 0 to 100.*derive 'y / 100'"),
        ("Poisson", "visits - 1", "from -1 to"),
        ("Logit", "bought + 1", "from 1 to 2"),
        ("Probit", "bought + 1", "from 1 to 2"),
    ],
)
def test_an_outcome_outside_the_support(model, outcome, message):
    with pytest.raises(sd.InputError, match=message):
        fit(model, TABLE.assign(round=(100 * TABLE["share"]).round()), outcome="y", derive={"y": outcome})


@pytest.mark.parametrize("role", ["outcome", "treatment", "covariates", "instruments", "cluster", "weights", "folds"])
def test_a_misspelt_column_gets_the_nearest_name(role):
    with pytest.raises(sd.InputError, match=r"'Visit' does not exist. Did you mean 'visits'"):
        sample(TABLE, **{role: "Visit"})


@every_model
@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e5)])
def test_the_treatment_may_be_in_any_units(model, scale, offset):
    moved = fit(model, TABLE.assign(t=TABLE["t"] * scale + offset))
    plain = numbers(fit(model, TABLE))
    # Where the search for a kinked minimum stops depends on rounding, by a small part of the error.
    slack = plain[0, 1] / 20 if offset and model in ("Quantile", "Absolute") else 0
    np.testing.assert_allclose(numbers(moved) * scale, plain, rtol=1e-4, atol=slack)


@pytest.mark.parametrize("name", ["multinomial", "conditional", "shares", "production", "reduced_form"])
def test_models_with_their_own_kind_of_table_take_untidy_rows_too(name):
    design = DESIGNS[name]
    data = design.data(0, N)
    table = data.table.assign(kind=np.where(data.table["x1"] > 0, "=a", "<b>"), w=TABLE["w"], shop=TABLE["shop"])
    table.loc[0, data.outcomes[0]], table.loc[1, "w"], table.loc[2, "x0"] = np.nan, np.nan, np.nan

    def fitted(table, model, covariates):
        roles = {**data.config(), "table": table, "covariates": covariates, "weights": "w", "cluster": "shop"}
        return sd.fit(model, sd.CrossFitDataModule(**roles), design.target)

    clean = table[2:].assign(w=1000 * table["w"])
    np.testing.assert_allclose(*(numbers(fitted(each, design.model(), [])) for each in (table, clean)), rtol=1e-6)
    result = fitted(table, design.model(training=sd.Training(steps=20)), ["x0", "kind"])
    assert result.n_obs == N - 2
    assert "Dropped 2 of 400" in messages(result) and "'x0' (1)" in messages(result)
    np.testing.assert_array_equal(result.predict(table[["kind", "x0"]]), result.predict(table))


def test_a_learned_fit_is_the_same_in_any_units_and_ignores_a_wild_covariate():
    plain = numbers(learn(TABLE))
    moved = TABLE.assign(x=1e6 * TABLE["x"] + 1e12, t=TABLE["t"] / 1e3 + 50, y=1e6 * TABLE["y"] + 1e9)
    np.testing.assert_allclose(numbers(learn(moved)) / 1e9, plain, rtol=1e-3)
    np.testing.assert_allclose(numbers(learn(with_cells("x", 1e12))), plain, atol=plain[0, 1] / 4)


def test_clusters_stay_whole_and_errors_are_cluster_robust():
    data = sd.CrossFitDataModule(TABLE, "y", "d", "x", cluster="shop")
    for fold in data.plan(0):
        train, test = fold.split(data.sample)
        shops = [set(TABLE["shop"][rows.numpy()]) for rows in (test, *(part.rows for part in train.split(0.1)))]
        assert sum(map(len, shops)) == len(set.union(*shops)) == 40
    ols = sm.OLS(TABLE["y"], sm.add_constant(TABLE["t"])).fit(cov_type="cluster", cov_kwds={"groups": TABLE["shop"]})
    result = fit("Linear", TABLE.assign(shop="no. " + TABLE["shop"].astype(str)), cluster="shop")
    np.testing.assert_allclose(numbers(result)[0], [ols.params["t"], ols.bse["t"]], rtol=1e-6)
    with pytest.warns(sd.InferenceWarning, match="only 8 clusters"):
        fit("Linear", TABLE.assign(shop=TABLE["shop"] % 8), cluster="shop")
    with pytest.raises(sd.InputError, match="too long to be told apart"):
        sample(TABLE.assign(shop=TABLE["shop"] + 1e18), cluster="shop")


@structural
def test_weights_count_as_repeated_rows_at_any_scale(model):
    table = TABLE.assign(w=1 + TABLE["d"])
    weighted = numbers(fit(model, table, weights="w"))
    repeated = numbers(fit(model, table.loc[table.index.repeat(table["w"])]))
    # These models take their scale or bandwidth from the unweighted rows.
    slack = weighted[0, 1] / 10 if model in ("Quantile", "Absolute", "Huber", "Cauchy") else 1e-7
    assert weighted[0, 0] == pytest.approx(repeated[0, 0], abs=slack)
    np.testing.assert_allclose(numbers(fit(model, table.assign(w=table["w"] * 1e9), weights="w")), weighted)


def test_weights_in_a_learned_fit_and_bad_weights():
    weighted = numbers(learn(TABLE, weights="w"))
    np.testing.assert_allclose(numbers(learn(TABLE.assign(w=TABLE["w"] / 1e6), weights="w")), weighted, rtol=1e-4)
    assert not np.allclose(weighted, numbers(learn(TABLE)), rtol=1e-3)
    with pytest.raises(sd.InputError, match="negative in 1 rows, down to -2"):
        sample(with_cells("w", -2), weights="w")
    assert sample(with_cells("w", 0), weights="w").notes == ["Dropped 1 rows whose weight 'w' is zero."]


def test_repeated_splits_report_figures_that_agree():
    row = learn(TABLE, treatment="d", repeats=3).tidy().iloc[0]
    assert [row.ci_low, row.ci_high] == pytest.approx(stats.norm.interval(0.95, row.estimate, row.std_error))
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate / row.std_error)))


def test_given_folds_are_used_and_may_not_divide_a_cluster():
    table = TABLE.assign(part=np.resize(["b", "a", "c"], N))
    assert sd.CrossFitDataModule(table, "y", "t", "x", folds="part").plan(0)[0].assignment[:3].tolist() == [1, 0, 2]
    with pytest.raises(sd.InputError, match="divide 40 clusters"):
        sd.CrossFitDataModule(table, "y", "t", "x", folds="part", cluster="shop").plan(0)


def test_where_and_derive_keep_the_index_and_leave_the_table_alone():
    table = with_cells("x", np.nan).set_axis(np.arange(N) // 2)
    before, found = table.copy(), sample(table, ["size"], derive={"size": "abs(x)"}, where="size < 1")
    assert found.frame.index.equals(table.index[table["x"].abs() < 1]) and "Dropped 1 rows for which" in found.notes[0]
    assert torch.equal(found.y[:, 0], torch.tensor(table["y"][table["x"].abs() < 1].to_numpy()))
    pd.testing.assert_frame_equal(table, before)


def test_memory_is_linear_in_the_rows():
    def peak(n):
        table = make(n)
        tracemalloc.start()
        data = sd.CrossFitDataModule(table, "y", "d", ["x", "w", "shop"], categorical="shop")
        data.plan(0)[0].split(data.sample)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(80_000) < 4.5 * peak(20_000)


MANY = [f"c{at}" for at in range(201)]


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"id": [f"id{row}" for row in range(N)]}, {"covariates": "id"}, "400 levels.*limit is 1,000"),
        ({"t": [f"arm{row % 60}" for row in range(N)]}, {}, "60 labels.*limit is 50"),
        ({}, {"folds": 500}, "500 folds exceed the 400 rows"),
        ({}, {"folds": 51}, "limit of 50"),
        ({}, {"folds": 2.5}, "whole number"),
        ({}, {"repeats": 10**6}, "limit of 1,000"),
        ({}, {"covariates": [f"c{at}" for at in range(30_000)]}, "limit is 20,000"),
        (dict.fromkeys(MANY, TABLE["t"]), {"treatment": MANY}, "limit of 200 slopes"),
        ({}, {"covariates": ["x", "t"]}, "as treatment and again as covariate"),
        ({}, {"where": "x > 99"}, "none of the 400 rows"),
        ({}, {"where": "x + 1"}, "true or false"),
        ({}, {"baseline": {"t": 0}}, "under 'categorical'"),
        ({"y": np.nan}, {}, r"no row is complete.*'y' \(400\)"),
    ],
)
def test_a_job_that_cannot_be_done_is_refused_before_training(columns, settings, message):
    table = pd.DataFrame({**TABLE, **columns})
    with pytest.raises(sd.InputError, match=message):
        sd.CrossFitDataModule(table, **{"outcome": "y", "treatment": "t", "covariates": "x", **settings}).plan(0)
