"""The rows' gradients and Hessians, for all replicas from one pass through the loss."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.learners.contest import Contest
from lightning_structdl.networks.rows import padded
from lightning_structdl.series.expansion import Expansion, UnitEffects, row_hessians

PROBE = 0.1
"""Curvature is a difference of gradients over this distance, which suits kinks too."""
UNMOVED = 1e-3
"""An output has unit effects if raising it in all rows moves the gradient by less than this."""


class RowDerivatives:
    """The loss and its expansion on some training rows of each replica, and then on its validation rows."""

    def __init__(self, contest: Contest, train: list[Tensor]) -> None:
        data, size, self.counts = contest.data, contest.outputs, list(map(len, train))
        rows = [torch.cat(both) for both in zip(train, data.validation, strict=True)]
        index = padded(rows)
        self.rows, self.at = rows, contest.derivatives(index, centred=False)
        self.weights = (data.weights[index] / data.mean_weight).float()
        self.zeros = self.weights.new_zeros(len(index), size, index.shape[1])
        self.probes = PROBE * torch.eye(size + 1, dtype=torch.float32, device=index.device)[:, None, 1:]
        self.signs = self.weights.new_ones(index.shape[1])
        self.effects: list[UnitEffects | None] = [None] * len(rows)
        self.absorbed: list[int] = []
        if data.units is not None:
            gradients = self._probed(self.zeros)[1]
            changes = (gradients[0, 1:] - gradients[0, :1])[..., : len(rows[0])].abs().mean((1, 2)) / PROBE
            self.absorbed = (changes < UNMOVED).nonzero()[:, 0].tolist()
            self.signs[1::2] = -1  # Unit effects absorb a probe of all rows alike.
            units = (data.units[own].unique_consecutive(return_inverse=True)[1] for own in rows)
            self.effects = [UnitEffects(each, self.absorbed) for each in units]

    def __call__(self, outputs: Sequence[Tensor | None], *, judged: bool = False) -> list[tuple[float, Expansion]]:
        """At each replica's outputs (outputs, rows), or at the constant fit. Validation rows count once `judged`."""
        u = self.zeros.clone()
        for own, each in zip(u, outputs, strict=True):
            if each is not None:
                own[:, : each.shape[1]] = each
        losses, gradients = self._probed(u)
        return [self._expansion(at, losses[at, 0], gradients[at], judged) for at in range(len(u))]

    def _expansion(self, replica: int, losses: Tensor, gradients: Tensor, judged: bool) -> tuple[float, Expansion]:
        rows = len(self.rows[replica])
        counted = rows if judged else self.counts[replica]
        weights = pad(self.weights[replica, :counted], (0, rows - counted))
        # A row that does not count may have any loss.
        losses = (losses[:rows] * weights).where(weights > 0, 0.0)
        gradients = (gradients[..., :rows].contiguous() * weights).where(weights > 0, 0.0)
        changes = (gradients[1:] - gradients[0]) * (self.signs[:rows] / PROBE)
        around = Expansion(gradients[0], row_hessians(changes, self.absorbed), self.effects[replica])
        return float(losses.sum()), around.convex(weights)

    def _probed(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Losses (replicas, 1 + outputs, rows) and gradients (…, outputs, rows): at u, and with each output moved."""
        losses, gradients = self.at(u.mT[:, None] + self.probes * self.signs[:, None])
        return losses, gradients.mT
