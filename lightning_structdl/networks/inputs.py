"""What a bank of networks reads: some of the features, or the controls."""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import embedding

from lightning_structdl.networks.bank import with_constant
from lightning_structdl.networks.rows import TrainingRows

KEPT_CELLS = 4_000_000
"""Up to this many numbers, the inputs of all rows are kept, which is faster than making them for each batch."""


class Inputs:
    """The inputs of the outputs that see the same covariates.

    Args:
        seen: Those covariates; None for the controls.
        plain: Whether their cosines are left out.
    """

    def __init__(self, data: TrainingRows, seen: Collection[str] | None, outputs: list[int], *, plain: bool) -> None:
        self.outputs, self.controls, positions = outputs, seen is None, data.x.positions(seen or (), plain=plain)
        self.x, self.positions = data.x.at(positions), torch.tensor(positions, dtype=torch.long, device=data.x.device)
        self.gate_of, self.kept = self.x.covariates, None
        if self.controls and data.v is not None:
            self.gate_of = torch.arange(data.v.shape[2], device=data.x.device)
            self.kept = with_constant(data.v).flatten(0, 1)
        elif len(self.x) * self.x.width <= KEPT_CELLS:
            self.kept = with_constant(self.x.dense())

    def read(self, index: Tensor, folds: Tensor) -> Tensor:
        """For row numbers (some folds, rows) and those folds' positions: (some folds, rows, inputs)."""
        if self.kept is None:
            return with_constant(self.x[index])
        return embedding(index.add(folds[:, None], alpha=len(self.x)) if self.controls else index, self.kept)
