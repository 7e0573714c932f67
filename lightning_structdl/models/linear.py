"""Least squares."""

from torch import Tensor

from lightning_structdl.models.structural import StructuralModel


class Linear(StructuralModel):
    """Any outcome: E[Y] = intercept(x) + slope(x)·t."""

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        return (y - self.index(t, theta)).square() / 2

    def mean(self, t: Tensor, theta: Tensor) -> Tensor:
        return self.index(t, theta)
