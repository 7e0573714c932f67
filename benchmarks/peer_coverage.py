"""Coverage and error of DoubleML or deep-inference, on the draws that `structdl simulate` uses."""

import argparse
import time
import warnings

import pandas as pd
from speed import PACKAGES

from lightning_structdl.simulation.catalogue import DESIGNS
from lightning_structdl.simulation.study import performance


def study(package: str, name: str, draws: int, rows: int | None = None) -> pd.Series:
    design, found = DESIGNS[name], []
    for seed in range(draws):
        start = time.perf_counter()
        estimate, error = PACKAGES[package](design.draw(seed, rows), name, None, seed)
        interval = {"ci_low": estimate - 1.96 * error, "ci_high": estimate + 1.96 * error}
        about = {"seed": seed, "target": name, "seconds": time.perf_counter() - start, "warnings": ""}
        found.append({"estimate": estimate, "std_error": error, **interval, **about})
    return performance(pd.DataFrame(found), design.truth).iloc[0].drop(["target", "warned", "failed"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", choices=PACKAGES)
    parser.add_argument("designs", nargs="+", choices=["linear", "logit", "binary", "weak_overlap"])
    parser.add_argument("--draws", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.DataFrame({name: study(options.package, name, options.draws) for name in options.designs})
    print(table.T.astype(float).to_string(float_format="{:.3g}".format))
