"""Short panels in which unit effects drive the treatment, and covariates confound it along a curve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from lightning_structdl.models.binary import Logit
from lightning_structdl.models.counts import Poisson
from lightning_structdl.models.linear import Linear
from lightning_structdl.simulation.design import Array, Design, logistic, table
from lightning_structdl.specification.space import Restriction

PERIODS, ROWS = 4, 1600


def two_curves(x: Array) -> Array:
    return 2 * np.cos(1.2 * x[0]) - 1 + np.sin(2 * x[1])


def interaction(x: Array) -> Array:
    """No sum of curves in single covariates explains any of it."""
    return 2 * np.tanh(x[0]) * x[1]


@dataclass(frozen=True)
class Population:
    """x0 and x1 change over time and confound, x2 is fixed within a unit, and x3 and x4 are noise.

    Attributes:
        level: The outcome's index without the treatment: a unit effect, a period effect and a curve in x.
        slope: It varies with x0 and x2, around a mean of 1.
    """

    x: Array
    unit: Array
    period: Array
    t: Array
    level: Array
    slope: Array

    @classmethod
    def draw(
        cls, random: Generator, rows: int, periods: int = PERIODS, confounder: Callable[[Array], Array] = two_curves
    ) -> "Population":
        unit, period = np.divmod(np.arange(rows), periods)
        lasting = random.normal(size=(6, unit[-1] + 1))[:, unit]
        x = 0.6 * lasting[:5] + 0.8 * random.normal(size=(5, rows))
        x[2] = lasting[2]
        effect, curve = 0.6 * lasting[0] + 0.8 * lasting[5], confounder(x)
        t = effect + curve + 0.2 * (period - 1.5) + random.normal(size=rows)
        level = effect + curve + 0.5 * np.cos(2 * period)
        return cls(x, unit, period, t, level, 1 + 0.4 * np.tanh(x[0]) + 0.4 * np.tanh(x[2]))

    def table(self, y: Array) -> pd.DataFrame:
        return table(self.x, y=y, t=self.t, unit=self.unit, period=self.period)


def constant(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return p.table(p.level + p.t + random.normal(size=rows))


def varying(random: Generator, rows: int, confounder: Callable[[Array], Array] = two_curves) -> pd.DataFrame:
    p = Population.draw(random, rows, confounder=confounder)
    return p.table(p.level + p.slope * p.t + random.normal(size=rows))


def counts(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return p.table(random.poisson(np.exp(0.4 * p.level + 0.3 * p.slope * p.t)))


def choices(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return p.table(random.binomial(1, logistic(p.level - p.slope * p.t)))


_PARTIALLY_LINEAR = partial(Linear, restrictions={"t": Restriction(constant=True)})
_ROLES = {"unit": "unit", "time": "period"}
DESIGNS = {
    "panel": Design(constant, 1.0, ROWS, _PARTIALLY_LINEAR, roles=_ROLES),
    "panel_varying": Design(varying, 1.0, ROWS, roles=_ROLES),
    "panel_interaction": Design(partial(varying, confounder=interaction), 1.0, ROWS, roles=_ROLES),
    "panel_poisson": Design(counts, 0.3, ROWS, Poisson, roles=_ROLES),
    "panel_logit": Design(choices, -1.0, ROWS, Logit, roles=_ROLES),
}
