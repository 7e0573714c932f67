"""Small networks of one shape in one flat buffer of weights, with the backward pass written out.

Autodiff spends longer on bookkeeping than such networks spend on arithmetic. Here a step is a few batched products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import pad, silu

from lightning_structdl.networks.penalty import GATE_KNEE, GATE_STRENGTH, RELAXATION
from lightning_structdl.networks.training import BETAS

ALIGNMENT = 16
"""Sizes are multiples of this, so that vector instructions round a fold's numbers alike wherever they lie."""
EPSILON = 1e-8
"""Adam's usual guard on its divisor."""


def aligned(size: int) -> int:
    return size + -size % ALIGNMENT


def with_constant(x: Tensor) -> Tensor:
    """Inputs as a bank reads them: a constant 1, the columns of x, and zeros up to an aligned size."""
    x = pad(x, (1, aligned(x.shape[-1] + 1) - x.shape[-1] - 1))
    x[..., 0] = 1
    return x


@dataclass(frozen=True)
class Shape:
    """The layers of a network, beside its linear skip.

    Attributes:
        width: Units in each hidden layer.
        depth: Hidden layers. With 0 the network is linear in its inputs.
        relu: Whether the activation is ReLU, and not SiLU.
        gated: Whether each covariate has a gate.
    """

    width: int
    depth: int
    relu: bool = False
    gated: bool = True


class Bank(nn.Module):
    """A network for each fold. Its parameters, and their gradients, are views of one buffer each.

    `first` holds the first layer's rows and then the skip's, which read the same inputs; its first column is their
    biases. The penalty is that of `networks.penalty`.

    Args:
        gate_of: (inputs,), each one's gate, numbered from 0.
    """

    def __init__(self, shape: Shape, gate_of: Tensor, outputs: int, folds: int) -> None:
        super().__init__()
        self.shape, self.outputs, self.folds, self.own_gates = shape, outputs, folds, gate_of
        self.width = width = shape.width if shape.depth else 0
        # Gate 0, which stays open, is that of the constant and of the zeros.
        self.gate_of = pad(gate_of + 1, (1, aligned(len(gate_of) + 1) - len(gate_of) - 1))
        self.sizes = {"first": (width + outputs, len(self.gate_of))}
        for layer in range(1, shape.depth):
            self.sizes |= {f"weight_{layer}": (width, width), f"bias_{layer}": (width, 1)}
        self.sizes |= {"head": (outputs, width)} if shape.depth else {}
        self.sizes |= {"gates": (1, aligned(1 + len(gate_of.unique())))} if shape.gated else {}
        total = folds * sum(map(math.prod, self.sizes.values()))
        buffers = torch.zeros(5, total, dtype=torch.float32, device=gate_of.device)
        self.flat, self.gradient, self.decay, self.mean, self.mean_square = buffers
        self.weights, self.gradients = self.views(self.flat), self.views(self.gradient)
        self.trained = {name: nn.Parameter(each) for name, each in self.weights.items()}
        for name, parameter in self.trained.items():
            self.register_parameter(name, parameter)
        self.penalise(0.0, relaxed=False)

    def views(self, flat: Tensor) -> dict[str, Tensor]:
        """A buffer's tensors by name: (folds, units, inputs) each."""
        pieces = flat.split([self.folds * math.prod(size) for size in self.sizes.values()])
        return {name: each.view(-1, *size) for (name, size), each in zip(self.sizes.items(), pieces, strict=True)}

    def initialise(self, generators: Sequence[Generator]) -> Self:
        """Draw the hidden layers. The outputs start at zero."""
        self.flat.zero_()
        hidden = [self.weights[f"weight_{layer}"] for layer in range(1, self.shape.depth)]
        for weight in [self.weights["first"][:, : self.width, 1 : 1 + len(self.own_gates)], *hidden]:
            size = weight.shape[1:]
            draws = [torch.rand(size, generator=each, dtype=torch.float32, device="cpu") for each in generators]
            weight.copy_((2 * torch.stack(draws) - 1) / max(size[1], 1) ** 0.5)
        if self.shape.gated:
            self.weights["gates"].fill_(1.0)
        return self

    def only(self, folds: Tensor) -> "Bank":
        """A copy of some folds' networks."""
        bank = Bank(self.shape, self.own_gates, self.outputs, len(folds))
        for name, weight in bank.weights.items():
            weight.copy_(self.weights[name][folds])
        return bank

    def penalise(self, strength: float, *, relaxed: bool) -> None:
        """Set the penalty. Once it is relaxed the gates stand still, and the skip is nearly free."""
        self.strength, self.relaxed, decay = strength, relaxed, self.views(self.decay)
        for name, each in decay.items():
            each.fill_(0.0 if name.startswith(("bias", "gates")) else strength)
        decay["first"][:, self.width :] *= RELAXATION if relaxed else 1.0
        decay["first"][..., 0] = 0
        if relaxed and self.shape.gated:
            self.gradients["gates"].zero_()
            self.views(self.mean)["gates"].zero_()

    def gated_first(self) -> Tensor:
        """The first layer and the skip, times the gates."""
        if not self.shape.gated:
            return self.weights["first"]
        self.open = self.weights["gates"].index_select(2, self.gate_of)
        return self.weights["first"] * self.open

    @torch.inference_mode()
    def forward(self, x: Tensor) -> Tensor:
        """The outputs for inputs `with_constant`: (folds, rows, inputs) → (folds, outputs, rows)."""
        # Rows run along the last dimension inside: products with few outputs are several times faster that way.
        weights, both = self.weights, torch.bmm(self.gated_first(), x.mT)
        total, output = both[:, : self.width], both[:, self.width :]
        totals: list[Tensor] = []
        units: list[Tensor] = []
        for layer in range(self.shape.depth):
            if layer:
                total = torch.baddbmm(weights[f"bias_{layer}"], weights[f"weight_{layer}"], units[-1])
            totals.append(total)
            units.append(total.relu() if self.shape.relu else silu(total))
        self.saved = x, totals, units
        return torch.baddbmm(output, weights["head"], units[-1]) if units else output

    @torch.inference_mode()
    def backward(self, gradient: Tensor) -> None:
        """Find the weights' gradients, penalty included, from that of the last outputs (folds, outputs, rows)."""
        weights, gradients, (x, totals, units) = self.weights, self.gradients, self.saved
        both = gradient.new_empty(self.folds, self.width + self.outputs, x.shape[1])
        gradient = both[:, self.width :].copy_(gradient)
        if units:
            torch.bmm(gradient, units[-1].mT, out=gradients["head"])
            back = torch.bmm(weights["head"].mT, gradient)
            for layer in range(self.shape.depth - 1, 0, -1):
                self._through_activation(back, totals[layer], back)
                torch.bmm(back, units[layer - 1].mT, out=gradients[f"weight_{layer}"])
                torch.sum(back, 2, keepdim=True, out=gradients[f"bias_{layer}"])
                back = torch.bmm(weights[f"weight_{layer}"].mT, back)
            self._through_activation(back, totals[0], both[:, : self.width])
        first = torch.bmm(both, x, out=gradients["first"])
        if self.shape.gated:
            if not self.relaxed:
                gates, pull = weights["gates"], (first * weights["first"]).sum(1, keepdim=True)
                moved = torch.div(gates, 1 + gates.square() / GATE_KNEE, out=gradients["gates"])
                moved.mul_(GATE_STRENGTH * self.strength).scatter_add_(2, self.gate_of.expand_as(pull), pull)
                moved[..., 0] = 0
            first *= self.open
        self.gradient.addcmul_(self.decay, self.flat)

    def expose_gradients(self) -> None:
        """Leave them in the parameters, for hooks and for any optimiser."""
        for name, parameter in self.trained.items():
            parameter.grad = None if name == "gates" and self.relaxed else self.gradients[name]

    @torch.inference_mode()
    def adam_step(self, rate: float, step: int) -> None:
        """Step number `step` from 1, in a few operations on the whole buffer."""
        first, second = (1 - beta**step for beta in BETAS)
        self.mean.lerp_(self.gradient, 1 - BETAS[0])
        self.mean_square.mul_(BETAS[1]).addcmul_(self.gradient, self.gradient, value=1 - BETAS[1])
        self.flat.addcdiv_(
            self.mean, self.mean_square.sqrt().add_(EPSILON * second**0.5), value=-rate * second**0.5 / first
        )

    def _through_activation(self, gradient: Tensor, total: Tensor, out: Tensor) -> None:
        if self.shape.relu:
            torch.ops.aten.threshold_backward.grad_input(gradient, total, 0, grad_input=out)
        else:
            torch.ops.aten.silu_backward.grad_input(gradient, total, grad_input=out)
