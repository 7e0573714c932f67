"""Indices: weighted sums of covariates, along which a series may bend as along any column (projection pursuit).

Terms in single covariates need very many products to follow a curve or a threshold in a sum of several.
"""

import math
from contextlib import suppress
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series import shrinkage
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.terms import Member, TermTable, coefficients_of

BENDS = 3
"""The directions of a fit's curvature that become indices, beside that of its mean slope."""
TURNED = 64
"""The covariates whose weights in an index are fitted again: the heaviest."""
SHIFT = 0.1
"""The slope along an index is a difference over this many standard deviations either way, so that a step has one."""
COST, FIRST_PENALTY = 1.0, 0.01
"""The log odds against a covariate's having a large weight, and the relative penalty that its weight starts from."""


def directions(slopes: Tensor) -> Tensor:
    """Where a fit changes most, from its slopes (outputs, rows, columns): (indices, columns).

    They are the leading direction of the mean slopes, and those in which the slopes vary most (Xia et al. 2002).
    """
    means = slopes.mean(1, keepdim=True)
    parts = (means.flatten(0, 1), 1), ((slopes - means).flatten(0, 1), BENDS)
    return torch.cat([_leading(each, count) for each, count in parts])


def _leading(rows: Tensor, count: int) -> Tensor:
    """The first right singular vectors (count, columns). With many rows their Gram matrix is quicker."""
    count = min(count, *rows.shape)
    with suppress(torch.linalg.LinAlgError):  # If the slopes differ only by rounding, it may fail or give NaN.
        if len(rows) >= rows.shape[1] and (vectors := torch.linalg.eigh(rows.T @ rows)[1]).isfinite().all():
            return cast(Tensor, vectors.T.flip(0)[:count])
    return cast(Tensor, torch.linalg.svd(rows, full_matrices=False).Vh[:count])


def spread_of(weights: Tensor) -> Tensor:
    """About how many covariates each index (indices, features) has: all, if its weights are as if drawn at random."""
    effective = math.pi / 2 * weights.abs().sum(1).square() / weights.square().sum(1).clamp_min(TINY_FLOAT32)
    return effective.minimum(weights.count_nonzero(1))


def turned(weights: Tensor, column: int, members: list[Member], x: Tensor, around: Expansion) -> tuple[Tensor, float]:
    """A Gauss-Newton step in the weights (features,) of the index in this column of x, and its gain as a χ².

    The weights are shrunk as a series' coefficients are, so covariates that do not belong drop out.
    """
    basis, own = TermTable.of([each.term for each in members], x.device), x[column].clone()
    x[column] = own + SHIFT
    above = basis(x)
    x[column] = own - SHIFT
    slopes = coefficients_of(members, len(around.gradient), x.device) @ (above - basis(x)) / (2 * SHIFT)
    x[column] = own
    slopes -= slopes.mean(1, keepdim=True)  # The series' straight lines take up the mean.
    used = weights.abs().topk(min(TURNED, int(weights.count_nonzero()))).indices
    design = torch.cat([x.index_select(0, used), torch.ones_like(x[:1])])
    curvature = ((around.hessian * slopes).sum(1) * slopes).sum(0).clamp_min(0)
    gram, gradient = (
        ((design * curvature) @ design.T).cpu().double().numpy(),
        design @ (slopes * around.gradient).sum(0),
    )
    old, each = np.append(weights[used].cpu().numpy(), 0.0), np.ones(len(used))
    problem = shrinkage.Problem(
        gram,
        gram @ old - gradient.cpu().numpy(),
        np.full(len(old), around.mean_noise),
        np.append(COST * each, -np.inf),
        np.append(0 * each, -1).astype(np.int64),
    )
    new = shrinkage.solve(problem, shrinkage.shrink(problem, FIRST_PENALTY * gram.diagonal())[0])
    gain = float((new - old) @ gram @ (new - old)) / around.mean_noise
    return weights.index_copy(0, used, weights.new_tensor(new[:-1])), gain
