"""What the candidates of a stack share: the same rows to learn from and to be judged on, and the loss to beat."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from lightning_structdl.learners.base import MAX_VALIDATION_ROWS, Learned, TrainingSet
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective, RowLoss, losses_and_gradients
from lightning_structdl.networks.quadratic import tabulated_gradient
from lightning_structdl.networks.rows import TrainingRows
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.stacking import Derivatives

VALIDATION = 0.15
"""The share of a fold's rows that a replica keeps back. Weights need more rows than early stopping alone does."""
INNER_FOLDS = 3
"""The replicas when every training row must be predicted by one that did not see it."""
MIX, CLEAR_ERRORS = 0.1, 2.5
"""A candidate adds to the leader if mixing in this share of it lowers the loss by so many standard errors."""
FAR_ERRORS = 4.0
"""A candidate whose loss is above the series' by so many standard errors will not catch up."""
FEW_ROWS = 1_000
"""With fewer rows to learn from, even candidates that find nothing new lower the noise of the average."""
LITTLE_NOISE = 0.02
"""With less than this share of the variance left, errors are mostly the learner's, and a network gets every rung."""
SERIES, WIDE = "series", "wide network"
"""The names of entries that other candidates look at."""


@dataclass(frozen=True)
class Entry:
    """A fitted candidate.

    Attributes:
        learned: For each replica of each fold; None where it was dropped.
        prior: Its weight before any evidence, relative to the others'.
        outputs: (folds × replicas, watched rows, outputs); zero where it was dropped.
        loss: (folds,), on those rows; infinite where it was dropped.
    """

    learned: list[Learned | None]
    prior: float
    outputs: Tensor
    loss: Tensor


class Contest:
    """The folds of a pass, each as one or more replicas that keep back different rows.

    To a candidate every replica is a fold of its own: `data` and `objective` lead with folds × replicas.

    Attributes:
        entries: The fitted candidates so far, by name.
        finals: Further training that waits until all have entered, when it is known who is worth it.
        diffuse, stepped: (folds,), whether the series has left many weak effects, and whether it has found a step.
        first_noise: (folds × replicas,), the mean squared gradient at the constant fit.
    """

    def __init__(self, trainset: TrainingSet, objective: Objective, *, complete: bool) -> None:
        self.trainset, weights, folds = trainset, trainset.weights, len(trainset.folds)
        count = float(weights.sum() ** 2 / weights.square().sum()) * trainset.fraction
        share = min(VALIDATION, MAX_VALIDATION_ROWS / (trainset.fraction * len(weights)))
        self.replicas, share = (INNER_FOLDS, 1 / INNER_FOLDS) if complete else (1, share)
        train, validation, self._places = [], [], []
        for part in trainset.parts:
            counted = weights[part.rows] > 0
            rows, places = (part.rows, part.places) if counted.all() else (part.rows[counted], part.places[counted])
            units = torch.as_tensor(np.unique(places.cpu().numpy()), device=places.device)  # NumPy sorts faster.
            for replica in range(self.replicas):
                if complete:
                    kept_back = torch.searchsorted(units, places) % INNER_FOLDS == replica % len(units)
                else:
                    kept_back = places <= units[max(round(share * len(units)), 1) - 1]
                train.append(rows[~kept_back].to(trainset.device))
                validation.append(rows[kept_back].to(trainset.device))
                self._places.append(None if len(units) == len(rows) else part)
        v = trainset.stacked(trainset.controls).repeat_interleave(self.replicas, 0) if trainset.controls else None
        x, weights = trainset.features.to(trainset.device), trainset.on_device(weights)
        self.data = TrainingRows(x, v, weights, train, validation, count * (1 - share), trainset.extend, trainset.units)

        def of_replicas(loss: RowLoss) -> RowLoss:
            return lambda u, index: loss(u.reshape(folds, -1, u.shape[-1]), index.reshape(folds, -1)).reshape(
                index.shape
            )

        def gradient(u: Tensor, index: Tensor) -> Tensor:
            assert objective.gradient is not None
            side_by_side = u.unflatten(0, (folds, -1)).transpose(1, 2)
            found = objective.gradient(side_by_side.flatten(2), index.reshape(folds, -1))
            return found.view(side_by_side.shape).transpose(1, 2).reshape(u.shape)

        self.objective, self.outputs = objective, len(objective.structure.sees)
        if self.replicas > 1:
            loss, uncentred = of_replicas(objective.loss), objective.uncentred and of_replicas(objective.uncentred)
            self.objective = replace(
                objective, loss=loss, uncentred=uncentred, gradient=objective.gradient and gradient
            )
        if objective.gradient is None:
            table = tabulated_gradient(self.objective.loss, self.data, self.outputs)
            self.objective = replace(self.objective, gradient=table)
        start = weights.new_zeros(*self.data.watched.shape, self.outputs, dtype=torch.float32)
        losses, slopes = losses_and_gradients(self.objective.loss, start, self.data.watched)
        self.first_noise = self.data.mean(slopes.square().sum(-1)).clamp_min(TINY_FLOAT32)
        self.constant_loss = self.pooled(self.data.mean(losses))
        self.entries: dict[str, Entry] = {}
        self.diffuse = self.stepped = torch.zeros_like(self.constant_loss, dtype=torch.bool)
        self.finals: list[Stages[None]] = []
        self._nothing = Entry([None] * self.size, 0.0, start, torch.full_like(self.constant_loss, torch.inf))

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

    def add(
        self, name: str, learned: Sequence[Learned | None], prior: float, judged: Sequence[Tensor] | None = None
    ) -> None:
        """Enter a candidate. In replicas where it has None, an earlier entry of that name stands.

        One that went on to learn from the validation rows gives its outputs on them from before that, as `judged`.
        """
        old = self.entries.get(name) or replace(self._nothing, prior=prior)
        if not any(learned):
            self.entries[name] = old
            return
        outputs, kept = old.outputs.clone(), [new or earlier for new, earlier in zip(learned, old.learned, strict=True)]
        for replica, (own, rows) in enumerate(zip(learned, self.data.validation, strict=True)):
            if own is not None:
                v = None if self.data.v is None else self.data.v[replica]
                outputs[replica, : len(rows)] = (
                    judged[replica] if judged else own.function.evaluate(self.data.x, rows, v)
                )
        ran = self.constant_loss.new_tensor([each is not None for each in kept[:: self.replicas]]).bool()
        loss = self.pooled(self.data.mean(self._losses(outputs))).nan_to_num(torch.inf, torch.inf, torch.inf)
        self.entries[name] = Entry(kept, prior, outputs, loss.where(ran, torch.inf))

    def learned(self, name: str, replica: int) -> Learned | None:
        return self.entries[name].learned[replica] if name in self.entries else None

    def adds(self, name: str) -> Tensor:
        """Whether an entry is worth more training: it found what the series missed, or there is none. (folds,)."""
        if SERIES not in self.entries:
            return torch.ones_like(self.constant_loss, dtype=torch.bool)
        fall, error = self._below_series(self.entries[SERIES].outputs.lerp(self.entries[name].outputs, MIX))
        return ~(fall <= CLEAR_ERRORS * error)

    def keeps_up(self, name: str) -> Tensor:
        """Whether an entry is not far behind the series: (folds,)."""
        fall, error = self._below_series(self.entries[name].outputs)
        return fall > -FAR_ERRORS * error

    @cached_property
    def unsettled(self) -> Tensor:
        """Whether the series and the wide network, once they have entered, leave others a chance: (folds,)."""
        if self.data.count < FEW_ROWS or not {SERIES, WIDE} <= self.entries.keys():
            return torch.ones_like(self.diffuse)
        return self.diffuse | self.adds(WIDE) | (self.noise_left() < LITTLE_NOISE)

    def in_any_replica(self, flags: list[bool]) -> Tensor:
        """(folds,)."""
        return self.pooled(self.first_noise.new_tensor(flags)) > 0

    def noise_left(self) -> Tensor:
        """The least share of the constant fit's noise that any entry leaves, or 1 if it has no scale: (folds,)."""
        left = [torch.ones_like(self.constant_loss)]
        for entry in self.entries.values() if self.objective.rescale else ():
            gradient = self.objective.gradient_at(entry.outputs.mT, self.data.watched)
            left.append(self.pooled(self.data.mean(gradient.square().sum(1)) / self.first_noise).nan_to_num(1.0))
        return torch.stack(left).amin(0)

    def clusters(self, replica: int, rows: Tensor) -> Tensor | None:
        """For some of a replica's rows, their clusters' numbers from 0, if there are clusters."""
        if (part := self._places[replica]) is None:
            return None
        places = part.places.new_zeros(len(self.data.x)).index_copy_(0, part.rows, part.places)
        return places[rows.to(places.device)].unique(return_inverse=True)[1].to(rows.device)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over each fold's replicas: (folds × replicas,) → (folds,)."""
        return values.view(-1, self.replicas).mean(1)

    def fall(self, before: Tensor, after: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """How far the watched rows' losses fell, in units of the noise, and its standard error: (folds,) each."""
        mean, error = self.data.mean_and_error((before - after) / noise[:, None])
        return self.pooled(mean), (self.pooled(error.square()) / self.replicas).sqrt()

    def derivatives(self, index: Tensor, *, centred: bool = True) -> Derivatives:
        """The loss and its gradient for these rows (folds or folds × replicas, rows), at several outputs each."""
        loss = self.objective.loss if centred else self.objective.uncentred or self.objective.loss

        def at(u: Tensor) -> tuple[Tensor, Tensor]:
            rows = index[:, None].expand(u.shape[:3]).reshape(self.size, -1)
            losses, gradient = losses_and_gradients(loss, u.reshape(*rows.shape, -1), rows)
            return losses.view(u.shape[:3]), gradient.reshape(u.shape)

        return at

    def probed(self, outputs: Iterable[int]) -> list[int]:
        """Those whose curvature can be measured by moving all rows at once: none, if unit effects would absorb that."""
        return list(outputs) if self.data.units is None else []

    def _below_series(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """How far the loss at these outputs lies below the series', and its standard error."""
        leader = self._losses(self.entries[SERIES].outputs)
        return self.fall(leader, self._losses(outputs), torch.ones_like(self.first_noise))

    def _losses(self, outputs: Tensor) -> Tensor:
        return self.objective.loss(outputs, self.data.watched)


class Candidate(Protocol):
    def enter(self, contest: Contest) -> Stages[None]:
        """Fit every replica, and add to the contest's entries: one, or several such as one for each penalty."""
