"""The figures of docs/npiv.md: python benchmarks/npiv.py default | splines | networks | band | scale."""

import resource
import sys
import time
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from journals import keeping

import lightning_structdl as sd
from lightning_structdl.estimation.npiv.estimators import ESTIMATORS
from lightning_structdl.simulation.catalogue import DESIGNS
from lightning_structdl.simulation.study import Trial, performance, replicate

DEFAULT = [
    ("npiv_2", 1000, 200),
    ("npiv_2", 5000, 100),
    *((name, 1000, 100) for name in ("npiv_3a", "npiv_3b", "npiv_1b")),
    *((name, 2000, 50) for name in ("npiv_curved", "npiv_skewed", "npiv_logarithm", "npiv_lottery", "npiv_crowded")),
]

CURVES = {
    "npiv_curved": (np.linspace(-2, 2, 21), lambda t: t + np.sin(np.pi * t / 2)),
    "npiv_logarithm": (np.linspace(0.35, 2.8, 21), lambda t: np.log(t) / np.exp((0.5**2 + 0.3**2) / 2)),
}
"""Points over about the middle 92% of each treatment, and the true structural function."""


class Unguarded(sd.NPIV):
    """Reports even the analytic errors that `NPIV` withholds, to measure them."""

    def withholds(self, estimator: object) -> bool:
        return False


def comparisons(study: str, steps: int | None) -> dict[str, tuple[sd.NPIV, str]]:
    """Each line's model and design. The estimators of a model share its fits."""
    if study == "splines":
        return {
            "chosen": (sd.NPIV(list(ESTIMATORS)), "npiv_2"),
            "bootstrap": (sd.NPIV(["plug_in", "optimal_plug_in"], bootstrap=50), "npiv_2"),
            "neighbours": (sd.NPIV(["optimal_plug_in"], variance=sd.NeighbourVariance()), "npiv_2"),
            "fixed": (sd.NPIV(["plug_in", "optimal_plug_in"], sd.Splines(2, 2)), "npiv_2"),
        }
    network, identity = sd.MLP(16, 1), ["plug_in", "identity_score"]
    neural = partial(Unguarded, network=network, training=sd.Training(steps=steps))
    return {
        "identity": (neural(identity), "npiv_2"),
        "skewed": (neural(identity), "npiv_skewed"),
        "others": (neural([name for name in ESTIMATORS if name not in identity]), "npiv_2"),
        "adversarial": (neural(identity, critic=network), "npiv_2"),
    }


def trial(model: sd.NPIV, name: str, rows: int, seed: int) -> sd.Result:
    design = DESIGNS[name]
    return sd.fit(model, design.data(seed, rows, folds=2), design.target, seed=seed, enable_progress_bar=False)


def repeated(one: Trial, key: str, draws: int, options: Namespace) -> pd.DataFrame:
    seeds = range(options.first_seed, options.first_seed + (options.draws or draws))
    return replicate(one, seeds, workers=options.workers, journal=options.journal, key=key)


def report(title: str, model: sd.NPIV, name: str, rows: int, draws: int, options: Namespace) -> None:
    fits = repeated(partial(trial, model, name, rows), f"{title} {name} {rows} {options.steps}", draws, options)
    table = performance(fits, DESIGNS[name].truth)[["bias", "spread", "rmse", "coverage", "failed"]]
    table.insert(2, "mean_error", fits.groupby("target", sort=False)["std_error"].mean().to_numpy())
    table.index = pd.Index([each.name for each in model.estimators])
    print(f"{title}: {name}, {rows:,} rows, {fits.seed.nunique()} draws\n{table.round(3).to_string()}\n", flush=True)


def report_band(name: str, rows: int, options: Namespace) -> None:
    at, truth = CURVES[name]

    def fit(seed: int) -> sd.Result:
        curve = sd.MeanOutcome(at=at.tolist())
        return sd.fit(sd.NPIV(), DESIGNS[name].data(seed, rows), curve, enable_progress_bar=False)

    def judged(result: sd.Result) -> pd.DataFrame:
        band, pointwise = result.tidy(simultaneous=True), result.tidy()
        misses, margins = (
            (band.estimate - truth(at)).abs(),
            [each.ci_high - each.estimate for each in (band, pointwise)],
        )
        figures = (misses <= margins[0]).all(), margins[0].mean(), (misses <= margins[1]).mean()
        return pd.DataFrame([figures], columns=["whole", "margin", "points"], dtype=float)

    found = repeated(keeping(judged, fit), f"band {name} {rows}", 100, options)
    whole, margin, points = found.whole.sum() / len(found), found.margin.mean(), found.points.mean()
    print(
        f"{name}, {rows:,} rows, {len(found)} draws: band {whole:.0%}, half-width {margin:.2f}, pointwise {points:.0%}"
    )


def main(args: list[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["default", "splines", "networks", "band", "scale"])
    parser.add_argument("--draws", type=int, help="In place of each study's own number.")
    parser.add_argument("--rows", type=int, help="In place of each study's own number.")
    parser.add_argument("--steps", type=int, help="Training steps for each network.")
    parser.add_argument("--only", nargs="+", help="Some of the study's lines, by name.")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--journal", type=Path, help="Keeps finished draws, so that a study resumes.")
    options = parser.parse_args(args)
    torch.set_num_threads(1)

    def asked(name: str) -> bool:
        return not options.only or name in options.only

    if options.study == "band":
        for name in filter(asked, CURVES):
            report_band(name, options.rows or 2000, options)
    elif options.study == "default":
        for name, rows, draws in (line for line in DEFAULT if asked(line[0])):
            report("default", sd.NPIV(), name, options.rows or rows, draws, options)
    elif options.study == "scale":
        for rows in [options.rows] if options.rows else [5000, 200_000]:
            start = time.process_time()
            estimate, error = trial(sd.NPIV(), "npiv_2", rows, 0).tidy().loc[0, ["estimate", "std_error"]]
            seconds = time.process_time() - start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
            print(f"{rows:,} rows: {estimate:.4f} ({error:.4f}), {seconds:.1f} s of CPU, peak memory {peak:.2f} GB")
    else:
        for title, (model, name) in comparisons(options.study, options.steps).items():
            if asked(title):
                report(title, model, name, options.rows or 1000, 400 if title == "identity" else 50, options)


if __name__ == "__main__":
    main()
