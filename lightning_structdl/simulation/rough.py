"""Designs of other characters: dense, stepped, wide, and as untidy as survey data. Each mean slope is 1."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from lightning_structdl.simulation.design import logistic, table


def dense_index(random: Generator, rows: int) -> pd.DataFrame:
    """One index of 15 correlated covariates drives both a binary treatment and the outcome."""
    correlation = 0.5 ** np.abs(np.subtract.outer(range(15), range(15)))
    x = np.linalg.cholesky(correlation) @ random.normal(size=(15, rows))
    index = x.sum(0) / np.sqrt(correlation.sum())
    t = random.binomial(1, logistic(1.2 * index))
    return table(x, y=2 * index + np.tanh(index) + (1 + 0.3 * x[0]) * t + random.normal(size=rows), t=t)


def steps(random: Generator, rows: int) -> pd.DataFrame:
    """Jumps and kinks in the treatment's mean, the intercept and the slope."""
    x = random.uniform(-1, 1, (6, rows))
    t = (x[0] > 0.3) - 0.8 * ((x[1] > 0) & (x[2] > 0)) + np.abs(x[3]) + random.normal(size=rows)
    alpha = 1.5 * (x[0] > 0.3) - ((x[1] > 0) & (x[2] > 0)) + 2 * np.maximum(x[3], 0)
    beta = 0.5 + (x[1] > 0) + (np.abs(x[4]) - 0.5)
    return table(x, y=alpha + beta * t + random.normal(size=rows), t=t)


def wide(random: Generator, rows: int) -> pd.DataFrame:
    """100 covariates, of which five matter."""
    x = random.normal(size=(100, rows))
    t = random.binomial(1, logistic(0.6 * x[0] - 0.5 * x[1] + 0.5 * np.sin(2 * x[2])))
    alpha = x[0] - 0.7 * x[1] + np.sin(2 * x[2]) + 0.5 * x[3] ** 2
    return table(x, y=alpha + (1 + 0.5 * np.tanh(x[4])) * t + random.normal(size=rows), t=t)


def untidy(random: Generator, rows: int) -> pd.DataFrame:
    """Skewed and categorical covariates, a skewed treatment, and noise with heavy tails."""
    log_income, visits, age = random.normal(size=rows), random.poisson(2, rows), random.gamma(3, 12, rows)
    shares = 1 / np.arange(1, 13)
    region = random.choice(12, rows, p=shares / shares.sum())
    local, urban = np.cos(2.0 * np.arange(12))[region], random.binomial(1, 0.3, rows)
    t = np.exp(0.3 * log_income + 0.2 * local) * random.gamma(4, 0.4, rows) + 0.3 * urban
    alpha = 0.8 * log_income + 0.7 * local + 0.2 * visits + 0.5 * urban + np.sqrt(age) / 4
    beta = 1 + 0.3 * log_income + 0.5 * (urban - 0.3)
    covariates = {"x_income": 30_000 * np.exp(log_income), "x_visits": visits, "x_age": age}
    labels = {"x_region": [f"region {each}" for each in region], "x_urban": np.where(urban, "yes", "no")}
    return pd.DataFrame({"y": alpha + beta * t + random.standard_t(3, rows), "t": t, **covariates, **labels})
