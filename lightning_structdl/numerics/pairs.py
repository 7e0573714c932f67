"""A smooth function that each row estimates from its neighbours alone, on a basis of Gaussian bumps.

Its mean product with other noisy values of the rows is then free of their own noise. That is the second-order term of
Robins, Li, Tchetgen and van der Vaart (2008).
"""

import torch
from torch import Tensor

from lightning_structdl.numerics.moments import group_sums

BANDWIDTH = 1.2
"""The squared distance at which a bump falls to 1/e, for points whose variances sum to 1."""
RIDGE = 1e-4
"""In rows. Wide bumps are nearly collinear, so it only keeps their system regular."""


def bumps(points: Tensor, centres: Tensor) -> Tensor:
    """(rows, dimensions) and (bumps, dimensions) → (bumps, rows)."""
    squares = (centres @ points.T).mul_(-2).add_(points.square().sum(1)).add_(centres.square().sum(1, keepdim=True))
    return squares.div_(-BANDWIDTH).exp_()


def fit_by_others(basis: Tensor, pulls: Tensor, sizes: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Least squares of pulls/sizes on the basis (terms, rows), weighted by the sizes. All else is (rows,).

    Returns the coefficients (terms,), and each row's fitted value without its own pull, or those of its cluster.
    """
    gram = (basis * sizes) @ basis.T
    gram.diagonal().add_(RIDGE * sizes.mean())
    spread = torch.cholesky_inverse(torch.linalg.cholesky(gram)) @ basis
    own = basis * pulls if clusters is None else group_sums(basis * pulls, clusters)[:, clusters]
    coefficients = spread @ pulls
    return coefficients, coefficients @ basis - own.mul_(spread).sum(0)
