"""The price elasticity of gasoline demand by each method: the analogue of Chen, Chen and Tamer's Table 3.

    STRUCTDL_DATA=path/to/data python examples/gasoline.py

configs/gasoline.yaml says where the data come from. The paper uses 4,812 households and this file has 3,640, so compare
each row with two-stage least squares here, and not with the paper's figures.
"""

import os
import sys
import warnings
from argparse import ArgumentParser
from pathlib import Path

import pandas as pd

import lightning_structdl as sd

COVARIATES = ["log_y", "log_hhsize", "log_driver", "log_hhr_age", "total_wrkr", "publictransit_d"]
ESTIMATORS = ["plug_in", "optimal_plug_in", "identity_score"]


def cells(model: sd.NPIV, data: sd.CrossFitDataModule, seed: int) -> dict[str, str]:
    """Each estimate with its bootstrap interval if it has one, else with its error unless that is withheld."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No error is reported")
        result = sd.fit(model, data, seed=seed, enable_progress_bar=False)
    intervals, row = result.diagnostics.get("bootstrap", {}).get("percentile_intervals", {}), {}
    for estimator, (label, estimate, error, *_) in zip(model.estimators, result.tidy().to_numpy(), strict=True):
        if label in intervals and not estimator.corrected:
            row[estimator.name] = "{:.2f} [{:.2f}, {:.2f}]".format(estimate, *intervals[label])
        else:
            row[estimator.name] = f"{estimate:.2f}" + ("" if pd.isna(error) else f" ({error:.2f})")
    return row


def main(args: list[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--bootstrap", type=int, default=200, help="Draws for the splines (default 200).")
    parser.add_argument("--network-bootstrap", type=int, default=0, help="Draws for the networks (default 0).")
    parser.add_argument("--steps", type=int, help="Training steps for each network.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(args)
    path = Path(os.environ.get("STRUCTDL_DATA", ".")) / "gasoline.csv"
    if not path.is_file():
        sys.exit(f"{path} does not exist. Set STRUCTDL_DATA to the directory that holds gasoline.csv.")
    data = sd.CrossFitDataModule(path, "log_q", "log_p", COVARIATES, instruments="distance_oil1000")

    def neural(activation: str, depth: int) -> sd.NPIV:
        network, training = sd.MLP(10, depth, activation), sd.Training(steps=options.steps)
        return sd.NPIV(ESTIMATORS, network=network, training=training, bootstrap=options.network_bootstrap)

    models = {
        "Sigmoid, 1 layer": neural("Sigmoid", 1),
        "Sigmoid, 3 layers": neural("Sigmoid", 3),
        "ReLU, 3 layers": neural("ReLU", 3),
        "Splines, chosen by the data": sd.NPIV(ESTIMATORS, bootstrap=options.bootstrap),
        "Two-stage least squares": sd.NPIV(sieve=sd.Polynomial(1), instrument_basis=sd.Polynomial(1)),
    }
    rows = {name: cells(model, data, options.seed) for name, model in models.items()}
    classical = sd.CrossFitDataModule(path, "log_q", ["log_p", *COVARIATES])
    ols = sd.fit(sd.Linear(), classical, sd.AverageParameter("log_p"), enable_progress_bar=False).tidy().iloc[0]
    rows["Least squares"] = {"plug_in": f"{ols.estimate:.2f} ({ols.std_error:.2f})"}
    print(f"Price elasticity of gasoline demand, {len(data.sample):,} households")
    print(pd.DataFrame(rows).T.fillna("").to_string())
    print("Standard errors in parentheses; 95% bootstrap percentile intervals in brackets.")


if __name__ == "__main__":
    main()
