"""θ(x) for new rows."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor, nn

from lightning_structdl.core.records import Record
from lightning_structdl.data.covariates import Encoder
from lightning_structdl.estimation.predictor import Predictor
from lightning_structdl.learners.base import Weights
from lightning_structdl.numerics.coordinates import Bound, Coordinates


@dataclass(frozen=True)
class FittedParameters(Record):
    """One fold's θ̂(x). It has no weights if θ is constant, and a mean of m(V) only under a control function."""

    coordinates: Coordinates
    weights: Weights | None
    mean_control: Tensor | None


@dataclass(frozen=True)
class ParameterPredictor(Predictor):
    folds: dict[str, FittedParameters]
    bounds: list[Bound]

    @property
    def has_control(self) -> bool:
        return any(fold.mean_control is not None for fold in self.folds.values())

    def parameters(self, frame: pd.DataFrame, notes: list[str], module: nn.Module | None) -> Tensor:
        features, rows = Encoder.from_json(self.encoder).encode(frame, notes), torch.arange(len(frame), device="cpu")
        total = torch.zeros(len(frame), len(self.names), dtype=torch.float64, device="cpu")
        for fold in self.folds.values():
            theta = fold.coordinates.origin
            if fold.weights is not None:
                outputs = fold.weights.restored(features, rows.device, module).evaluate(features, rows)
                theta = fold.coordinates.theta(outputs, self.bounds)
            total += theta[:, : len(self.names)] + (0.0 if fold.mean_control is None else fold.mean_control)
        return total / len(self.folds)
