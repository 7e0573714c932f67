"""Λ(x)⁻¹ learned directly, as a Cholesky factor."""

import torch
from torch import Tensor

from lightning_structdl.estimation.lambdas.base import FittedFolds, MatrixLambda
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.rows import pick
from lightning_structdl.numerics.scores import precision_gradient, precision_loss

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
        above = _above(size, hessians)

        def rows_of(index: Tensor) -> Tensor:
            return pick(hessians, index).movedim(1, -1).contiguous()

        def loss(u: Tensor, index: Tensor) -> Tensor:
            return precision_loss(*_parts(u.mT, size, above), rows_of(index))

        def gradient(u: Tensor, index: Tensor) -> Tensor:
            unit, log_scales = _parts(u, size, above)
            in_unit, in_scales = precision_gradient(unit, log_scales, rows_of(index))
            in_scales *= (1 - (log_scales / MAX_LOG_SCALE).square()) / 2**0.5
            return torch.cat([in_scales, in_unit.flatten(1, 2).index_select(1, above)], dim=1)

        structure = trainset.unrestricted(size * (size + 1) // 2)
        learned = yield from trainset.fit(Objective("lambda", structure, loss, gradient=gradient))
        outputs = [trainset.outputs(each, fold, fitted.fits[fold].test) for fold, each in enumerate(learned)]
        inverses = [torch.linalg.inv(_factor(u, size)) for u in outputs]
        return [inverse.mT @ inverse for inverse in inverses]


def _above(size: int, like: Tensor) -> Tensor:
    """The places above the diagonal, in a flattened matrix."""
    rows, columns = torch.triu_indices(size, size, 1, device=like.device)
    return rows * size + columns


def _parts(u: Tensor, size: int, above: Tensor) -> tuple[Tensor, Tensor]:
    """A unit triangular matrix and log scales: (..., p(p + 1)/2, rows) → (..., p, p, rows) and (..., p, rows)."""
    unit = u.new_zeros(*u.shape[:-2], size * size, u.shape[-1])
    unit[..., :: size + 1, :] = 1
    unit = unit.index_copy_(-2, above, u[..., size:, :]).unflatten(-2, (size, size))
    return unit, MAX_LOG_SCALE * torch.tanh(u[..., :size, :] / (MAX_LOG_SCALE * 2**0.5))


def _factor(u: Tensor, size: int) -> Tensor:
    """The upper triangular factor of Λ⁻¹, the identity at u = 0: (rows, p(p + 1)/2) → (rows, p, p)."""
    unit, log_scales = _parts(u.T, size, _above(size, u))
    return (unit * log_scales.exp()).movedim(-1, 0)
