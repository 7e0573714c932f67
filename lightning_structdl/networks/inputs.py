"""What a bank of networks reads: some of the features, with any discoveries, or the controls."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding

from lightning_structdl.networks.bank import with_constant
from lightning_structdl.networks.discovery import JUMPS, PRODUCTS, Discoveries, appended
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.interactions import INTERACTIONS, find_interactions, interactions_of
from lightning_structdl.networks.minibatch import KEPT_CELLS
from lightning_structdl.networks.rows import TrainingRows

BENT_PRODUCTS, BEND = 2, 1.5
"""So many products of two also enter through an S-curve with this slope: halfway between a line and a sign."""


class Inputs:
    """The inputs of the outputs that see the same covariates.

    Args:
        seen: Those covariates; None for the controls.
        residuals: For each fold, rows and what is left to explain there. Given these, the inputs are all the
            covariates' features and the jumps and products that are found. Otherwise they are the plain features.
    """

    def __init__(
        self,
        features: Features,
        data: TrainingRows,
        seen: Collection[str] | None,
        outputs: list[int],
        residuals: Sequence[tuple[Tensor, Tensor]] | None,
    ) -> None:
        self.outputs, self.x, self.folds, self.controls = outputs, data.x, len(data.train), seen is None
        positions = features.positions(seen or (), plain=residuals is None)
        sources = [features.sources[at] for at in positions]
        gates = {source: gate for gate, source in enumerate(dict.fromkeys(sources))}
        gate_of = list(range(data.v.shape[2])) if data.v is not None and self.controls else [gates[s] for s in sources]
        self.positions, self.found = torch.tensor(positions, dtype=torch.long, device=data.x.device), []
        if residuals is not None and positions:
            discoveries = Discoveries.among(features, positions, self.folds).to(data.x.device)
            interactions = []
            for fold, (rows, each) in enumerate(residuals):
                x = columns(data.x[rows], self.positions)
                discoveries.search(fold, x, each[:, outputs])
                interactions.append(find_interactions(x, discoveries.factors, each[:, outputs]))
            self.found = [*discoveries.buffers(), torch.stack(interactions)]
            gate_of += range(len(gates), len(gates) + JUMPS + PRODUCTS + 3 * INTERACTIONS + 2 * BENT_PRODUCTS)
        self.gate_of = self.positions.new_tensor(gate_of)
        self.copies = self.folds if self.found or self.controls else 1
        self.kept = None
        if self.controls and data.v is not None:
            self.kept = with_constant(data.v).flatten(0, 1)
        elif self.copies * len(data.x) * len(gate_of) <= KEPT_CELLS:
            self.kept = self._made(data.x.dense().expand(self.copies, -1, -1), self.found).flatten(0, 1)

    def read(self, index: Tensor, folds: Tensor) -> Tensor:
        """For row numbers (some folds, rows) and those folds' positions: (some folds, rows, inputs)."""
        if self.kept is None:
            return self._made(self.x[index], [each[folds] for each in self.found])
        return embedding(index if self.copies == 1 else index.add(folds[:, None], alpha=len(self.x)), self.kept)

    def _made(self, x: Tensor, found: Sequence[Tensor]) -> Tensor:
        x = columns(x, self.positions)
        return with_constant(extended(x, found))


def extended(x: Tensor, found: Sequence[Tensor]) -> Tensor:
    """The features (folds, rows, features), and then any jumps, products and interactions that were found.

    What depends on a product often levels off, or depends on its sign alone, so the strongest come in those forms too.
    """
    if not found:
        return x
    x, interactions = appended(x, *found[:-1]), interactions_of(x, found[-1])
    strongest = torch.cat([x[..., -PRODUCTS : BENT_PRODUCTS - PRODUCTS], interactions], dim=2)
    bent = (BEND * strongest) / (1 + (BEND * strongest).square()).sqrt()
    return torch.cat([x, interactions, bent, strongest.sign()], dim=2)


def columns(x: Tensor, positions: Tensor) -> Tensor:
    """Some of the last dimension, without a copy if that is all of it."""
    return x if len(positions) == x.shape[-1] else x[..., positions]
