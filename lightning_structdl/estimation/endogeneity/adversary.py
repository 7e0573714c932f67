"""Adversarial training: each step descends on the worst nearby covariates and controls."""

import math
from functools import partial

import torch
from torch import Tensor

from lightning_structdl.core.components import Component
from lightning_structdl.core.exceptions import require
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.data.neighbours import Surrogate
from lightning_structdl.estimation.fold import Batch
from lightning_structdl.estimation.loss import ThetaLoss
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.towers import Towers
from lightning_structdl.numerics.attack import worst_perturbation
from lightning_structdl.numerics.guards import TINY_SCALE


class Adversary(Component):
    """Trains θ against perturbed covariates and controls. Scores, Λ and validation use the real rows.

    On the unit scale a covariate is its rank, and a control its position in its training range. Labels, two-valued
    columns, arrays and missing cells are not perturbed.

    Args:
        radius: The radius of the ball, on the unit scale.
        norm: The ball's norm, 2 or inf.
        steps: Steps of projected gradient ascent.
        surrogate: Whether to train on the nearest-neighbour outcome Ŷ at the attacked point, in place of Y.
        neighbours: The neighbours that Ŷ averages. By default, chosen by cross-validation from 2 to 100.
    """

    def __init__(
        self,
        radius: float = 0.02,
        norm: float = math.inf,
        steps: int = 2,
        surrogate: bool = False,
        neighbours: int | None = None,
    ) -> None:
        require(0 <= radius <= 0.5, f"adversary.radius must lie in [0, 0.5], not {radius}.")
        require(norm in (2, math.inf), f"adversary.norm must be 2 or inf, not {norm}.")
        require(steps >= 1, f"adversary.steps must be 1 or more, not {steps}.")
        require(neighbours is None or (surrogate and neighbours >= 1), "adversary.neighbours needs surrogate: true.")
        self.radius, self.norm, self.steps, self.surrogate, self.neighbours = radius, norm, steps, surrogate, neighbours


class Attack:
    """The training loss under an `Adversary`, for the folds of one pass."""

    def __init__(self, adversary: Adversary, data: Dataset, trainset: TrainingSet, loss: ThetaLoss) -> None:
        self.adversary, self.loss, self.scale = adversary, loss, data.rank_scale(trainset.device)
        t, v, trains = loss.rows.t, loss.rows.v, [train.to(trainset.device) for train, _ in trainset.splits]
        self.control_range = trainset.stacked([_range(v[fold, rows]) for fold, rows in enumerate(trains)])[:, None]
        self.width = self.scale.ranks.shape[1] + v.shape[-1]
        require(self.width, "the adversary has no numeric covariate to perturb.")
        self.surrogates: list[Surrogate] = []
        if adversary.surrogate:
            self.treatments = trainset.stacked([(t - t[rows].amin(0)) / _range(t[rows]) for rows in trains])
            for fold, rows in enumerate(trains):
                points = self._points(fold, rows, v[fold, rows], self.scale.ranks.new_zeros(()))
                self.surrogates.append(data.surrogate(rows, points, adversary.neighbours))

    def __call__(self, network: Towers, x: Features, index: Tensor) -> Tensor:
        """Each row's loss at the worst point that the attack finds: (folds, rows). x holds all rows' features."""
        return self.losses_at(network, x, index, self.perturbation(network, x, index))

    def perturbation(self, network: Towers, x: Features, index: Tensor) -> Tensor:
        """The worst change that the attack finds, on the unit scale: (folds, rows, covariates + controls)."""
        adversary, centre = self.adversary, self.scale.ranks.new_zeros(*index.shape, self.width)
        if not adversary.radius:
            return centre
        # Ŷ is a step function with no gradient, so the ascent holds it at the centre's value.
        losses = partial(self.losses_at, network, x, index, y=self._outcomes(index, centre))
        return worst_perturbation(losses, centre, adversary.radius, adversary.norm, adversary.steps)

    def losses_at(self, network: Towers, x: Features, index: Tensor, delta: Tensor, y: Tensor | None = None) -> Tensor:
        """Each row's loss with its inputs moved by `delta`, and by default with its outcome or Ŷ there."""
        in_ranks, v = self._split(index, delta)
        moved = Batch(self._outcomes(index, delta) if y is None else y, self.loss.rows.t[index], v)
        return self.loss.on(moved, network(self.scale.moved(x[index], index, in_ranks), v.float()), index)

    def _split(self, index: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        """The change in the ranks, and the moved controls."""
        count = self.scale.ranks.shape[1]
        return delta[..., :count], self.loss.batch(index).v + delta[..., count:] * self.control_range

    def _outcomes(self, index: Tensor, delta: Tensor) -> Tensor:
        if not self.surrogates:
            return self.loss.rows.y[index]
        in_ranks, v = self._split(index, delta.detach())
        points = map(self._points, range(len(index)), index, v, in_ranks)
        return torch.stack([surrogate(each) for surrogate, each in zip(self.surrogates, points, strict=True)])

    def _points(self, fold: int, rows: Tensor, v: Tensor, in_ranks: Tensor) -> Tensor:
        """(x, v, t) on the unit scale, where neighbours are sought."""
        ranks, controls = self.scale.ranks[rows] + in_ranks * self.scale.movable[rows], v.float()
        parts = [ranks, self.scale.fixed[rows], controls / self.control_range[fold], self.treatments[fold, rows]]
        return torch.cat(parts, dim=1)


def _range(values: Tensor) -> Tensor:
    return (values.amax(0) - values.amin(0)).clamp_min(TINY_SCALE)
