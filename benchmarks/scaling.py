"""How a fit scales: ten million rows against one million, and two processes against one.

    python benchmarks/scaling.py [--quick] [--learner {stack,network,linear}] [--rows N] {rows,processes}

Both fit `linear`, widened to 20 covariates, from a Parquet file. Its true effect is 1. Each fit has a fresh process,
and its time includes reading the file, starting any other process and assembling the result.

`rows` gives the peak resident memory. `processes` needs two idle cores and Linux, and also gives the peak of the
processes' proportional set sizes together, which counts a shared page once.
"""

import argparse
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from measure import in_fresh_process, measured, report

COVARIATES, TRUTH = [f"x{at}" for at in range(20)], 1.0
SAMPLING_SECONDS = 0.5
"""Reading a process's proportional size takes its own time, in proportion to its memory."""


def write(path: str, rows: str, seed: str) -> None:
    from lightning_structdl.simulation.catalogue import DESIGNS

    frame, random = DESIGNS["linear"].draw(int(seed), int(rows)), np.random.default_rng([int(seed), 1])
    frame = frame.assign(**{name: random.uniform(-1, 1, len(frame)) for name in COVARIATES if name not in frame})
    frame[["y", "t", *COVARIATES]].to_parquet(path)
    report(None)


def fit(path: str, learner: str, folds: str, devices: str) -> None:
    import lightning_structdl as sd

    warnings.simplefilter("ignore", sd.StructDLWarning)
    model = sd.Linear(
        **{"stack": {}, "network": {"network": sd.MLP()}, "linear": {"learner": sd.Stack(["linear"])}}[learner]
    )
    data, target = sd.CrossFitDataModule(path, "y", "t", COVARIATES, folds=int(folds)), sd.AverageParameter("t")

    def estimate() -> tuple[float, float]:
        row = sd.fit(model, data, target, accelerator="cpu", devices=int(devices)).tidy().iloc[0]
        return row["estimate"], row["std_error"]

    report(measured(estimate))


def work(job: str, *args: str) -> None:
    {"write": write, "fit": fit}[job](*args)


def children_gb() -> float:
    """The proportional set size of all that this process has started, or 0 where the system does not say."""
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, AttributeError):
            total += child.memory_full_info().pss
    return total / 1e9


def run(path: Path, rows: int, learner: str, folds: int, devices: int) -> dict[str, float]:
    together = 0.0
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(in_fresh_process, __file__, "fit", path, learner, folds, devices)
        while not wait([job], SAMPLING_SECONDS).done:
            together = max(together, children_gb())
    return {"rows": rows, "folds": folds, "processes": devices, **job.result(), "together_gb": together}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", nargs="?", choices=["processes", "rows"], default="processes")
    parser.add_argument("--rows", type=int, help="By default 1 million for `processes`; for `rows`, the larger size.")
    parser.add_argument("--learner", choices=["stack", "network", "linear"], default="stack")
    parser.add_argument("--one-network", dest="learner", action="store_const", const="network", help="The same.")
    parser.add_argument("--seed", type=int, default=0, help="That of the table.")
    parser.add_argument("--quick", action="store_true", help="Tiny tables, to check that it runs.")
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return work(*args.worker)
    with tempfile.TemporaryDirectory() as folder:

        def runs(rows: int, folds: int, *devices: int) -> list[dict[str, float]]:
            in_fresh_process(__file__, "write", path := Path(folder) / "table.parquet", rows, args.seed)
            return [run(path, rows, args.learner, folds, count) for count in devices]

        if args.what == "processes":
            # Ten folds, since two processes share five as three and two, and could be only 1.67 times as fast.
            one, two = both = runs(300, 2, 1, 2) if args.quick else runs(args.rows or 1_000_000, 10, 1, 2)
            memory = two["together_gb"] / one["together_gb"] if one["together_gb"] else np.nan
            gap = abs(one["estimate"] - two["estimate"]) / one["std_error"]
            verdict = (
                f"Two processes are {one['wall'] / two['wall']:.2f} times as fast by the clock, with {memory:.2f} "
                f"times the memory. Gap in standard errors: {gap:.1e}."
            )
        else:
            rows, folds = (1_000, 2) if args.quick else (args.rows or 10_000_000, 5)
            few, many = both = runs(rows // 10, folds, 1) + runs(rows, folds, 1)
            verdict = (
                f"Ten times the rows take {many['cpu'] / few['cpu']:.1f} times the CPU time. Their estimate is "
                f"{(many['estimate'] - TRUTH) / many['std_error']:+.2f} standard errors from the truth."
            )
    print(pd.DataFrame(both).to_string(index=False, float_format="{:.5f}".format), verdict, sep="\n")


if __name__ == "__main__":
    main()
