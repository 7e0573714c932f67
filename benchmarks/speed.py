"""Time, peak memory and error against the truth, beside deep-inference and DoubleML, on the same data.

    python benchmarks/speed.py [--draws 3] [--quick] [CASE ...]

The peers come with the `benchmarks` extra. One that is not installed is skipped.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd
from measure import in_fresh_process, measured, report

OURS = "lightning-structdl"
WARM_UP_ROWS = 300


@dataclass(frozen=True)
class Case:
    """With `folds` None, each package uses its default: 5 here and in DoubleML, 50 in deep-inference."""

    rows: int
    peer: str
    folds: int | None = None


CASES = {
    "linear": Case(2_000, "deep-inference"),
    "logit": Case(40_000, "deep-inference", folds=5),
    "binary": Case(2_000, "DoubleML"),
}


def structdl(frame: pd.DataFrame, design: str, folds: int | None, seed: int) -> tuple[float, float]:
    import lightning_structdl as sd

    data = sd.CrossFitDataModule(frame, "y", "t", _covariates(frame), **({"folds": folds} if folds else {}))
    model = sd.Logit() if design == "logit" else sd.Linear()
    row = sd.fit(model, data, sd.AverageParameter("t"), seed=seed, accelerator="cpu").tidy().iloc[0]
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
    data = DoubleMLData(frame, "y", "t", _covariates(frame))
    model = DoubleMLIRM(data, LGBMRegressor(**trees), LGBMClassifier(**trees), n_folds=folds or 5).fit()
    return model.coef[0], model.se[0]


PACKAGES = {OURS: structdl, "deep-inference": deep_inference, "DoubleML": double_ml}


def _covariates(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name.startswith("x")]


def work(package: str, design: str, folds: str, *tables: str) -> None:
    """Fit each table, after a small untimed fit that completes the package's imports."""
    warnings.simplefilter("ignore")
    fit, frames = PACKAGES[package], [pd.read_parquet(table) for table in tables]
    fit(frames[0].head(WARM_UP_ROWS), design, 2, 0)
    report([measured(lambda: fit(frame, design, int(folds) or None, seed)) for seed, frame in enumerate(frames)])  # noqa: B023


def compare(name: str, draws: int, *, quick: bool) -> list[dict[str, object]]:
    from lightning_structdl.simulation.catalogue import DESIGNS

    case, design = CASES[name], DESIGNS[name]
    rows, folds = (WARM_UP_ROWS, 2) if quick else (case.rows, case.folds)
    lines, seconds = [], {}
    with tempfile.TemporaryDirectory() as directory:
        tables = [Path(directory, f"{seed}.parquet") for seed in range(draws)]
        for seed, table in enumerate(tables):
            design.draw(seed, rows).to_parquet(table)
        for package in (OURS, case.peer):
            try:
                label = f"{package} {version(package)}"
                if package == "DoubleML":
                    version("lightgbm")
            except PackageNotFoundError as error:
                print(f"Skipped {package} on {name}: {error.name} is not installed.")
                continue
            runs = pd.DataFrame(in_fresh_process(__file__, package, name, folds or 0, *tables))
            seconds[package] = runs["cpu"].median()
            lines.append(
                {
                    "design": name,
                    "rows": rows,
                    "package": label,
                    "cpu_s": seconds[package],
                    "wall_s": runs["wall"].median(),
                    "cpu_ratio": seconds[package] / seconds[OURS],
                    "peak_gb": runs["peak_gb"].max(),
                    "rmse": ((runs["estimate"] - design.truth) ** 2).mean() ** 0.5,
                    "std_error": runs["std_error"].mean(),
                }
            )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Any of {', '.join(CASES)}. By default, all.")
    parser.add_argument("--draws", type=int, default=3, help="Data sets for each case. Times are medians over them.")
    parser.add_argument("--quick", action="store_true", help="Tiny tables and two folds, to check that it runs.")
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return work(*args.worker)
    if args.draws < 1 or not set(args.cases) <= set(CASES):
        parser.error(f"give one or more draws, and cases among {', '.join(CASES)}")
    lines = [line for name in args.cases or CASES for line in compare(name, args.draws, quick=args.quick)]
    print(pd.DataFrame(lines).to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
