"""The facts of a run that are not per row: what run.json holds."""

from dataclasses import dataclass
from typing import Any

from lightning_structdl.data.layout import Layout


@dataclass(frozen=True)
class Run:
    """Attributes:
    folds: The folds of one splitting; 1 if nothing was held out.
    labels: The name of each estimate.
    covariance: The estimates' joint covariance.
    warnings: Each with its `kind`, the name of a warning class, and its `message`.
    config: The config that reproduces the run.
    """

    model: str
    n_obs: int
    n_clusters: int | None
    folds: int
    repeats: int
    labels: list[str]
    estimates: list[float]
    plugin: list[float]
    covariance: list[list[float]]
    layout: Layout
    diagnostics: dict[str, dict[str, Any]]
    warnings: list[dict[str, str]]
    config: dict[str, Any]
    versions: dict[str, str]
