"""Counts."""

import math

import torch
from torch import Tensor

from lightning_structdl.models.structural import StructuralModel


class Poisson(StructuralModel):
    """A count or any non-negative outcome: E[Y] = exp(index), by quasi-likelihood."""

    support = (0.0, math.inf)

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        index = self.index(t, theta)
        return index.exp() - y * index

    def mean(self, t: Tensor, theta: Tensor) -> Tensor:
        return self.index(t, theta).exp()

    def sample(self, t: Tensor, theta: Tensor) -> Tensor:
        return torch.poisson(self.mean(t, theta))

    def start(self, y: Tensor, t: Tensor) -> Tensor:
        return torch.cat([y.mean().log()[None], super().start(y, t)[1:]])
