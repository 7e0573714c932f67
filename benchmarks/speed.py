"""Time, peak memory and error against the truth, beside deep-inference and DoubleML, on the same data.

    python benchmarks/speed.py [--draws 3] [--quick] [--one-network] [CASE ...]

The peers come with the `benchmarks` extra. One that is not installed is skipped. So is `acic`, unless
STRUCTDL_BENCHMARKS names the directory of acic2016.parquet.
"""

import argparse
import os
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd
from measure import add_one_network, in_fresh_process, measured, report

OURS = "lightning-structdl"
WARM_UP_ROWS = 300


@dataclass(frozen=True)
class Case:
    """With `folds` None, each package uses its default: 5 here and in DoubleML, 50 in deep-inference."""

    design: str
    rows: int
    peer: str
    folds: int | None = None


CASES = {
    "linear": Case("linear", 2_000, "deep-inference"),
    "logit": Case("logit", 40_000, "deep-inference", folds=5),
    "binary": Case("binary", 2_000, "DoubleML"),
    "acic": Case("acic", 4_802, "DoubleML"),
    "binary_large": Case("binary", 200_000, "DoubleML"),
}


def structdl(
    frame: pd.DataFrame, design: str, folds: int | None, seed: int, learner: str = "stack"
) -> tuple[float, float]:
    import lightning_structdl as sd

    data = sd.CrossFitDataModule(frame, "y", "t", _covariates(frame), **({"folds": folds} if folds else {}))
    model = (sd.Logit if design == "logit" else sd.Linear)(sd.MLP() if learner == "network" else None)
    target = sd.EffectOnTreated() if design == "acic" else sd.AverageParameter("t")
    row = sd.fit(model, data, target, seed=seed, accelerator="cpu").tidy().iloc[0]
    return row["estimate"], row["std_error"]


def deep_inference(frame: pd.DataFrame, design: str, folds: int | None, seed: int) -> tuple[float, float]:
    import numpy as np
    import torch
    from deep_inference import structural_dml

    np.random.seed(seed)
    torch.manual_seed(seed)
    y, t, x = (frame[each].to_numpy(float) for each in ("y", "t", _covariates(frame)))
    result = structural_dml(y, t, x, family=design, **({"n_folds": folds} if folds else {}))
    return result.mu_hat, result.se


def double_ml(frame: pd.DataFrame, design: str, folds: int | None, seed: int) -> tuple[float, float]:
    import numpy as np
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    np.random.seed(seed)
    trees = {"n_estimators": 200, "learning_rate": 0.03, "num_leaves": 8, "n_jobs": 1, "verbose": -1}
    frame, score = pd.get_dummies(frame, dtype=float), "ATTE" if design == "acic" else "ATE"
    data, learners = (
        DoubleMLData(frame, "y", "t", _covariates(frame)),
        (LGBMRegressor(**trees), LGBMClassifier(**trees)),
    )
    model = DoubleMLIRM(data, *learners, n_folds=folds or 5, score=score).fit()
    return model.coef[0], model.se[0]


PACKAGES = {OURS: structdl, "deep-inference": deep_inference, "DoubleML": double_ml}


def _covariates(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name.startswith("x")]


def work(package: str, design: str, folds: str, seed: str, table: str, learner: str) -> None:
    """Fit the table, after a small untimed fit that completes the package's imports."""
    warnings.simplefilter("ignore")
    fit, frame = PACKAGES[package], pd.read_parquet(table)
    fit = partial(fit, learner=learner) if package == OURS else fit
    fit(frame.head(WARM_UP_ROWS), design, 2, 0)
    report([measured(lambda: fit(frame, design, int(folds) or None, int(seed)))])


def installed(name: str) -> list[str]:
    """The packages that can run a case."""
    peer = CASES[name].peer
    try:
        for package in (peer, "lightgbm") if peer == "DoubleML" else (peer,):
            version(package)
    except PackageNotFoundError as error:
        print(f"Skipped {peer} on {name}: {error.name} is not installed.")
        return [OURS]
    return [OURS, peer]


def drawn(design: str, seed: int, rows: int) -> tuple[pd.DataFrame, float]:
    """A table and its truth. ACIC has five sets, which the seeds go round."""
    from outside import sets

    from lightning_structdl.simulation.catalogue import DESIGNS

    if design != "acic":
        return DESIGNS[design].draw(seed, rows), DESIGNS[design].truth
    frame = sets("acic2016")[seed % len(sets("acic2016"))]
    return frame.head(rows), float(frame["truth"][0])


def compare(name: str, draws: int, learner: str, *, quick: bool) -> list[dict[str, object]]:
    """The packages take turns, and ratios are of neighbouring fits, because a machine's speed drifts."""
    case, truths = CASES[name], []
    rows, folds = (WARM_UP_ROWS, 2) if quick else (case.rows, case.folds)
    found = {package: [] for package in installed(name)}
    with tempfile.TemporaryDirectory() as directory:
        table = Path(directory, "table.parquet")
        for seed in range(draws):
            frame, truth = drawn(case.design, seed, rows)
            frame.to_parquet(table)
            truths.append(truth)
            for package, fits in found.items():
                fits += in_fresh_process(__file__, package, case.design, folds or 0, seed, table, learner)
    runs = {package: pd.DataFrame(fits) for package, fits in found.items()}
    return [
        {
            "design": name,
            "rows": rows,
            "package": f"{package} {version(package)}",
            "cpu_s": each["cpu"].median(),
            "wall_s": each["wall"].median(),
            "cpu_ratio": (each["cpu"] / runs[OURS]["cpu"]).median(),
            "peak_gb": each["peak_gb"].max(),
            "rmse": ((each["estimate"] - truths) ** 2).mean() ** 0.5,
            "std_error": each["std_error"].mean(),
        }
        for package, each in runs.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Any of {', '.join(CASES)}. By default, all.")
    parser.add_argument("--draws", type=int, default=3, help="Data sets for each case. Times are medians over them.")
    parser.add_argument("--quick", action="store_true", help="Tiny tables and two folds, to check that it runs.")
    add_one_network(parser)
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return work(*args.worker)
    if args.draws < 1 or not set(args.cases) <= set(CASES):
        parser.error(f"give one or more draws, and cases among {', '.join(CASES)}")
    names = [name for name in args.cases or CASES if name != "acic" or os.environ.get("STRUCTDL_BENCHMARKS")]
    if len(names) < len(args.cases or CASES):
        print("Skipped acic: set STRUCTDL_BENCHMARKS to the directory of its file.")
    lines = [line for name in names for line in compare(name, args.draws, args.learner, quick=args.quick)]
    print(pd.DataFrame(lines).to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
