"""Coverage of difference in differences, and of two-way clusters, each beside the usual estimator."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from journals import keeping
from numpy.random import Generator

import lightning_structdl as sd
from lightning_structdl.simulation.design import Array, table
from lightning_structdl.simulation.study import performance, replicate

UNITS, PERIODS, COHORTS, COVARIATES = 1_000, 6, np.array([2, 3, 5, 99]), 5
FIRMS, YEARS = 50, 40
X = [f"x{number}" for number in range(COVARIATES)]
QUIET: dict[str, Any] = {"enable_progress_bar": False}


def curve(x: Array) -> Array:
    return np.asarray(np.cos(1.5 * x[0]) + 0.5 * np.abs(x[1]) + 0.5 * np.tanh(x[2]) - 0.7)


def adoption(random: Generator, units: int) -> pd.DataFrame:
    """A curve of x drives both the trend and early adoption. Effects grow, and differ by cohort and with x."""
    x, time = random.normal(size=(COVARIATES, units)), np.arange(PERIODS)
    utility = curve(x)[:, None] * [1.0, 0.8, 0.5, 0] + [-0.8, -0.6, -0.6, 0] + random.gumbel(size=(units, 4))
    cohort = COHORTS[utility.argmax(1)][:, None]
    effect = (time >= cohort) * (1 + 0.3 * (time - cohort) + 0.5 * (cohort == 2) + 0.5 * x[2][:, None])
    noise = random.normal(size=(units, PERIODS)) + 0.5 * random.normal(size=(units, PERIODS)).cumsum(1)
    y = (x[0] + random.normal(size=units))[:, None] + (cohort < 4) + np.sin(time) + 0.5 * time * curve(x)[:, None]
    columns = {"y": y + effect + noise, "t": 1 * (time >= cohort), "effect": effect, "event": time - cohort}
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    return table(x[:, unit], unit=unit, time=period, **{name: each.ravel() for name, each in columns.items()})


def crossed(random: Generator) -> pd.DataFrame:
    """Covariates, treatment and outcome each have shocks by firm and by year. The slope's mean is 1."""
    firm, year = np.divmod(np.arange(FIRMS * YEARS), YEARS)

    def shock() -> Array:
        return 0.5 * (random.normal(size=FIRMS)[firm] + random.normal(size=YEARS)[year]) + random.normal(
            0, 0.7, len(firm)
        )

    x = np.stack([shock() for _ in X])
    t = curve(x) + shock()
    return table(x, y=(1 + 0.3 * x[3]) * t + curve(x) + shock(), t=t, firm=firm, year=year)


def banded(result: sd.Result) -> pd.DataFrame:
    """The overall effect with its own interval, and the event study with its simultaneous band."""
    study = result._facts.only(result._facts.labels[1:])
    return pd.concat([result.tidy()[:1], study.tidy(simultaneous=True)])


def did(seed: int, covariates: list[str], control: Any = "never") -> sd.Result:
    data = sd.CrossFitDataModule(
        adoption(np.random.default_rng(seed), UNITS), "y", "t", covariates, unit="unit", time="time"
    )
    return sd.fit(sd.DiD(control), data, [sd.EffectOnTreated(), sd.EventStudy()], seed=seed, **QUIET)


def fixed_effects(seed: int) -> sd.Result:
    frame = adoption(np.random.default_rng(seed), UNITS).astype({"t": float})
    for group in ("unit", "time"):
        frame[["y", "t"]] -= frame.groupby(group)[["y", "t"]].transform("mean")
    return sd.fit(sd.Linear(), sd.CrossFitDataModule(frame, "y", "t", cluster="unit"), **QUIET)


def clustered(seed: int, cluster: str | list[str]) -> sd.Result:
    data = sd.CrossFitDataModule(crossed(np.random.default_rng(seed)), "y", "t", X, cluster=cluster)
    return sd.fit(sd.Linear(), data, seed=seed, **QUIET)


STUDIES = {
    "never": keeping(banded, lambda seed: did(seed, X)),
    "not_yet": keeping(banded, lambda seed: did(seed, X, "not_yet")),
    "no_covariates": keeping(banded, lambda seed: did(seed, [])),
    "two_way_fixed_effects": fixed_effects,
    "two_way_clusters": lambda seed: clustered(seed, ["firm", "year"]),
    "one_way_clusters": lambda seed: clustered(seed, "firm"),
}


def summary(name: str, draws: pd.DataFrame, treated: pd.DataFrame) -> pd.Series:
    """The first estimate's performance, and how often the band held every event time's true effect."""
    truth = 1.0 if name.endswith("clusters") else treated["effect"].mean()
    first = draws.groupby("seed").head(1)
    row = performance(first, truth).iloc[0][["truth", "bias", "spread", "std_error", "coverage", "warned", "seconds"]]
    if len(study := draws.drop(first.index)):
        events = study["target"].str.extract(r"(-?\d+)")[0].astype(int)
        true = events.map(treated.groupby("event")["effect"].mean()).fillna(0.0)
        row["band"] = true.between(study["ci_low"], study["ci_high"]).groupby(study["seed"]).all().sum() / len(first)
    return row


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--journal", type=Path, help="keeps finished draws, so that a rerun resumes")
    given = parser.parse_args(arguments)
    treated = adoption(np.random.default_rng(10**6), 400_000).query("t == 1")
    seeds, rows = range(given.first_seed, given.first_seed + given.draws), {}
    for name in given.studies:
        rows[name] = summary(name, replicate(STUDIES[name], seeds, journal=given.journal, key=name), treated)
    print((found := pd.DataFrame(rows).T.astype(float)).to_string(float_format="{:.3f}".format, na_rep=""))
    return found


if __name__ == "__main__":
    main()
