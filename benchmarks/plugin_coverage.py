"""Coverage of the example plugins, each on a confounded, heterogeneous design."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

import lightning_structdl as sd
from lightning_structdl.plugins import offered
from lightning_structdl.simulation import smooth
from lightning_structdl.simulation.design import Design, logistic, table
from lightning_structdl.simulation.study import performance, replicate

PLUGINS = Path(__file__).parents[1] / "plugins"


def plugin(file: str, name: str) -> Callable[[], sd.StructuralModel]:
    def make() -> sd.StructuralModel:
        sd.load_plugins(PLUGINS / file)
        return next(each for each in offered("model")[name] if each.__module__ == Path(file).stem)()

    return make


def durations(random: Generator, rows: int) -> pd.DataFrame:
    p = smooth.Population.draw(random, rows)
    time = np.exp(p.alpha / 2 + 0.3 * p.beta * p.dose) * random.weibull(1.5, rows)
    limit = random.exponential(4, rows)
    return table(p.x, y=np.minimum(time, limit), ended=(time < limit).astype(int), t=p.dose)


def inflated(random: Generator, rows: int) -> pd.DataFrame:
    p = smooth.Population.draw(random, rows)
    counts = random.poisson(np.exp(1 + p.alpha / 2 + 0.3 * p.beta * p.dose))
    return table(p.x, y=counts * random.binomial(1, logistic(1 + p.x[4] / 2)), t=p.dose)


def rates(random: Generator, rows: int) -> pd.DataFrame:
    p = smooth.Population.draw(random, rows)
    mean = logistic(p.alpha / 2 + 0.3 * p.beta * p.dose)
    return table(p.x, y=random.beta(10 * mean, 10 * (1 - mean)), t=p.dose)


PLUGIN_DESIGNS = {
    "weibull": Design(
        durations,
        0.3,
        model=plugin("structdl-weibull/structdl_weibull.py", "Weibull"),
        roles={"outcome": ["y", "ended"]},
    ),
    "zero_inflated": Design(inflated, 0.3, model=plugin("zero_inflated.py", "ZeroInflatedPoisson")),
    "beta": Design(rates, 0.3, model=plugin("beta_regression.py", "BetaRegression")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    seeds = range(parser.parse_args().draws)
    rows = {name: performance(replicate(each.fit, seeds), each.truth).iloc[0] for name, each in PLUGIN_DESIGNS.items()}
    print(pd.DataFrame(rows).T.drop(columns="target").astype(float).to_string(float_format="{:.3g}".format))
