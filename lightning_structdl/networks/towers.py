"""A network for outputs that each see their own inputs: all covariates, some, none, or a control as well."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Generator, Tensor, nn

from lightning_structdl.core.records import Record
from lightning_structdl.networks.discovery import Discoveries
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.mlp import MLP, StackedMLP

CHUNK = 32_768
"""Rows that are evaluated at a time, which bounds the memory of the hidden layers."""


@dataclass(frozen=True)
class Structure(Record):
    """What each output may depend on.

    Attributes:
        sees: For each output, its covariates. With none it is a constant.
        controls: The number of further inputs, which differ from fold to fold and have a tower of their own.
        controlled: The outputs that this tower adds to.
    """

    sees: Sequence[Collection[str]]
    controls: int = 0
    controlled: Sequence[int] = ()

    @property
    def groups(self) -> dict[frozenset[str], list[int]]:
        """The outputs that see each distinct set of covariates."""
        sets = [frozenset(each) for each in self.sees]
        return {seen: [at for at, each in enumerate(sets) if each == seen] for seen in dict.fromkeys(sets)}

    def tiled(self, copies: int) -> "Structure":
        """The structure of several vectors like this one, laid end to end."""
        controlled = [copy * len(self.sees) + output for copy in range(copies) for output in self.controlled]
        return Structure(list(self.sees) * copies, self.controls, controlled)


class Towers(nn.Module):
    """One network for each distinct set of covariates, and one for the controls. Every tensor leads with the fold."""

    def __init__(self, spec: MLP, features: Features, structure: Structure, generators: Sequence[Generator]) -> None:
        super().__init__()
        self.towers = nn.ModuleList()
        self.wiring: list[tuple[list[int] | None, list[int]]] = []
        for seen, outputs in structure.groups.items():
            if not seen:
                continue
            # A user's module is written for all the covariates, as plain columns.
            own = spec if seen == set(features.names) else spec.without_encoder()
            inputs = features.positions(seen, plain=own.encoder is not None)
            sources = [features.sources[feature] for feature in inputs]
            searches = own.encoder is None and own.depth
            discoveries = Discoveries.among(features, inputs, len(generators)) if searches else None
            self.towers.append(StackedMLP(own, sources, len(outputs), generators, discoveries))
            self.wiring.append((None if len(inputs) == len(features.sources) else inputs, outputs))
        self.outputs, self.controlled = len(structure.sees), list(structure.controlled)
        shallow = MLP(spec.width, min(spec.without_encoder().depth, 1), spec.activation)
        names = [str(control) for control in range(structure.controls)]
        self.control = StackedMLP(shallow, names, len(self.controlled), generators) if self.controlled else None
        self.constants = [output for output, each in enumerate(structure.sees) if not each]
        shape = len(generators), 1, len(self.constants)
        self.levels = nn.Parameter(torch.zeros(shape, dtype=torch.float32, device="cpu"))
        placed = [output for _, outputs in self.wiring for output in outputs] + self.constants
        self.order = None if placed == sorted(placed) else [placed.index(output) for output in range(len(placed))]

    def forward(self, x: Tensor, v: Tensor | None = None) -> Tensor:
        """(folds, rows, features) and (folds, rows, controls) → (folds, rows, outputs). Without v, the x part alone."""
        return self.respond(self.read(x), v, x.shape[1])

    def read(self, x: Tensor) -> list[Tensor]:
        """Each tower's inputs, which training does not change: (folds, rows, features) → (folds, rows, inputs) each."""
        wired = zip(self.towers, self.wiring, strict=True)
        return [cast(StackedMLP, tower).read(x if inputs is None else x[..., inputs]) for tower, (inputs, _) in wired]

    def respond(self, inputs: Sequence[Tensor], v: Tensor | None, rows: int) -> Tensor:
        """The outputs (folds, rows, outputs), from the towers' inputs as `read` gives them."""
        parts = [tower(x) for tower, x in zip(self.towers, inputs, strict=True)]
        if self.constants:
            parts.append(self.levels.expand(-1, rows, -1))
        output: Tensor = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
        output = output if self.order is None else output[..., self.order]
        return output if v is None or self.control is None else output + self.control_part(v)

    def control_part(self, v: Tensor) -> Tensor:
        """What the controls add: (folds, rows, controls) → (folds, rows, outputs)."""
        part = v.new_zeros(*v.shape[:-1], self.outputs)
        if self.control is not None:
            part[..., self.controlled] = self.control(v)
        return part

    def discover(self, fold: int, x: Tensor, residuals: Tensor) -> None:
        """Find one fold's jumps and products, from its features (rows, features) and residuals (rows, outputs)."""
        for tower, (inputs, outputs) in zip(self.towers, self.wiring, strict=True):
            if (discoveries := cast(StackedMLP, tower).discoveries) is not None:
                discoveries.search(fold, x if inputs is None else x[:, inputs], residuals[:, outputs])

    def fold_state(self, fold: int) -> dict[str, Tensor]:
        """One fold's tensors on the CPU, as the state of a one-fold network."""
        return {name: tensor[fold : fold + 1].to("cpu", copy=True) for name, tensor in self.state_dict().items()}

    def control_curve(self, v: Tensor) -> Tensor:
        """A one-fold network's `control_part`: (rows, controls) → (rows, outputs), float64, where v is."""
        return self.control_part(v.float().to(self.levels.device)[None])[0].to(v.device).double()

    @torch.no_grad()
    def evaluate(self, x: Features, rows: Tensor, v: Tensor | None = None) -> Tensor:
        """A one-fold network's outputs for `rows` of x and v, in chunks: (rows, outputs), float64, where `rows` is."""
        device, chunks = self.levels.device, []
        for chunk in rows.split(CHUNK):
            control = None if v is None else v[chunk].float().to(device)[None]
            chunks.append(self(x[chunk].to(device)[None], control)[0].to(rows.device).double())
        return torch.cat(chunks)
