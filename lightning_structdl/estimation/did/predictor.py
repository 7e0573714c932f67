"""The change in the outcome from each period to the next that untreated units with given covariates have."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor, nn

from lightning_structdl.core.records import Record
from lightning_structdl.data.covariates import Encoder
from lightning_structdl.estimation.predictor import Predictor
from lightning_structdl.learners.base import Weights
from lightning_structdl.networks.features import Features


@dataclass(frozen=True)
class Trend(Record):
    """One vintage's path of untreated outcomes over its window, up to a constant: origin + outputs @ basis.

    Attributes:
        purpose: The name of the fit that gives the outputs.
        steps: For each step within the window, its place among the parameters.
    """

    purpose: str
    origin: Tensor
    basis: Tensor
    steps: list[int]


@dataclass(frozen=True)
class FittedTrends(Record):
    """All that one fold has learned. `weights` are by purpose, and there are none without covariates."""

    trends: list[Trend]
    weights: dict[str, Weights]

    def departures(self, trend: Trend, features: Features, rows: Tensor, module: nn.Module | None) -> Tensor:
        """What the covariates of these rows add to the path: (rows, window)."""
        if trend.purpose not in self.weights:
            return trend.origin.new_zeros(len(rows), len(trend.origin))
        function = self.weights[trend.purpose].restored(features, features.device, module)
        return function.evaluate(features, rows) @ trend.basis

    def changes(self, features: Features, rows: Tensor, module: nn.Module | None) -> Tensor:
        """(rows, steps). Where vintages overlap, the later one speaks."""
        found = self.trends[0].origin.new_zeros(len(rows), 1 + max(trend.steps[-1] for trend in self.trends))
        for trend in self.trends:
            found[:, trend.steps] = (trend.origin + self.departures(trend, features, rows, module)).diff(dim=1)
        return found


@dataclass(frozen=True)
class TrendPredictor(Predictor):
    folds: dict[str, FittedTrends]

    def parameters(self, frame: pd.DataFrame, notes: list[str], module: nn.Module | None) -> Tensor:
        features, rows = Encoder.from_json(self.encoder).encode(frame, notes), torch.arange(len(frame), device="cpu")
        return torch.stack([fold.changes(features, rows, module) for fold in self.folds.values()]).mean(0)
