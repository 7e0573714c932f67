"""Unit effects: coverage beside the within estimator, the real studies over seeds, and the cost of a large panel.

    python benchmarks/panels.py coverage [--draws N] [--first SEED] [--designs NAME ...] [--journal FILE]
    python benchmarks/panels.py studies [--draws N] [--journal FILE]
    python benchmarks/panels.py scale [--units N]

`studies` needs mpdta.csv in the directory that STRUCTDL_DATA names.
`scale` fits the same rows twice: as a panel of 10 periods, and as plain rows.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_fresh_process, measured, report

import lightning_structdl as sd
from lightning_structdl.simulation.design import Design
from lightning_structdl.simulation.panels import DESIGNS, Population
from lightning_structdl.simulation.study import Trial, performance, replicate

PERIODS = 10


def within_estimator(design: Design) -> Trial:
    """The classical fit with unit and period effects, in which the covariates that change enter linearly."""

    def trial(seed: int) -> sd.Result:
        data = design.data(seed, treatment=["t", "x0", "x1", "x3", "x4"], covariates=[])
        return sd.fit(design.model(), data, design.target, enable_progress_bar=False)

    return trial


def coverage(names: list[str], seeds: range, journal: Path | None) -> pd.DataFrame:
    rows = {}
    for name in names:
        for method, trial in {"learned": DESIGNS[name].fit, "within": within_estimator(DESIGNS[name])}.items():
            draws = replicate(trial, seeds, journal=journal, key=f"{name} {method}")
            rows[name, method] = performance(draws, DESIGNS[name].truth).iloc[0]
    shown = ["draws", "bias", "bias_mc_error", "spread", "std_error", "coverage", "warned", "failed", "seconds"]
    return pd.DataFrame(rows).T[shown].astype(float)


def studies(seeds: range, journal: Path | None) -> pd.DataFrame:
    """The union premium with unit effects, and the effect of minimum wages by difference in differences."""
    men = sd.CrossFitDataModule("example:wagepan", "lwage", "union", ["married", "expersq"], unit="nr", time="year")
    counties = pd.read_csv(Path(os.environ["STRUCTDL_DATA"], "mpdta.csv"))
    counties["raised"] = counties["first.treat"].between(1, counties["year"]).astype(int)
    teenagers = sd.CrossFitDataModule(counties, "lemp", "raised", "lpop", unit="countyreal", time="year")

    def fit(model: type, data: sd.CrossFitDataModule, seed: int) -> sd.Result:
        return sd.fit(model(), data, seed=seed, enable_progress_bar=False)

    trials = {"wagepan": partial(fit, sd.Linear, men), "mpdta": partial(fit, sd.DiD, teenagers)}
    found = {name: replicate(trial, seeds, journal=journal, key=name) for name, trial in trials.items()}
    return pd.concat({name: each.groupby("seed").first() for name, each in found.items()})[["estimate", "std_error"]]


def work(units: str, kind: str) -> None:
    random = np.random.default_rng(0)
    people = Population.draw(random, int(units) * PERIODS, PERIODS)
    frame = people.table(people.level + people.slope * people.t + random.normal(size=len(people.t)))
    roles = {"unit": "unit", "time": "period"} if kind == "panel" else {}

    def fit() -> tuple[float, float]:
        data = sd.CrossFitDataModule(frame, "y", "t", [name for name in frame if name.startswith("x")], **roles)
        row = sd.fit(sd.Linear(), data, sd.AverageParameter("t"), enable_progress_bar=False).tidy().iloc[0]
        return row["estimate"], row["std_error"]

    report(measured(fit))


def scale(units: int) -> pd.DataFrame:
    table = pd.DataFrame({kind: in_fresh_process(__file__, units, kind) for kind in ("plain", "panel")})
    return table.assign(ratio=(table["panel"] / table["plain"])[["cpu", "peak_gb"]]).drop("wall")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", nargs="?", choices=["coverage", "studies", "scale"], default="coverage")
    parser.add_argument("--draws", type=int, help="By default 100 for coverage, and 5 for studies.")
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--journal", type=Path, help="Keeps finished draws, so that a study resumes.")
    parser.add_argument("--units", type=int, default=100_000)
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sd.StructDLWarning)
    if args.worker:
        return work(*args.worker)
    seeds = range(args.first, args.first + (args.draws or (5 if args.what == "studies" else 100)))
    tables = {
        "coverage": lambda: coverage(args.designs, seeds, args.journal),
        "studies": lambda: studies(seeds, args.journal),
        "scale": lambda: scale(args.units),
    }
    print(tables[args.what]().to_string(float_format="{:.4g}".format, na_rep=""))


if __name__ == "__main__":
    main()
