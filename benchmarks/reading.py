"""Seconds to read, check and encode a CSV with 10 numeric and 5 text covariates."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lightning_structdl as sd


def main(rows: int) -> None:
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(rows, 12)).round(5)).add_prefix("x")
    levels = np.array([f"level {at}" for at in range(20)], dtype=object)
    table = table.assign(**{f"text{at}": random.choice(levels, rows) for at in range(5)})
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "table.csv")
        plain = table.to_csv(index=False)
        for name, text in {"plain": plain, "decimal commas": plain.translate(str.maketrans(",.", ";,"))}.items():
            path.write_text(text)
            start = time.process_time()
            sample = sd.CrossFitDataModule(path, "x0", "x1", list(table.columns[2:])).sample
            print(f"{name}: {len(sample):,} rows in {time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    main(parser.parse_args().rows)
