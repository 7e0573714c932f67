"""The rows' gradients and Hessians, for all replicas from one pass through the loss."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.learners.contest import Contest
from lightning_structdl.networks.rows import padded
from lightning_structdl.series.expansion import Expansion, UnitEffects, row_hessians

PROBE = 0.1
"""Curvature is a difference of gradients over this distance, which suits kinks too."""
UNMOVED, ABSORBED_ROWS = 1e-3, 8_000
"""An output has unit effects if raising it in so many rows moves the gradient by less than this."""


class RowDerivatives:
    """The loss and its expansion on some rows of each replica."""

    def __init__(self, contest: Contest, rows: list[Tensor]) -> None:
        data, size, index = contest.data, contest.outputs, padded(rows)
        self.rows, self.at = rows, contest.derivatives(index, centred=False)
        self.weights = (data.weights[index] / data.mean_weight).float()
        self.zeros = self.weights.new_zeros(len(index), size, index.shape[1])
        self.probes = PROBE * torch.eye(size + 1, dtype=torch.float32, device=index.device)[:, None, 1:]
        self.signs = self.weights.new_ones(index.shape[1])
        self.effects: list[UnitEffects | None] = [None] * len(rows)
        self.absorbed: list[int] = []
        if data.units is not None:
            some = index[:, : min(len(rows[0]), ABSORBED_ROWS)]
            probes = self.probes.expand(len(some), -1, some.shape[1], -1).contiguous()
            gradients = contest.derivatives(some, centred=False)(probes)[1][0]
            changes = (gradients[1:] - gradients[:1]).abs().mean((1, 2)) / PROBE
            self.absorbed = (changes < UNMOVED).nonzero()[:, 0].tolist()
            self.signs[1::2] = -1  # Unit effects absorb a probe of all rows alike.
            units = (data.units[own].unique_consecutive(return_inverse=True)[1] for own in rows)
            self.effects = [UnitEffects(each, self.absorbed) for each in units]

    def __call__(self, outputs: Sequence[Tensor] = ()) -> list[tuple[float, Expansion]]:
        """At each replica's outputs (outputs, rows), or at the constant fit."""
        u = self.zeros.clone()
        for own, each in zip(u, outputs, strict=False):
            own[:, : each.shape[1]] = each
        losses, gradients = self._probed(u)
        return [self._expansion(at, losses[at, 0], gradients[at]) for at in range(len(u))]

    def _expansion(self, replica: int, losses: Tensor, gradients: Tensor) -> tuple[float, Expansion]:
        rows = len(self.rows[replica])
        weights = self.weights[replica, :rows]
        gradients = gradients[..., :rows].contiguous() * weights
        changes = (gradients[1:] - gradients[0]) * (self.signs[:rows] / PROBE)
        around = Expansion(gradients[0], row_hessians(changes, self.absorbed), self.effects[replica])
        return float((losses[:rows] * weights).sum()), around.convex(weights)

    def _probed(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Losses (replicas, 1 + outputs, rows) and gradients (…, outputs, rows): at u, and with each output moved."""
        losses, gradients = self.at(u.mT[:, None] + self.probes * self.signs[:, None])
        return losses, gradients.mT
