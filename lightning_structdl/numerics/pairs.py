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
BLOCK = 1_000
"""So many rows stay in the processor's cache."""


def bumps(points: Tensor, centres: Tensor) -> Tensor:
    """(rows, dimensions) and (bumps, dimensions) → (bumps, rows)."""
    near = torch.addmm(points.square().sum(1), centres, points.T, beta=-1 / BANDWIDTH, alpha=2 / BANDWIDTH)
    return near.sub_(centres.square().sum(1, keepdim=True) / BANDWIDTH).exp_()


def fit_by_others(basis: Tensor, pulls: Tensor, sizes: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Least squares of pulls/sizes on the basis (terms, rows), weighted by the sizes. All else is (rows,).

    Returns the coefficients (terms,), and each row's fitted value without its own pull, or those of its cluster.
    """
    blocks = zip(basis.split(BLOCK, 1), sizes.split(BLOCK), strict=True)
    gram = torch.stack([(own * weights) @ own.T for own, weights in blocks]).sum(0)
    gram.diagonal().add_(RIDGE * sizes.mean())
    root = torch.linalg.cholesky(gram)
    whitened = torch.linalg.solve_triangular(root.T, basis.T, upper=True, left=False).T
    total = whitened @ pulls
    coefficients, fitted = torch.linalg.solve_triangular(root.T, total[:, None], upper=True)[:, 0], total @ whitened
    if clusters is None:
        return coefficients, fitted - pulls * whitened.square_().sum(0)
    return coefficients, fitted - group_sums(whitened * pulls, clusters)[:, clusters].mul_(whitened).sum(0)
