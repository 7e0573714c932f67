"""The zero-inflated Poisson model, and a target that goes with it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import lightning_structdl as sd


class ZeroInflatedPoisson(sd.StructuralModel):
    """A count that is zero with chance logistic(inflation), and otherwise Poisson with mean exp(index)."""

    extra_parameters = ("inflation",)
    support = (0.0, math.inf)
    expected_hessian = True

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        index, inflation = self.index(t, theta), theta[..., -1]
        count = logsigmoid(-inflation) + y * index - index.exp()
        zero = torch.stack([logsigmoid(inflation).expand_as(count), count]).logsumexp(0)
        return -torch.where(y == 0, zero, count)

    def mean(self, t: Tensor, theta: Tensor) -> Tensor:
        return (-theta[..., -1]).sigmoid() * self.index(t, theta).exp()

    def sample(self, t: Tensor, theta: Tensor) -> Tensor:
        return torch.bernoulli((-theta[..., -1]).sigmoid()) * torch.poisson(self.index(t, theta).exp())

    def start(self, y: Tensor, t: Tensor) -> Tensor:
        return self.flat_start(y[y > 0].mean().log(), y.new_zeros(()))


class StructuralZeros(sd.Target):
    """The share of the population whose count is zero whatever the treatment."""

    def value(self, model: sd.StructuralModel, t: Tensor, theta: Tensor, x: Any) -> Tensor:
        return model.parameter(theta, "inflation").sigmoid()
