"""The stored form of a built-in candidate network, which is also its function."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import PlainWeights
from lightning_structdl.networks.bank import Bank
from lightning_structdl.networks.inputs import Inputs


@dataclass(frozen=True)
class TowerWeights(Record):
    """One network, with its gates multiplied in.

    Attributes:
        positions: The features that it reads; None for the controls.
        outputs: The outputs that it adds to.
        weights, biases: Those of the first layer with the skip below it, and then of each further hidden layer.
        head: From the last hidden layer to the outputs; None if there are no hidden layers.
    """

    positions: Tensor | None
    outputs: list[int]
    weights: list[Tensor]
    biases: list[Tensor]
    head: Tensor | None
    relu: bool

    @classmethod
    def of(cls, inputs: Inputs, bank: Bank, position: int) -> "TowerWeights":
        """The network at this position in the bank."""
        own, first = {name: each[position] for name, each in bank.weights.items()}, bank.gated_first()[position]
        layers = range(1, bank.shape.depth)
        return cls(
            None if inputs.controls else inputs.positions,
            inputs.outputs,
            [first[:, 1 : 1 + len(inputs.gate_of)], *(own[f"weight_{layer}"] for layer in layers)],
            [first[:, 0], *(own[f"bias_{layer}"][:, 0] for layer in layers)],
            own.get("head"),
            bank.shape.relu,
        )

    def __call__(self, x: Tensor) -> Tensor:
        """(rows, features or controls) → (rows, its own outputs)."""
        if self.positions is not None and len(self.positions) < x.shape[1]:
            x = x.index_select(1, self.positions)
        both = linear(x, self.weights[0], self.biases[0])
        if self.head is None:
            return both
        activation, width = torch.relu if self.relu else silu, self.head.shape[1]
        hidden = activation(both[:, :width].contiguous())
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            hidden = activation(linear(hidden, weight, bias))
        return both[:, width:] + linear(hidden, self.head)


@dataclass(frozen=True)
class LayerWeights(PlainWeights):
    """The sum of some towers."""

    towers: list[TowerWeights]

    @property
    def device(self) -> torch.device:
        return self.towers[0].weights[0].device

    def of_covariates(self, x: Tensor) -> Tensor:
        return self._sum(x, [tower for tower in self.towers if tower.positions is not None])

    def control_curve(self, v: Tensor) -> Tensor:
        towers = [tower for tower in self.towers if tower.positions is None]
        return self._sum(v.float().to(self.device), towers).to(v.device).double()

    def _sum(self, x: Tensor, towers: list[TowerWeights]) -> Tensor:
        total = x.new_zeros(len(x), self.outputs)
        for tower in towers:
            total[:, tower.outputs] += tower(x)
        return total
