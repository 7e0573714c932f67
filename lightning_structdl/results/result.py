"""`Result`: a finished run."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_structdl import exceptions
from lightning_structdl.components import rebuild
from lightning_structdl.data.delimited import ReadOptions
from lightning_structdl.data.expressions import derived, needed
from lightning_structdl.data.files import Table, read_table
from lightning_structdl.data.module import CrossFitDataModule
from lightning_structdl.engine.module import CrossFitModule
from lightning_structdl.exceptions import DataWarning, StructDLWarning, require
from lightning_structdl.inference.bootstrap import simultaneous_critical_value
from lightning_structdl.results import storage, tables
from lightning_structdl.results.predictors import Predictor
from lightning_structdl.results.run import Run
from lightning_structdl.targets.base import Target


class Result:
    """Estimates with their intervals, and what lies behind them. It does not change: every table is a copy."""

    def __init__(
        self,
        run: Run,
        tables: Mapping[str, pd.DataFrame],
        predictor: Predictor,
        model: CrossFitModule | None = None,
        targets: Sequence[Target] | None = None,
    ) -> None:
        self._run, self._tables, self._predictor, self._targets = run, dict(tables), predictor, targets
        self._model = None if model is None else model.unfitted()

    @property
    def n_obs(self) -> int:
        """The rows that were used."""
        return self._run.n_obs

    @property
    def parameters(self) -> pd.DataFrame:
        """Out-of-fold θ(x), on the input's index and in the data's units. Over repeats, the mean."""
        return self._table("parameters")

    @property
    def scores(self) -> pd.DataFrame:
        """The influence scores, a column for each estimate. Over repeats, the mean."""
        return self._table("scores")

    @property
    def effects(self) -> pd.DataFrame:
        """Each row's out-of-fold value of each target, with no correction. Their mean is the plug-in estimate."""
        return self._table("values")

    @property
    def overlap(self) -> pd.DataFrame:
        """Out-of-fold Λ̂(x): its entries, and its extreme eigenvalues relative to the mean Hessian."""
        return self._table("overlap")

    @property
    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the estimates."""
        return pd.DataFrame(self._run.covariance, self._run.labels, self._run.labels)

    @property
    def diagnostics(self) -> dict[str, dict[str, Any]]:
        return copy.deepcopy(self._run.diagnostics)

    @property
    def warnings(self) -> list[StructDLWarning]:
        """The warnings that the fit gave."""
        kinds = {name: kind for name, kind in vars(exceptions).items() if name.endswith("Warning")}
        return [kinds.get(each["kind"], StructDLWarning)(each["message"]) for each in self._run.warnings]

    @property
    def config(self) -> dict[str, Any]:
        """The config that reproduces the run."""
        return copy.deepcopy(self._run.config)

    def tidy(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row for each estimate, in the order asked.

        Args:
            level: The intervals' confidence level.
            simultaneous: Whether the intervals cover all the targets at once. The p-values stay pointwise.
        """
        from scipy import stats

        require(0 < level < 1, f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        run, covariance = self._run, np.array(self._run.covariance)
        reference = stats.norm if run.n_clusters is None else stats.t(run.n_clusters - 1)
        tail = (1 - level) / 2
        if simultaneous and len(covariance) > 1:
            critical = simultaneous_critical_value(torch.from_numpy(covariance), level, run.config["seed_everything"])
            tail = min(tail, stats.norm.sf(critical))
        estimate, error = np.array(run.estimates), np.sqrt(covariance.diagonal())
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = 2 * reference.sf(np.abs(estimate / error))
        margin = reference.isf(tail) * error
        columns = {"estimate": estimate, "std_error": error, "ci_low": estimate - margin, "ci_high": estimate + margin}
        return pd.DataFrame({"target": run.labels, **columns, "p_value": p_value, "plugin": run.plugin})

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> str:
        """The estimates, the setting and the diagnostics, for people."""
        return tables.summary(self._run, self.tidy(level, simultaneous=simultaneous), level, simultaneous)

    def predict(self, new: Table, *, read: ReadOptions | None = None) -> pd.DataFrame:
        """θ(x) for new rows, averaged over the folds' networks. Columns are matched by name, and derived as in the fit."""
        frame, notes = read_table(new, read)
        frame = derived(
            frame, needed(self._run.config["data"]["derive"] or {}, self._predictor.settings["columns"], frame)
        )
        theta = self._predictor.parameters(frame, notes, self._model)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return pd.DataFrame(theta.numpy(), frame.index, self._predictor.settings["names"])

    def estimate(self, targets: Sequence[Target], **trainer: Any) -> "Result":
        """Further targets, from the same folds and the same θ̂, which is not trained again."""
        from lightning_structdl.api import fit

        model = self.model()
        model.pretrained = self._predictor.weights
        again = fit(model, self.data(), targets, seed=self._run.config["seed_everything"], **trainer)
        kept = [each for each in self._run.warnings if each["kind"] in ("DataWarning", "TrainingWarning")]
        diagnostics = again._run.diagnostics | {k: v for k, v in self._run.diagnostics.items() if k == "training"}
        run = replace(
            again._run,
            config={**self.config, "targets": again.config["targets"]},
            diagnostics=diagnostics,
            warnings=kept + [each for each in again._run.warnings if each not in kept],
        )
        return Result(run, {**again._tables, "curves": self._table("curves")}, self._predictor, self._model, targets)

    def model(self) -> CrossFitModule:
        """A fresh copy of the model that was fitted."""
        model: CrossFitModule = (self._model or rebuild(self._run.config["model"])).unfitted()
        model.bind(self._run.layout)
        return model

    def targets(self) -> list[Target]:
        """The targets that were estimated."""
        return list(self._targets or rebuild(self._run.config["targets"]))

    def data(self, rows: pd.DataFrame | None = None) -> CrossFitDataModule:
        """The rows that the run used, or others with the same columns, in the same roles."""
        layout = self._run.layout
        ready = {"derive": None, "where": None, "read": None, "case": None, "options": layout.options}
        baseline = {name: levels[0] for name, levels in layout.levels.items()}
        table = self._table("rows") if rows is None else rows
        return CrossFitDataModule(
            **{**rebuild(self._run.config["data"]), **ready, "baseline": baseline, "table": table}
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, rows: bool = True) -> None:
        """Write the run to a directory, which `load` opens.

        Args:
            path: A directory that is new or empty.
            overwrite: Whether a finished run there may be replaced.
            rows: Whether to store anything that is per row. Without it the run still predicts.
        """
        kept = {name: table for name, table in self._tables.items() if rows or name == "curves"}
        storage.write(path, storage.Stored(self._run, kept, self._predictor), self.tidy(), overwrite=overwrite)

    def with_config(self, **sections: Any) -> "Result":
        """The same result, with further sections in its config."""
        run = replace(self._run, config={**self._run.config, **sections})
        return Result(run, self._tables, self._predictor, self._model, self._targets)

    def _table(self, name: str) -> pd.DataFrame:
        reason = (
            "it was saved with rows=False" if "scores" not in self._tables else "this kind of fit does not make one"
        )
        require(name in self._tables, f"this run has no table of {name}: {reason}.")
        return self._tables[name].copy()

    def __repr__(self) -> str:
        return self.summary()


def load(path: str | os.PathLike[str], *, model: CrossFitModule | None = None) -> Result:
    """Open a saved run. Nothing is unpickled, and no code that the run names is imported.

    Args:
        path: The run's directory.
        model: The model that was fitted, if it holds objects that a config cannot describe, such as your own module.
    """
    stored = storage.read(path)
    return Result(stored.run, stored.tables, stored.predictor, model)
