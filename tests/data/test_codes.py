"""A code, and the label attached to it, mean what they mean to the table's owner, in every role."""

import csv

import numpy as np
import pandas as pd
import pytest

import lightning_structdl as sd

REGIONS = {1: "North", 2: "South", 5: "West", 9: "Islands"}


@pytest.fixture
def regions(frame, rng):
    region = rng.choice(list(REGIONS), len(frame))
    return frame.assign(region=region, y=frame.y + 3 * region)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("region == 'West'", [5]),
        ("region == 5", [5]),
        ("region in [1, 'Islands']", [1, 9]),
        ("2 <= region < 9", [2, 5]),
        ("region > 'South'", [5, 9]),
    ],
)
def test_where_takes_the_code_or_the_label(regions, labelled, sample, where, kept):
    found = sample(labelled(regions, region=REGIONS), where=where)
    assert found.frame.index.equals(regions.index[regions.region.isin(kept)])


def test_a_label_that_no_row_has_is_told(regions, stata, sample):
    assert "No row of region is 'west'" in sample(stata(regions, region=REGIONS), where="region != 'west'").notes[0]


def test_derive_computes_on_the_codes(regions, labelled, sample):
    found = sample(labelled(regions, region=REGIONS), treatment="doubled", derive={"doubled": "2 * region"})
    assert found.t[:, 0].tolist() == (2 * regions.region).tolist()


def test_a_partly_labelled_column_is_a_number_whose_labels_filter(regions, labelled, sample):
    found = sample(labelled(regions, region={9: "Refused"}), treatment="region", where="region != 'Refused'")
    assert found.t[:, 0].tolist() == regions.region[regions.region != 9].tolist()


@pytest.mark.parametrize(("treated", "control"), [(2, 1), (1, 5)])
def test_contrast_names_arms_by_their_codes(regions, stata, estimates, gap, treated, control):
    found = estimates(stata(regions, region=REGIONS), treatment="region", targets=sd.Contrast(treated, control))
    assert found == [gap(regions.y, regions.region, treated, control)]


def test_a_saved_run_keeps_the_codes(regions, stata, fit, gap, tmp_path):
    fit(stata(regions, region=REGIONS), treatment="region").save(tmp_path / "run")
    again = sd.load(tmp_path / "run").estimate([sd.Contrast(9, 2), sd.MeanOutcome(at=5)])
    expected = [gap(regions.y, regions.region, 9, 2), regions.y[regions.region == 5].mean()]
    assert again.tidy()["estimate"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("labels", [{10: "Low", 50: "High"}, {8: "Basic", 12: "School", 16: "Degree"}], ids=len)
def test_marginal_effect_is_per_unit_of_the_code(frame, rng, stata, fit, slopes, labels):
    frame["amount"] = rng.choice(list(labels), len(frame))
    result = fit(stata(frame, amount=labels), treatment="amount", targets=sd.MarginalEffect())
    assert result.tidy()["estimate"].tolist() == pytest.approx(slopes(frame.y, frame.amount))
    assert result.config["data"]["numeric"] == ["amount"] and "its codes are used" in str(result.warnings[0])


@pytest.mark.parametrize(
    "roles",
    [
        {"treatment": "region", "targets": sd.Elasticity(log_outcome=True)},
        {"treatment": "region", "targets": sd.MarginalEffect(), "model": sd.Linear(terms=["region^2"])},
        {"outcome": "region"},
        {"weights": "region"},
        {"targets": sd.PolicyValue("region")},
    ],
    ids=["elasticity", "terms", "outcome", "weights", "policy"],
)
def test_where_a_number_is_needed_the_labels_change_nothing(regions, stata, estimates, roles):
    assert estimates(stata(regions, region=REGIONS), **roles).expected == estimates(regions, **roles)


def test_the_user_chooses_between_codes_and_labels(regions, stata, sample, fit):
    path = stata(regions, region=REGIONS)
    assert (
        sample(path, covariates="region", numeric="region")
        .x.dense()
        .equal(sample(regions, covariates="region").x.dense())
    )
    with pytest.raises(sd.InputError, match="has arms"):
        fit(path, treatment="region", categorical="region", targets=sd.MarginalEffect())


@pytest.mark.parametrize("labels", [{0: "M", 1: "F"}, {0: "Yes", 1: "No"}, {1: "S", 2: "N"}], ids=str)
@pytest.mark.parametrize("role", ["treatment", "outcome", "instruments", "selected"])
def test_the_lower_code_is_the_baseline(frame, stata, sample, role, labels):
    marks = (frame.x > 0).astype(int)
    found = sample(stata(frame.assign(d=marks + min(labels)), d=labels), **{role: "d"})
    held = {"outcome": found.y[:, 0], "selected": found.selected}.get(role, found.t[:, -1])
    assert held.tolist() == marks.tolist()


def test_the_baseline_is_chosen_by_code_and_a_control_is_one_whatever_its_code(regions, stata, sample):
    found = sample(stata(regions, region=REGIONS), treatment="region", baseline={"region": 5})
    assert found.layout.levels["region"][0] == "West"
    found = sample(stata(regions.assign(d=regions.g % 2), d={0: "Drug", 1: "Placebo"}), treatment="d")
    assert found.layout.levels["d"] == ["Placebo", "Drug"]


def test_an_outcome_whose_two_codes_are_not_fitted_says_so(frame, stata, sample):
    path = stata(frame.assign(y=10 + 40 * (frame.y > 0)), y={10: "Low", 50: "High"})
    assert "not as their codes '10', '50'" in sample(path).notes[0]


def test_labels_that_are_numbers_are_the_numbers(frame, stata, sample):
    found = sample(stata(frame.assign(wave=1 + frame.g % 2), wave={1: "2019", 2: "2021"}), where="wave < 2020")
    assert len(found) == 200 and "its labels, and not its codes" in found.notes[0]


def test_codes_that_are_text(frame, spss, sample):
    path = spss(frame.assign(sex=np.resize(["f", "m"], 400)), sex={"f": "Female", "m": "Male"})
    assert [len(sample(path, where=f"sex == {each!r}")) for each in ("f", "Female")] == [200, 200]


@pytest.mark.parametrize("role", ["cluster", "covariates", "treatment", "folds"])
def test_codes_that_share_a_label_stay_apart(frame, stata, sample, role):
    names = {code: "Newton" if code < 10 else f"Village {code}" for code in range(40)}
    found = sample(stata(frame, g=names), **{role: "g"}, where="g == 'Newton' or g >= 20")
    assert found.frame["g"].nunique() == 30 and len(found) == 300


def test_groups_that_share_a_label_stay_apart(frame, stata, fit):
    path = stata(frame.assign(town=frame.g % 3), town={0: "Newton", 1: "Newton", 2: "Bath"})
    targets = fit(path, targets=sd.ByGroup(sd.MarginalEffect(), "town")).tidy()["target"]
    assert [each.partition("=")[2] for each in targets] == ["Newton (0)", "Newton (1)", "Bath"]


def test_a_label_that_looks_like_a_gap_is_a_value(regions, labelled, sample):
    assert len(sample(labelled(regions, region=REGIONS | {9: "N/A"}), treatment="region")) == 400


def test_new_rows_may_bring_codes_labels_or_other_codes(regions, stata, fit, tmp_path):
    fit(stata(regions, region=REGIONS), covariates="region").save(tmp_path / "run")
    run, new = sd.load(tmp_path / "run"), regions.head(30)
    expected = run.predict(new.assign(region=new.region.map(REGIONS)))
    assert len(expected.round(4).drop_duplicates()) == 4
    recoded = stata(new.assign(region=10 - new.region), region={10 - code: text for code, text in REGIONS.items()})
    for table in (new, recoded):
        np.testing.assert_array_equal(run.predict(table), expected)


@pytest.fixture
def countries(frame):
    return frame.assign(country=np.resize(["AO", "BW", "KE", "MZ", "NA", "TZ", "ZA", "ZM"], len(frame)))


SAVERS = {
    "quoted.csv": lambda table, path: table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "bare.csv": lambda table, path: table.to_csv(path, index=False),
    "table.parquet": lambda table, path: table.to_parquet(path),
    "table.dta": lambda table, path: table.to_stata(path),
    "table.xlsx": lambda table, path: table.to_excel(path, index=False),
}


@pytest.mark.parametrize("file", SAVERS)
def test_na_among_country_codes_is_a_country(countries, tmp_path, sample, file):
    SAVERS[file](countries, tmp_path / file)
    found = sample(tmp_path / file, cluster="country", where="country in ['NA', 'ZA']")
    assert len(found) == 100 and found.clusters.max() == 1


def test_quotes_tell_the_word_na_from_a_gap(frame, tmp_path, sample):
    table = frame.assign(zone=np.resize(["EMEA", "NA", "Asia", "gap"], 400))
    (tmp_path / "r.csv").write_text(table.to_csv(quoting=csv.QUOTE_NONNUMERIC).replace('"gap"', "NA"))
    found = sample(tmp_path / "r.csv", treatment="zone")
    assert len(found) == 300 and found.layout.levels["zone"] == ["Asia", "EMEA", "NA"]


def test_na_among_words_is_a_gap_and_is_named(frame, sample):
    found = sample(frame.assign(arm=np.resize(["mail", "NA", "control", "mail"], 400)), treatment="arm")
    assert len(found) == 300 and "In 'arm', NA is taken for a gap in 100 rows" in found.notes[0]


def test_a_lone_na_in_new_rows_is_the_country(countries, fit):
    result = fit(countries, covariates="country")
    np.testing.assert_allclose(result.predict(countries[4:5]), result.predict(countries)[4:5], rtol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        {"chosen": {0: "Passed over", 1: "Taken"}},
        {"fare": {1: "Low", 2: "Middle", 3: "High"}},
        {"trip": dict.fromkeys(range(200), "Trip")},
    ],
    ids=lambda labels: next(iter(labels)),
)
def test_labels_in_long_choices(rng, stata, sample, labels):
    fare = rng.integers(1, 4, (200, 3))
    utility = rng.gumbel(size=(200, 3)) - fare
    chosen = (utility == utility.max(1, keepdims=True)).astype(int)
    trips = pd.DataFrame({"trip": np.arange(600) // 3, "mode": ["bus", "car", "rail"] * 200})
    path = stata(trips.assign(fare=fare.ravel(), chosen=chosen.ravel()), **labels)
    found = sample(path, outcome="chosen", treatment="fare", case="trip", options="mode")
    assert found.y[:, 0].tolist() == chosen.argmax(1).tolist() and found.t[:, :3].tolist() == fare.tolist()


def test_wide_options_may_go_by_their_codes(frame, stata, sample):
    path = stata(frame.assign(y=1 + frame.g % 2, t_1=frame.t, t_2=frame.x), y={1: "Bus", 2: "Car"})
    assert sample(path, options=["1", "2"]).y[:, 0].tolist() == (frame.g % 2).tolist()


def test_baseline_is_obeyed_when_another_arm_is_zero(frame, rng, estimates, gap):
    frame["arm"] = rng.integers(0, 3, len(frame))
    found = estimates(frame, treatment="arm", categorical="arm", baseline={"arm": 2})
    assert found == [gap(frame.y, frame.arm, arm, 2) for arm in (0, 1)]


@pytest.mark.parametrize("target", [sd.Contrast(2, 10), sd.MeanOutcome(at=1), sd.PolicyValue("rule")], ids=type)
def test_a_number_that_is_no_arm_is_not_a_position(frame, rng, fit, target):
    frame = frame.assign(dosage=rng.choice([10, 20, 30], len(frame)), rule=frame.g % 3)
    with pytest.raises(sd.InputError, match=r"in 'dosage', the level [012] does not exist"):
        fit(frame, treatment="dosage", categorical="dosage", targets=target)


def test_identifiers_that_differ_in_leading_zeros_stay_apart(frame, tmp_path, sample):
    frame.assign(g=[f"{'0' * (g % 2)}{g // 2}" for g in frame.g]).to_csv(tmp_path / "table.csv", index=False)
    found = sample(tmp_path / "table.csv", cluster="g")
    assert found.clusters.max() == 39 and "look alike" in found.notes[0]
