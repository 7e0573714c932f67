"""Store a small run of simulated data, which later releases must open. Run it once for each new format version."""

from pathlib import Path

import numpy as np
import pandas as pd

import lightning_structdl as sd
from lightning_structdl.results.storage import FORMAT_VERSION


def main(directory):
    random, n = np.random.default_rng(0), 200
    table = pd.DataFrame(
        {
            "age": random.integers(18, 80, n),
            "town": random.choice(["a", "b", "c"], n),
            "cents": random.integers(1, 400, n),
        }
    )
    index = 2 - table["cents"] / 100 + (table["age"] - 50) / 20 + (table["town"] == "a")
    table["bought"] = np.where(index > random.logistic(size=n), "yes", "no")
    table.loc[:2, "age"] = np.nan
    data = sd.CrossFitDataModule(table, "bought", "price", ["age", "town"], derive={"price": "cents / 100"}, folds=2)
    result = sd.fit(sd.Logit(network=sd.MLP(width=4)), data, sd.MarginalEffect(at=[1, 2]))
    result.save(directory / "run")
    new = table.drop(columns="bought").head(8)
    new.to_csv(directory / "new.csv", index=False)
    result.predict(new, sd.MeanOutcome()).to_csv(directory / "predicted.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent / f"format-{FORMAT_VERSION}")
