"""Partially linear IV with unit and period effects."""

from collections.abc import Mapping

import torch

from lightning_structdl.core.exceptions import require
from lightning_structdl.core.records import Record
from lightning_structdl.data.folds import Fold
from lightning_structdl.estimation.endogeneity.controls import net_of_effects
from lightning_structdl.estimation.instruments.partially_linear import PartiallyLinearPlan, PartialRecord
from lightning_structdl.estimation.panels.diagnostics import count_units
from lightning_structdl.estimation.panels.losses import Batches, mean_objective, with_period
from lightning_structdl.estimation.panels.plan import WithinPlan
from lightning_structdl.estimation.panels.stages import WithinPass
from lightning_structdl.estimation.plan import Pass
from lightning_structdl.estimation.structural.predictor import FittedParameters
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.networks.descent import Stages
from lightning_structdl.numerics.coordinates import Coordinates
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.specification.findings import Findings


class PanelIVPlan(WithinPlan, PartiallyLinearPlan):
    def make_folds(self) -> list[Fold]:
        require(not self.learns_instrument, "optimal_instrument cannot be learned with data.unit. Leave it unset.")
        return super().make_folds()

    def begin_pass(self, folds: list[Fold], device: torch.device) -> Pass:
        return PanelIVPass(self, folds, device)

    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        count_units(self.model.regressors(self.sample.t), self.sample.weights < 0, findings)
        super().diagnose(records, findings)


class PanelIVPass(WithinPass):
    """Learns the means of y, t and z given x, within units."""

    def fit(self) -> Stages[None]:
        sample = self.sample
        columns = net_of_effects(sample, torch.cat([sample.y, sample.t], dim=1))
        self.scale = (sample.weights @ columns.square() / len(sample)).sqrt().clamp_min(TINY_SCALE)
        self.standard = columns / self.scale
        if not self.plan.space.classical:
            self.trainset = trainset = with_period(self.trainset, sample) if self.covariates_trend else self.trainset
            objective = mean_objective("theta", trainset, Batches(sample, trainset), self.standard, sample.x.names)
            yield from self.learn(trainset, objective)

    def estimate_lambda(self) -> Stages[None]:
        yield from ()

    def score(self, position: int) -> PartialRecord:
        rows, scale = self.tests[position], self.scale[None]
        standard, learned = self.standard[rows], self.learned[position] if self.learned else None
        outputs = torch.zeros_like(standard) if learned is None else self.trainset.outputs(learned, position, rows)
        outputs = self.units_of(rows).centred(outputs.T).T
        losses = torch.stack([standard - outputs, standard], dim=1).square().sum(2) / 2
        coordinates = Coordinates(0 * scale, self.scale.diag(), scale.square(), torch.ones_like(scale))
        weights, history = (learned.weights, learned.history) if learned else (None, None)
        fitted, later = FittedParameters(coordinates, weights, None), outputs[:, :0]
        common = rows, later, later, later, Variance(), fitted, history, losses, rows < 0, None, None
        standings = {purpose: each[position] for purpose, each in self.trainset.standings.items()}
        return PartialRecord(*common, standings=standings, means=outputs * scale, optimal=None)
