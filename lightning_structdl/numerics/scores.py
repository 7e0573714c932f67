"""The influence score, and the representer r(x) = Λ(x)⁻¹·E[H_θ | x] that it needs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

THIN = 0.2
"""Below this eigenvalue of the whitened Λ(x), a row's share of the variance rests on rare treatments."""
MIN_JACOBIAN = 0.05
"""Solving for the scores enlarges a correction at most twentyfold, since it divides by an estimated ratio."""
MIN_TYPICAL, MIN_FLOOR = 0.01, 1e-10
"""Lower limits on the typical eigenvalue and on the floor, so that even a singular, untrimmed Λ̂ has an inverse."""
BELOW_FLOOR = 5
"""The information is counted down to this factor below the floor: what trimming hides, but not a Λ̂ of zero."""


def influence_scores(values: Tensor, representer: Tensor, loss_gradient: Tensor) -> Tensor:
    """ψ = H − H_θ Λ⁻¹ ℓ_θ, equation (2): (rows, k), (rows, p, k) and (rows, p) → (rows, k)."""
    return values - torch.einsum("npk,np->nk", representer, loss_gradient)


def quadratic(representer: Tensor, hessian: Tensor) -> Tensor:
    """r′ℓ_θθ r: (..., p, k) and (..., p, p) → (..., k)."""
    return (representer * (hessian[..., None] * representer[..., None, :, :]).sum(-2)).sum(-2)


def riesz_loss(representer: Tensor, hessian: Tensor, target_gradient: Tensor) -> Tensor:
    """½ r′ℓ_θθ r − r′H_θ, equation (4), whose mean is least at the true representer: (..., k)."""
    return quadratic(representer, hessian) / 2 - (representer * target_gradient).sum(-2)


def precision_loss(unit: Tensor, log_scales: Tensor, hessian: Tensor) -> Tensor:
    """½ tr(P ℓ_θθ) − ½ log det P for P = U·diag(exp 2s)·U′, equation (3), whose mean is least at P = Λ(x)⁻¹.

    U is unit triangular. Rows come last, which is several times faster: (..., p, p, rows), (..., p, rows) and
    (..., p, p, rows) → (..., rows).
    """
    forms = (unit * _times(hessian, unit)).sum(-3)
    return (forms * (2 * log_scales).exp() / 2 - log_scales).sum(-2)


def precision_gradient(unit: Tensor, log_scales: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
    """That of `precision_loss` for a symmetric ℓ_θθ, in U and in s."""
    in_unit = _times(hessian, unit).mul_((2 * log_scales).exp_()[..., None, :, :])
    return in_unit, (unit * in_unit).sum(-3).sub_(1)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """Each row's product of two matrices (..., p, p, rows)."""
    columns, rows = left[..., None, :].unbind(-3), right[..., None, :, :].unbind(-4)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = torch.addcmul(total, column, row)
    return total


@dataclass(frozen=True)
class Representer:
    """The representer r(x) for some rows, with what the variance and the diagnostics need from it.

    Attributes:
        values: (rows, p, k), for p parameters and k columns of the target.
        regularised: (rows,), whether trimming or a bound changed r.
        information: (rows, k), what r′ℓ_θθ r would average to at this x with no regularisation; NaN where not needed.
        hessian: (rows, p, p), the whitened Λ̂(x), if it was estimated.
        gradient: (rows, p, k), E[H_θ | x], likewise.
    """

    values: Tensor
    regularised: Tensor
    information: Tensor
    hessian: Tensor | None = None
    gradient: Tensor | None = None

    def on(self, rows: Tensor) -> "Representer":
        """The representer of a subset of the rows."""
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if each is not None})


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of (rows, p, p). The usual p = 2 has a closed form, which is many times faster."""
    if matrices.shape[1] != 2:
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    a, b, d = matrices[:, 0, 0], matrices[:, 1, 0], matrices[:, 1, 1]
    mean, radius, angle = (a + d) / 2, torch.hypot((a - d) / 2, b), torch.atan2(2 * b, a - d) / 2
    cos, sin = angle.cos(), angle.sin()
    return torch.stack([mean - radius, mean + radius], 1), torch.stack([-sin, cos, cos, sin], 1).view(-1, 2, 2)


def invert(hessian: Tensor, target_gradient: Tensor, ridge: float, trim: float) -> Representer:
    """Solve Λ(x)·r = g(x) for a whitened Λ, its eigenvalues raised to `trim` times the typical row's smallest."""
    values, vectors = eigen(hessian)
    floor = trim * values[:, 0].median().clamp_min(MIN_TYPICAL) + MIN_FLOOR
    rotated = vectors.mT @ target_gradient
    representer = vectors @ (rotated / (values + ridge).clamp_min(floor)[..., None])
    information = (rotated.square() / values.clamp_min(floor / BELOW_FLOOR)[..., None]).sum(1)
    information = information.where(values[:, :1] < THIN, torch.nan)
    return Representer(representer, values[:, 0] + ridge < floor, information, hessian, target_gradient)


def demands(hessian: Tensor, target_gradient: Tensor) -> tuple[Tensor, Tensor]:
    """How much each column of H rests on θ at each x, |g|, and the variance that this costs, g′Λ⁻¹g, with no trimming.

    For the whitened Λ(x) (rows, p, p) and g = E[H_θ | x] (rows, p, k). Both are (rows, k).
    """
    values, vectors = eigen(hessian)
    squares = (vectors.mT @ target_gradient).square()
    return squares.sum(1).sqrt(), (squares / values.clamp_min(MIN_FLOOR)[..., None]).sum(1)


def overlap(hessian: Tensor) -> Tensor:
    """Each row's overlap, from the whitened Λ(x): (rows, p, p) → (rows,).

    With one treatment it is the treatment's variance at x over its overall variance. In general it is the least
    information about a parameter, net of those before it, over the information about the first.
    """
    factor, failed = torch.linalg.cholesky_ex(hessian)
    pivots = factor.diagonal(dim1=1, dim2=2).square()
    return torch.where(failed > 0, 0.0, pivots.amin(1) / pivots[:, 0])


def solved_scores(values: Tensor, scores: Tensor, information: Tensor, jacobian: Tensor, weights: Tensor) -> Tensor:
    """The scores after θ̂ moves along r until the corrections average zero. Equation (11): (rows, k) each, and (rows,).

    Along r, H rises at the rate `information` and the correction falls at the rate `jacobian`. Their means agree if r
    is right, and errors in a first stage make r too small by their ratio. Noise in r raises the ratio without
    biasing anything, so r is never shrunk.
    """
    rise, fall = weights @ information, weights @ jacobian
    ratio = (fall / rise).nan_to_num(1.0, 1.0, 1.0).clamp(MIN_JACOBIAN, 1)
    step = (weights @ (scores - values) / (ratio * rise)).nan_to_num(0.0, 0.0, 0.0)
    rest = scores - values - step * jacobian
    return values + step * information.nan_to_num(0.0) + (rest - weights @ rest / weights.sum()) / ratio


def variance_shortfall(corrections: Tensor, information: Tensor, realised: Tensor, weights: Tensor) -> Tensor:
    """The variance that the scores miss where overlap is thin. Equation (7): (rows, k) each, and (rows,) → (k,).

    A sample that happens to lack the rare treatments there, or whose weights were trimmed, has small scores just
    when the estimate leans most on extrapolation. So r′ℓ_θθ r is counted at what Λ̂ expects if that is more.
    """
    squares = weights.square()
    noise = squares @ corrections.square() / (squares @ realised)
    missed = squares @ (information - realised).nan_to_num(0.0)
    return (noise.clamp_min(0) * missed.clamp_min(0)).nan_to_num(0.0) / weights.sum() ** 2
