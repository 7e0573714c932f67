"""Confounded, heterogeneous designs that share ten uniform covariates and smooth parameters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from lightning_structdl.simulation.design import Array, logistic, table


@dataclass(frozen=True)
class Population:
    """Covariates x (10, rows), an intercept, a slope with mean 1, a confounder, a dose that follows it, and noise."""

    x: Array
    alpha: Array
    beta: Array
    confounder: Array
    dose: Array
    noise: Array

    @classmethod
    def draw(cls, random: Generator, rows: int) -> "Population":
        x = random.uniform(-1, 1, (10, rows))
        alpha = np.sin(np.pi * x[0]) + x[1] ** 2 - x[2] / 2
        beta = 1 + x[0] / 2 + x[1] * x[2] / 2 + np.cos(np.pi * x[3]) / 2
        confounder = 0.8 * np.sin(np.pi * x[0]) + x[1] ** 2 - 1 / 3
        dose = confounder + (0.8 + 0.3 * x[3]) * random.normal(size=rows)
        return cls(x, alpha, beta, confounder, dose, random.normal(size=rows))


def linear(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return table(p.x, y=p.alpha + p.beta * p.dose + p.noise, t=p.dose)


def binary(random: Generator, rows: int, strength: float = 1.5, shift: float = 0.0) -> pd.DataFrame:
    p = Population.draw(random, rows)
    t = random.binomial(1, logistic(strength * p.confounder + shift))
    return table(p.x, y=2 * p.alpha + p.beta * t + p.noise, t=t)


def weak_overlap(random: Generator, rows: int) -> pd.DataFrame:
    return binary(random, rows, strength=3.0, shift=-1.5)


def logit(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return table(p.x, y=random.binomial(1, logistic(0.7 * p.alpha - p.beta * p.dose)), t=p.dose)


def poisson(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return table(p.x, y=random.poisson(np.exp(p.alpha / 2 + 0.3 * p.beta * p.dose)), t=p.dose)


def null(random: Generator, rows: int) -> pd.DataFrame:
    p = Population.draw(random, rows)
    return table(p.x, y=p.alpha + (0.5 + np.abs(p.dose) / 2) * p.noise, t=p.dose)


def tobit(random: Generator, rows: int) -> pd.DataFrame:
    frame = linear(random, rows)
    return frame.assign(y=frame["y"].clip(lower=0))


def clustered(random: Generator, rows: int) -> pd.DataFrame:
    p, cluster = Population.draw(random, rows), np.arange(rows) // 20
    in_dose, in_outcome = random.normal(size=(2, cluster[-1] + 1))[:, cluster]
    t = p.dose + in_dose
    return table(p.x, y=p.alpha + p.beta * t + p.noise + in_outcome, t=t, cluster=cluster)


def endogenous(random: Generator, rows: int) -> pd.DataFrame:
    p, z, v = Population.draw(random, rows), random.uniform(-1, 1, (2, rows)), random.normal(size=rows)
    t = np.sin(np.pi * z[0]) + z[1] + p.x[0] / 2 + v
    return table(p.x, z, y=p.alpha + p.beta * t + 0.9 * v + 0.19**0.5 * p.noise, t=t)


def modest_instrument(random: Generator, rows: int) -> pd.DataFrame:
    """As in much real data, the covariates move the treatment far more than the instrument does (F is about 70)."""
    p, z, v = Population.draw(random, rows), random.uniform(-1, 1, (1, rows)), random.normal(size=rows)
    t = z[0] / 3 + 1.5 * p.confounder + v
    return table(p.x, z, y=p.alpha + p.beta * t + 0.9 * v + 0.19**0.5 * p.noise, t=t)


def endogenous_logit(random: Generator, rows: int) -> pd.DataFrame:
    p, z, v = Population.draw(random, rows), random.uniform(-1, 1, (2, rows)), random.normal(size=rows)
    t = np.sin(np.pi * z[0]) + z[1] + p.x[0] / 2 + v
    return table(p.x, z, y=random.binomial(1, logistic(0.7 * p.alpha - p.beta * t + 0.9 * v)), t=t)


def selection(random: Generator, rows: int) -> pd.DataFrame:
    p, z, v = Population.draw(random, rows), random.uniform(-1, 1, (2, rows)), random.normal(size=rows)
    seen = 0.5 + z[0] + z[1] + p.dose / 2 + v > 0
    y = p.alpha + p.beta * p.dose + 0.9 * v + 0.19**0.5 * p.noise
    return table(p.x, z, y=np.where(seen, y, np.nan), t=p.dose, seen=seen.astype(int))
