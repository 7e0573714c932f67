"""The representer in a panel. It acts through the index alone, and so is one number for each row and target."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_structdl.estimation.lambdas.representer import NEAR_BOUND
from lightning_structdl.estimation.panels.losses import Batches
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.rows import pick
from lightning_structdl.networks.towers import Structure
from lightning_structdl.numerics.guards import TINY_SCALE


@dataclass(frozen=True)
class Problem:
    """What one fold's representer is made of, on all rows, for p slopes and k columns of H.

    Attributes:
        residuals: (rows, p), the regressors net of unit effects, period effects and their mean given x.
        centred: (rows, p), the regressors less their mean given x alone. A change in a slope multiplies these.
        gradients: (rows, p, k), H's derivative in the slopes.
    """

    residuals: Tensor
    centred: Tensor
    gradients: Tensor


def learn_representers(
    trainset: TrainingSet,
    batches: Batches,
    structure: Structure,
    problems: Iterable[Problem],
    tests: Sequence[Tensor],
    bound: float,
) -> Stages[list[tuple[Tensor, Tensor]]]:
    """For each fold's held-out rows: the representer (rows, k) in the metric of `batches`, and whether it is bounded.

    It minimises equation (4) within units, as a bounded departure, with θ's `structure`, from a multiple of the
    residuals. Only the departure is returned, since the last step finds better residuals, and their multiple.
    """
    scaled = [_Scaled(trainset, fold, each) for fold, each in enumerate(problems)]
    size, targets = scaled[0].gradients.shape[1:]
    limits = bound * trainset.stacked([each.limits for each in scaled])[:, None, :, None]
    starts, columns, gradients = (
        trainset.stacked([getattr(each, name) for each in scaled]) for name in ("start", "columns", "gradients")
    )

    def departure(u: Tensor, limit: Tensor) -> Tensor:
        return limit * torch.tanh(u.unflatten(-1, (targets, 1 + size)).mT / limit)

    def loss(u: Tensor, rows: Tensor) -> Tensor:
        moved = departure(u, limits)
        values = pick(starts, rows) + (moved * pick(columns, rows)[..., None]).sum(2)
        return batches.quadratic(values, rows) - (moved[:, :, 1:] * pick(gradients, rows)).sum((2, 3))

    learned = yield from trainset.fit(Objective("representer", structure.tiled(targets), loss))
    found = []
    for fold, (own, function, rows) in enumerate(zip(scaled, learned, tests, strict=True)):
        limit = bound * own.limits[:, None]
        moved = departure(trainset.outputs(function, fold, rows), limit)
        values = (moved * own.columns[rows, :, None]).sum(1)
        found.append((values * own.scale, (moved.abs() > NEAR_BOUND * limit)[:, 1:].flatten(1).any(1)))
    return found


class _Scaled:
    """A fold's problem in units where the representer, and the curvature of each output, are about 1.

    What it keeps for all rows is float32, as training takes it.

    Attributes:
        start: (all rows, k), the best multiple of the residuals.
        columns: (all rows, 1 + p), what the outputs multiply.
        limits: (1 + p,), the size of each output that is as large as the start.
        scale: (k,), the size of the representer.
    """

    def __init__(self, trainset: TrainingSet, fold: int, problem: Problem) -> None:
        residuals = problem.residuals
        covariance = trainset.mean(residuals[:, :, None] * residuals[:, None, :], fold)
        within = covariance.diagonal().sqrt().clamp_min(TINY_SCALE)
        centred = problem.centred - trainset.mean(problem.centred, fold)
        stretch = (trainset.mean(centred.square(), fold).sqrt() / within).clamp_min(1).sqrt()
        self.scale = trainset.mean((problem.gradients / within[:, None]).square().sum(1), fold).sqrt()
        self.scale = self.scale.clamp_min(TINY_SCALE)
        standard = covariance / within / within[:, None]
        pull = trainset.mean(problem.gradients, fold) / within[:, None] / self.scale
        self.start = (residuals / within @ torch.linalg.pinv(standard, hermitian=True) @ pull).float()
        self.columns = torch.cat([torch.ones_like(centred[:, :1]), centred / (within * stretch)], dim=1).float()
        self.limits = torch.cat([stretch.amax(0, keepdim=True), stretch])
        self.gradients = (problem.gradients / (within * stretch)[:, None] / self.scale).float()
