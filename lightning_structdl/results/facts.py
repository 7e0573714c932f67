"""The facts of a run that are not per row: what run.json holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_structdl.core.exceptions import require
from lightning_structdl.data.layout import Layout
from lightning_structdl.numerics.bootstrap import simultaneous_critical_value
from lightning_structdl.numerics.fieller import Intervals, fieller_set
from lightning_structdl.numerics.lepski import critical_value_at


@dataclass(frozen=True)
class Facts:
    """What was fitted, and what was found.

    Attributes:
        folds: The folds of one splitting; 1 if nothing was held out.
        labels: The name of each estimate.
        covariance: The estimates' joint covariance. NaN where an error is withheld.
        warnings: Each with its `kind`, the name of a warning class, and its `message`.
        config: The config that reproduces the run.
        journal_key: What calibration journals call a run that began in format 1.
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
    journal_key: str | None = None

    def __post_init__(self) -> None:
        if {len(self.estimates), len(self.plugin), *np.shape(self.covariance)} != {len(self.labels)}:
            raise ValueError("the labels, estimates and covariance differ in size")

    def only(self, labels: list[str]) -> "Facts":
        """The same with some of its estimates."""
        kept = [self.labels.index(label) for label in labels]
        estimates, plugin = ([values[k] for k in kept] for values in (self.estimates, self.plugin))
        covariance = np.array(self.covariance)[np.ix_(kept, kept)].tolist()
        return replace(self, labels=labels, estimates=estimates, plugin=plugin, covariance=covariance)

    def tidy(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates with their intervals: normal, or Student's on one less than the number of clusters."""
        from scipy import stats

        reference = self.reference_distribution(level)
        estimate, covariance = np.array(self.estimates), np.array(self.covariance)
        error, tail = np.sqrt(covariance.diagonal().clip(0)), (1 - level) / 2
        if simultaneous and (random := error > 0).sum() > 1:
            joint = torch.from_numpy(covariance[np.ix_(random, random)])
            tail = min(tail, stats.norm.sf(simultaneous_critical_value(joint, level, self.config["seed_everything"])))
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = 2 * reference.sf(np.abs(estimate / error))
        critical = np.full(len(error), reference.isf(tail))
        if simultaneous and (band := self.diagnostics.get("band")):  # A curve whose sieve the data chose.
            whole_curve = reference.isf(min(tail, stats.norm.sf(critical_value_at(level, band["critical_value"]))))
            critical[np.isin(self.labels, band["targets"])] = whole_curve + band["allowance"]
        margin = critical * error
        columns = {"estimate": estimate, "std_error": error, "ci_low": estimate - margin, "ci_high": estimate + margin}
        return pd.DataFrame({"target": self.labels, **columns, "p_value": p_value, "plugin": self.plugin})

    def fieller(self, level: float = 0.95) -> dict[str, Intervals]:
        """Fieller's set for each estimate that is a ratio of means."""
        critical = float(self.reference_distribution(level).isf((1 - level) / 2))
        terms = self.diagnostics.get("ratios", {}).get("terms", {})
        return {
            label: fieller_set(each["means"][0], each["means"][1], each["covariance"], critical)
            for label, each in terms.items()
        }

    def reference_distribution(self, level: float) -> Any:
        """The distribution of a t statistic."""
        from scipy import stats

        require(0 < level < 1, f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        return stats.norm if self.n_clusters is None else stats.t(self.n_clusters - 1)
