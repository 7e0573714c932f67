"""The unit-free coordinates u that networks work in: θ = origin + basis·u, kept within bounds. Equation (5)."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from lightning_structdl.core.records import Record
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.numerics.newton import Optimum

BEND = 3
"""A bounded parameter starts this many softnesses from its limit, where softplus is within 2% of a straight line."""
Bound = tuple[int, float | None, float | None]
"""A parameter's position, and its lower and upper limits."""


@dataclass(frozen=True)
class Coordinates(Record):
    """The map from a network's unit-free output u to θ in the user's units.

    At u = 0 the model is the constant fit, and loss/dispersion has unit mean Hessian and unit gradient noise. Each
    tensor may have a leading fold dimension.

    Attributes:
        origin: (1, p), θ at u = 0.
        basis: (p, p), whose column k is the change in θ for a unit of u[k].
        dispersion: (1, equations), by which each equation's loss is divided.
        softness: (1, p), the distance over which a bounded parameter bends away from its limit.
    """

    origin: Tensor
    basis: Tensor
    dispersion: Tensor
    softness: Tensor

    def theta(self, u: Tensor, bounds: Sequence[Bound] = ()) -> Tensor:
        """θ for u, both (..., rows, p). `bounds` come in the order in which the basis is triangular."""
        # Each parameter's rows lie side by side, which makes a loss's operations several times faster.
        theta = (self.basis @ u.mT.to(self.basis.dtype) + self.origin.mT).mT
        for k, lower, upper in reversed(bounds):
            raw, soft = theta[..., k : k + 1], self.softness[..., k : k + 1]
            bent = raw if lower is None else lower + soft * softplus((raw - lower) / soft)
            if upper is not None:
                bent = (
                    upper - soft * softplus((upper - raw) / soft)
                    if lower is None
                    else bent - soft * softplus((raw - upper) / soft)
                )
                bent = bent.clamp(max=upper)
            # Moving along the basis lets the intercept make up for the change in a slope.
            direction = self.basis[..., None, :, k] / self.basis[..., None, k : k + 1, k]
            is_k = torch.arange(theta.shape[-1], device=theta.device) == k
            theta = torch.where(is_k, bent, theta + (bent - raw) * direction)
        return theta

    def mapped(self, matrix: Tensor, shift: Tensor) -> "Coordinates":
        """Coordinates that give θ·matrix + shift for the same u, if θ has no bounds: (p, q) and (q,)."""
        return replace(self, origin=self.origin @ matrix + shift, basis=matrix.T @ self.basis)


def around(
    optimum: Optimum, sees: Sequence[Collection[str]], equation: Sequence[int], bounds: Sequence[Bound], rows: int
) -> Coordinates:
    """Coordinates centred on the constant fit.

    `sees` lists the covariates that each parameter may depend on, and `equation` the loss term that it belongs to.
    The basis mixes parameters only where that keeps both. A parameter at a bound starts a standard error inside it.
    """
    origin, member = optimum.theta, optimum.theta.new_tensor(equation).long()
    dispersion = torch.stack([optimum.noise[member == each].mean() for each in range(max(equation) + 1)])
    dispersion = dispersion.clamp_min(TINY_SCALE)
    allowed = origin.new_tensor([[set(other) <= set(own) for other in sees] for own in sees])
    basis = optimum.basis * dispersion[member].sqrt() * allowed * (member[:, None] == member)
    softness = torch.ones_like(origin)
    for k, lower, upper in reversed(bounds):
        low, high = -torch.inf if lower is None else lower, torch.inf if upper is None else upper
        error = min(float(basis[k].norm()) / rows**0.5, (high - low) / 2)
        inside = origin[k].clamp(low + error, high - error)
        origin = origin + (inside - origin[k]) * basis[:, k] / basis[k, k]
        softness[k] = torch.minimum(inside - low, high - inside) / BEND
    return Coordinates(origin[None], basis, dispersion[None], softness[None])
