"""Each candidate's held-out loss and weight, over all folds, for everything that a stack learned."""

from collections.abc import Sequence
from typing import Protocol

import torch

from lightning_structdl.learners.base import Standings
from lightning_structdl.specification.findings import Findings


class Stacked(Protocol):
    @property
    def standings(self) -> dict[str, Standings]:
        """One fold's, for each thing that it learned."""


def report_standings(records: Sequence[Stacked], findings: Findings) -> None:
    """The topic "learners", such as 'theta/trees/loss' and 'theta/trees/weight'. An untried one has no loss."""
    figures: dict[str, float] = {}
    for purpose in dict.fromkeys(purpose for record in records for purpose in record.standings):
        folds = [record.standings[purpose] for record in records if purpose in record.standings]
        figures |= {f"{purpose}/{name}/weight": 0.0 for fold in folds for name in fold.names}
        for name, (loss, weight) in _table(folds).items():
            figures |= {f"{purpose}/{name}/loss": loss, f"{purpose}/{name}/weight": weight}
    if figures:
        findings.values["learners"] = figures


def _table(folds: Sequence[Standings]) -> dict[str, tuple[float, float]]:
    """A candidate that some folds dropped is compared with the stack on the others, so that all share one scale."""
    stack, table = sum(fold.stack_loss for fold in folds) / len(folds), {}
    ran = [
        {name: (float(loss) - fold.stack_loss, float(own.mean())) for name, loss, own in rows if loss.isfinite()}
        for fold in folds
        for rows in [zip(fold.names, fold.losses, fold.weights, strict=True)]
    ]
    for name in dict.fromkeys(name for each in ran for name in each):
        gaps, weights = zip(*(each[name] for each in ran if name in each), strict=True)
        table[name] = (stack + sum(gaps) / len(gaps), sum(weights) / len(folds))
    sums = torch.stack([fold.weights.sum(0) for fold in folds])
    return table | {
        "constant": (0.0, float((1 - sums).clamp_min(0).mean())),
        "stack": (stack, float(sums.clamp_min(1).mean())),
    }
