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
        self.rows, self.index, self.objective = rows, index, contest.objective
        self.at = contest.derivatives(index, centred=False)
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
        gradients = torch.mul(gradients, self.weights[:, None, None], out=self.zeros.new_empty(gradients.shape))
        changes = (gradients[:, 1:] - gradients[:, :1]) * (self.signs / PROBE)
        found = []
        for at, own in enumerate(slice(len(rows)) for rows in self.rows):
            weights, hessian = self.weights[at, own], row_hessians(changes[at, ..., own], self.absorbed)
            around = Expansion(gradients[at, 0, :, own].clone(), hessian, self.effects[at])
            found.append((float((losses[at, own] * weights).sum()), around.convex(weights)))
        return found

    def _probed(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Losses (replicas, rows) at u, and gradients (replicas, 1 + outputs, outputs, rows): also with each moved."""
        goal, points = self.objective, u[:, None] + self.probes.mT * self.signs
        if goal.gradient is None or goal.uncentred is not None:
            losses, gradients = self.at(points.mT)
            return losses[:, 0], gradients.mT
        return goal.loss(u.mT, self.index), torch.stack(
            [goal.gradient(each, self.index) for each in points.unbind(1)], 1
        )
