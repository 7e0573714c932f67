"""Λ(x)⁻¹ learned directly, as a Cholesky factor."""

import torch
from torch import Tensor

from lightning_structdl.estimation.lambdas.base import FittedFolds, MatrixLambda
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.rows import pick
from lightning_structdl.numerics.scores import precision_loss

MAX_LOG_SCALE = 3.0
"""The factor's scales stay within e³ ≈ 20 times the constant fit's, so that the loss is bounded below."""


class LearnedLambda(MatrixLambda):
    """A network for Λ(x)⁻¹, fitted by a Gaussian likelihood of the rows' Hessians.

    It is the default for a continuous treatment. For a linear model it is a regression of the treatment on x that
    also learns its variance. One fit serves every target, and Λ̂(x) is always positive definite.
    """

    def matrices(self, fitted: FittedFolds) -> Stages[list[Tensor]]:
        trainset, size = fitted.trainset.reading(self.covariates), len(fitted.fits[0].space.names)
        hessians = trainset.stacked([fitted.hessians(fold, torch.float32) for fold in range(len(fitted.fits))])
        placement = _placement(size, hessians)

        def loss(u: Tensor, index: Tensor) -> Tensor:
            return precision_loss(*_parts(u.mT, placement), pick(hessians, index).movedim(1, -1).contiguous())

        learned = yield from trainset.fit(Objective("lambda", trainset.unrestricted(size * (size + 1) // 2), loss))
        outputs = [trainset.outputs(each, fold, fitted.fits[fold].test) for fold, each in enumerate(learned)]
        inverses = [torch.linalg.inv(_factor(u, size)) for u in outputs]
        return [inverse.mT @ inverse for inverse in inverses]


def _placement(size: int, like: Tensor) -> Tensor:
    """Unit matrices that put a vector above the diagonal: (entries, size, size)."""
    rows, columns = torch.triu_indices(size, size, 1, device=like.device)
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    return identity[rows, :, None] * identity[columns, None, :]


def _parts(u: Tensor, placement: Tensor) -> tuple[Tensor, Tensor]:
    """A unit triangular matrix and log scales: (..., p(p + 1)/2, rows) → (..., p, p, rows) and (..., p, rows)."""
    size = placement.shape[-1]
    above = (placement.flatten(1).T @ u[..., size:, :]).unflatten(-2, (size, size))
    unit = above + torch.eye(size, dtype=u.dtype, device=u.device)[..., None]
    return unit, MAX_LOG_SCALE * torch.tanh(u[..., :size, :] / (MAX_LOG_SCALE * 2**0.5))


def _factor(u: Tensor, size: int) -> Tensor:
    """The upper triangular factor of Λ⁻¹, the identity at u = 0: (rows, p(p + 1)/2) → (rows, p, p)."""
    unit, log_scales = _parts(u.T, _placement(size, u))
    return (unit * log_scales.exp()).movedim(-1, 0)
