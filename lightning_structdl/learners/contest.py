"""What the candidates of a stack share: the same rows to learn from and to be judged on, and the loss to beat."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Generator, Tensor

from lightning_structdl.learners.base import MAX_VALIDATION_ROWS, Learned, TrainingSet
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective, losses_and_gradients
from lightning_structdl.networks.quadratic import tabulated_gradient
from lightning_structdl.networks.rows import TrainingRows
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.stacking import Derivatives

VALIDATION = 0.15
"""The share of a fold's rows that a replica keeps back. Weights need more rows than early stopping alone does."""
ENOUGH_ROWS, MOST_REPLICAS = 150, 2
"""A small fold is fitted again with other validation rows, to get about so many. That also averages out some noise."""
INNER_FOLDS = 3
"""The replicas when every training row must be predicted by one that did not see it."""


@dataclass(frozen=True)
class Entry:
    """A fitted candidate.

    Attributes:
        learned: For each replica of each fold; None where it was dropped.
        prior: Its weight before any evidence, relative to the others'.
    """

    learned: list[Learned | None]
    prior: float


class Contest:
    """The folds of a pass, each as one or more replicas that keep back different rows.

    To a candidate every replica is a fold of its own: `data` and `objective` lead with folds × replicas.

    Attributes:
        entries: The fitted candidates so far, by name.
        finals: Further training that waits until all have entered, when it is known who is worth it.
        first_noise: (folds × replicas,), the mean squared gradient at the constant fit.
    """

    def __init__(self, trainset: TrainingSet, objective: Objective, *, complete: bool) -> None:
        self.trainset, weights, folds = trainset, trainset.weights, len(trainset.folds)
        count = float(weights.sum() ** 2 / weights.square().sum()) * trainset.fraction
        share = min(VALIDATION, MAX_VALIDATION_ROWS / (trainset.fraction * len(weights)))
        self.replicas = min(max(round(ENOUGH_ROWS / (share * count)), 1), MOST_REPLICAS)
        if complete:
            self.replicas, share = INNER_FOLDS, 1 / INNER_FOLDS
        train, validation = [], []
        for part in trainset.parts:
            counted = weights[part.rows] > 0
            rows, (units, rank) = part.rows[counted], part.places[counted].unique(return_inverse=True)
            block = rank % INNER_FOLDS if complete else rank // max(round(share * len(units)), 1)
            for replica in range(self.replicas):
                kept_back = block == replica % len(units)
                train.append(rows[~kept_back].to(trainset.device))
                validation.append(rows[kept_back].to(trainset.device))
        v = trainset.stacked(trainset.controls).repeat_interleave(self.replicas, 0) if trainset.controls else None
        x, weights = trainset.features.to(trainset.device), trainset.on_device(weights)
        self.data = TrainingRows(x, v, weights, train, validation, count * (1 - share), trainset.extend, trainset.units)

        def loss(u: Tensor, index: Tensor) -> Tensor:
            return objective.loss(u.reshape(folds, -1, u.shape[-1]), index.reshape(folds, -1)).reshape(index.shape)

        def gradient(u: Tensor, index: Tensor) -> Tensor:
            assert objective.gradient is not None
            side_by_side = u.unflatten(0, (folds, -1)).transpose(1, 2)
            found = objective.gradient(side_by_side.flatten(2), index.reshape(folds, -1))
            return found.view(side_by_side.shape).transpose(1, 2).reshape(u.shape)

        self.objective, self.outputs = objective, len(objective.structure.sees)
        if self.replicas > 1:
            self.objective = replace(objective, loss=loss, gradient=objective.gradient and gradient)
        if objective.gradient is None:
            table = tabulated_gradient(self.objective.loss, self.data, self.outputs)
            self.objective = replace(self.objective, gradient=table)
        start = weights.new_zeros(*self.data.watched.shape, self.outputs, dtype=torch.float32)
        losses, slopes = losses_and_gradients(self.objective.loss, start, self.data.watched)
        self.first_noise = self.data.mean(slopes.square().sum(-1)).clamp_min(TINY_FLOAT32)
        self.constant_loss = self.pooled(self.data.mean(losses))
        self.entries: dict[str, Entry] = {}
        self.finals: list[Stages[None]] = []
        self._losses: dict[str, Tensor] = {}

    @cached_property
    def size(self) -> int:
        """Folds × replicas."""
        return len(self.data.train)

    def seeds(self, name: str) -> list[int]:
        """One for each replica, for this candidate alone, so that dropping another changes nothing."""
        purposes = [f"{self.objective.purpose}/{name}/{replica}" for replica in range(self.replicas)]
        return [fold.seed_for(purpose) for fold in self.trainset.folds for purpose in purposes]

    def generators(self, name: str) -> list[Generator]:
        return [Generator().manual_seed(seed) for seed in self.seeds(name)]

    def note(self, rival: str, loss: Tensor) -> None:
        """Keep a rival's least validation loss (folds,)."""
        self._losses[rival] = torch.fmin(self._losses.get(rival, loss), loss)

    def to_beat(self, rival: str) -> Tensor:
        """The least validation loss of the other rivals and the constant model: (folds,)."""
        others = [loss for name, loss in self._losses.items() if name != rival]
        return torch.stack([self.constant_loss, *others]).amin(0)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over each fold's replicas: (folds × replicas,) → (folds,)."""
        return values.view(-1, self.replicas).mean(1)

    def fall(self, before: Tensor, after: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """How far the watched rows' losses fell, in units of the noise, and its standard error: (folds,) each."""
        mean, error = self.data.mean_and_error((before - after) / noise[:, None])
        return self.pooled(mean), (self.pooled(error.square()) / self.replicas).sqrt()

    def derivatives(self, index: Tensor) -> Derivatives:
        """The loss and its gradient for these rows (folds or folds × replicas, rows), at several outputs each."""

        def at(u: Tensor) -> tuple[Tensor, Tensor]:
            rows = index[:, None].expand(u.shape[:3]).reshape(self.size, -1)
            losses, gradient = losses_and_gradients(self.objective.loss, u.reshape(*rows.shape, -1), rows)
            return losses.view(u.shape[:3]), gradient.reshape(u.shape)

        return at

    def probed(self, outputs: Iterable[int]) -> list[int]:
        """Those whose curvature can be measured by moving all rows at once: none, if unit effects would absorb that."""
        return list(outputs) if self.data.units is None else []

    def evaluated(self, learned: Learned, replica: int, rows: Tensor) -> Tensor:
        """The outputs of the function of the replica at this position: (rows, outputs), float32."""
        v = None if self.data.v is None else self.data.v[replica]
        return learned.function.evaluate(self.data.x, rows, v).float()


class Candidate(Protocol):
    def enter(self, contest: Contest) -> Stages[None]:
        """Fit every replica, and add to the contest's entries: one, or several such as one for each penalty."""
