"""The two designs of Ding and Shi, §7.1. Their truths are simulated: see `mean_slope`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

from lightning_structdl.simulation.design import Array, logistic, table

FIRST_TRUTH, SECOND_TRUTH = 5.805, 2.5327
COVARIATES = 20
_DISTANCE = np.abs(np.subtract.outer(range(COVARIATES + 1), range(COVARIATES + 1)))


def first_covariates(random: Generator, rows: int) -> tuple[Array, Array]:
    """Standardised Beta(2, 5) draws, mixed by the Cholesky factor of their correlation. Nothing is shared with T."""
    standardised = (random.beta(2, 5, (COVARIATES, rows)) - 2 / 7) / np.sqrt(10 / (49 * 8))
    return np.linalg.cholesky(0.5 ** _DISTANCE[:-1, :-1]) @ standardised, np.zeros(rows)


def second_covariates(random: Generator, rows: int) -> tuple[Array, Array]:
    """Covariates, and the error that they share with T.

    The paper leaves parts open. We read its covariance as having a unit diagonal and ρ/(1 + |i − j|) off it, and
    pass every error through the logistic function.
    """
    covariance = np.where(_DISTANCE == 0, 1.0, 0.5 / (1 + _DISTANCE))
    errors = logistic(np.linalg.cholesky(covariance) @ random.normal(size=(COVARIATES + 1, rows)))
    return (random.beta(2, 2, (COVARIATES, rows)) + errors[:-1]) / 2, errors[-1]


def first(random: Generator, rows: int) -> pd.DataFrame:
    (x, _), (z, moved, v, u) = first_covariates(random, rows), _shocks(random, rows)
    t = (moved + logistic(v)) / 2
    return table(x, z, y=_intercept(x) + _slope(x) * t + u, t=t)


def second(random: Generator, rows: int) -> pd.DataFrame:
    (x, shared), (z, moved, v, u) = second_covariates(random, rows), _shocks(random, rows)
    t = (moved / 2 + logistic(v) + shared) / 3
    return table(x, z, y=_intercept(x) + _slope(x) * t + u, t=t)


def mean_slope(covariates: Callable[[Generator, int], tuple[Array, Array]], rows: int) -> tuple[float, float]:
    """A design's truth by simulation, and its Monte Carlo error."""
    slopes = _slope(covariates(np.random.default_rng(0), rows)[0])
    return float(slopes.mean()), float(slopes.std() / rows**0.5)


def _shocks(random: Generator, rows: int) -> tuple[Array, Array, Array, Array]:
    """The instruments, their effect, and the errors V and U, whose correlation is 0.9."""
    z, (v, noise) = random.uniform(size=(3, rows)), random.normal(size=(2, rows))
    moved = (
        np.sin(np.pi * z[0] * z[2]) * np.sin(np.pi * z[1] ** 2) + np.cos(2 * np.pi * np.exp(z[2]) * z[0] * z[1]) ** 2
    )
    return z, moved, v, 0.9 * v + 0.19**0.5 * noise


def _intercept(x: Array) -> Array:
    sin, cos = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    waves = sin[0] + cos[1] - sin[6] + cos[7] - sin[14] + cos[15]
    powers = x[2] ** 2 + x[5] ** 3 - x[10] ** 2 + x[13] ** 3 + x[18] ** 2 + x[19] ** 3
    return waves + powers + x[3] * x[4] + x[8] * x[9] + x[11] * x[12] + x[16] * x[17]


def _slope(x: Array) -> Array:
    fast = np.cos(2 * np.pi * x[0] * x[1]) + np.sin(2 * np.pi * x[12] * x[13]) - np.sin(2 * np.pi * x[3] * x[4])
    slow = np.sin(x[5] * x[6]) - np.cos(x[7] + x[8]) + np.cos(x[17] * x[18])
    powers = x[2] ** 2 + x[9] ** 2 - x[14] ** 3 + x[19] ** 2 + x[2] ** 3
    return fast + slow + powers + x[3] * x[4] + x[10] * x[11] + x[15] * x[16] + x[0] * x[1]
