"""One network as a learner."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor, nn

from lightning_structdl.core.components import describe, rebuild
from lightning_structdl.core.exceptions import InputError
from lightning_structdl.learners.base import History, Learned, TrainingSet, Weights
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.minibatch import MinibatchDescent, Objective
from lightning_structdl.networks.mlp import MLP
from lightning_structdl.networks.rows import TrainingRows
from lightning_structdl.networks.towers import Structure, Towers


@dataclass(frozen=True)
class NetworkWeights(Weights):
    """One fold's `Towers`. `layers` has its MLP's arguments, as a config gives them."""

    layers: dict[str, Any]
    structure: Structure
    state: dict[str, Tensor]

    def restored(self, features: Features, device: torch.device, module: nn.Module | None) -> Towers:
        encoder = self.layers["encoder"] and (rebuild(self.layers["encoder"]) if module is None else module)
        layers: dict[str, Any] = self.layers | {"encoder": encoder}
        try:
            towers = Towers(MLP(**layers), features, self.structure, [Generator()])
            towers.load_state_dict(self.state)
        except RuntimeError as error:
            raise InputError(
                "the stored weights do not fit the network. If the run used a module of your own, pass the "
                "model that it was fitted with: load(path, model=...)."
            ) from error
        return towers.eval().to(device)


@dataclass(frozen=True)
class NetworkLearner:
    """Trains a copy of the network for each fold, all in the same batched products."""

    network: MLP

    def fit(self, trainset: TrainingSet, objective: Objective) -> Stages[list[Learned]]:
        generators = [Generator().manual_seed(fold.seed_for(objective.purpose)) for fold in trainset.folds]
        return self.train(trainset, objective, training_rows(trainset), generators)

    def train(
        self, trainset: TrainingSet, objective: Objective, data: TrainingRows, generators: list[Generator]
    ) -> Stages[list[Learned]]:
        """The same on other rows, with a copy for each generator."""
        spec, device = self.network.without_encoder() if trainset.other_inputs else self.network, trainset.device
        towers = Towers(spec, trainset.features, objective.structure, generators).to(device)
        descent = MinibatchDescent(towers, objective, data, trainset.training, generators)
        yield descent
        layers = describe({name: getattr(spec, name) for name in ("width", "depth", "activation", "encoder")})
        found = []
        for fold, (curve, unfinished) in enumerate(zip(descent.curves, descent.unfinished_folds, strict=True)):
            weights = NetworkWeights(layers, objective.structure, towers.fold_state(fold))
            history = History(torch.tensor(curve, dtype=torch.float64, device="cpu"), bool(unfinished))
            found.append(Learned(weights.restored(trainset.features, device, spec.encoder), weights, history))
        return found


def training_rows(trainset: TrainingSet) -> TrainingRows:
    """The training set as tensors on the device where networks train."""
    device, weights = trainset.device, trainset.weights
    train, validation = ([rows.to(device) for rows in side] for side in zip(*trainset.splits, strict=True))
    count = float(weights.sum() ** 2 / weights.square().sum()) * trainset.fraction * (1 - trainset.training.validation)
    v = None if trainset.controls is None else trainset.stacked(trainset.controls)
    x = trainset.features.to(device)
    return TrainingRows(x, v, trainset.on_device(weights), train, validation, count, trainset.extend, trainset.units)
