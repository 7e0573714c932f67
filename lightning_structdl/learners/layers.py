"""The stored form of a built-in candidate network, which is also its function."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import PlainWeights, Reader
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
        """(rows, its own features or the controls) → (rows, its own outputs)."""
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

    def of_covariates(self, read: Reader) -> Tensor:
        # Every output is in one of these towers.
        parts = [(tower, tower(read(tower.positions).T)) for tower in self.towers if tower.positions is not None]
        return self._sum(parts, parts[0][1])

    def control_curve(self, v: Tensor) -> Tensor:
        own = v.float().to(self.device)
        parts = [(tower, tower(own)) for tower in self.towers if tower.positions is None]
        return self._sum(parts, own).to(v.device).double()

    def _sum(self, parts: list[tuple[TowerWeights, Tensor]], like: Tensor) -> Tensor:
        total = like.new_zeros(len(like), self.outputs)
        for tower, part in parts:
            total[:, tower.outputs] += part
        return total
