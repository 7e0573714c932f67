"""The rows that stacked folds learn from: their batches, and the validation rows that they watch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from lightning_structdl.networks.descent import EPOCH
from lightning_structdl.networks.features import Features

STRETCH = 100
"""A panel is thinned in stretches of so many rows, which part few units and still reach many."""
WHOLE_ROWS = 32
"""Row counts are multiples of this, so that vector instructions round a fold's numbers alike wherever they lie."""


def whole(rows: int) -> int:
    return rows + -rows % WHOLE_ROWS


def pick(stacked: Tensor, index: Tensor) -> Tensor:
    """Each fold's own rows: (folds, all rows, ...) and (folds, rows) → (folds, rows, ...)."""
    offsets = torch.arange(len(index), device=index.device)[:, None] * stacked.shape[1]
    return stacked.flatten(0, 1).index_select(0, (index + offsets).flatten()).unflatten(0, index.shape)


@dataclass(frozen=True)
class TrainingRows:
    """What a network learns from.

    Attributes:
        x: The features of all rows, shared by the folds.
        v: (folds, all rows, controls), or None.
        weights: (all rows,).
        train: For each fold, the rows that it descends on.
        validation: For each fold, the rows that it watches.
        count: The effective number of training rows. It is the same for all folds, however they are grouped.
        extend: Whether training may go on beyond its usual length.
        units: (all rows,), if the loss compares the rows of a unit. Those then come side by side, and stay so.
    """

    x: Features
    v: Tensor | None
    weights: Tensor
    train: Sequence[Tensor]
    validation: Sequence[Tensor]
    count: float
    extend: bool
    units: Tensor | None = None

    @cached_property
    def watched(self) -> Tensor:
        """(folds, rows): the validation rows. Each fold repeats its first to fill up the rows."""
        return padded(self.validation)

    @cached_property
    def shares(self) -> Tensor:
        """(folds, rows): the share of each of `watched` in its fold's mean, which for a repeat is zero."""
        shares = pad_sequence([self.weights[rows] for rows in self.validation], batch_first=True)
        shares = pad(shares, (0, self.watched.shape[1] - shares.shape[1]))
        return shares / shares.sum(1, keepdim=True)

    @cached_property
    def mean_weight(self) -> Tensor:
        """(folds, 1): that of the training rows."""
        return torch.stack([self.weights[rows].mean() for rows in self.train])[:, None]

    def mean(self, values: Tensor) -> Tensor:
        """Over the watched rows: (folds, rows) → (folds,)."""
        return (values * self.shares).sum(1)

    def mean_and_error(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The same with its standard error."""
        mean = self.mean(values)
        return mean, ((values - mean[:, None]) * self.shares).norm(dim=1)

    def batches(self, size: int, generators: Sequence[Generator]) -> Iterator[Tensor]:
        """(folds, size) for ever: the next rows of each fold's own shuffled order."""
        queues = [rows[:0] for rows in self.train]
        while True:
            for fold, (rows, generator) in enumerate(zip(self.train, generators, strict=True)):
                while len(queues[fold]) < EPOCH * size:
                    queues[fold] = torch.cat([queues[fold], self._shuffled(rows, generator)])
            yield from torch.stack([queue[: EPOCH * size].view(EPOCH, size) for queue in queues], dim=1)
            queues = [queue[EPOCH * size :] for queue in queues]

    def thinned(self, most: int, rows: Tensor | None = None) -> Tensor:
        """At most about so many of these rows, or of all, evenly spread."""
        if rows is None:
            everyone = torch.arange(len(self.x), device=self.x.device)
            rows = everyone if self.units is None else self.units.argsort(stable=True)
        places = torch.arange(len(rows), device=rows.device) // (1 if self.units is None else STRETCH)
        return rows[places % (len(rows) // most + 1) == 0]

    def spaced(self, count: int) -> Tensor:
        """(folds, count): some of each fold's training rows, evenly spread, or in a panel the first."""
        places = torch.arange(count, device=self.x.device)
        if self.units is None:
            return torch.stack([rows[places * len(rows) // count] for rows in self.train])
        return torch.stack([rows[places % len(rows)] for rows in self.train])

    def _shuffled(self, rows: Tensor, generator: Generator) -> Tensor:
        if self.units is None:
            return rows[torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)]
        sizes = self.units[rows].unique_consecutive(return_counts=True)[1]
        order = torch.randperm(len(sizes), generator=generator, device="cpu").to(rows.device)
        moves = sizes.cumsum(0)[order] - sizes[order].cumsum(0)
        return rows[torch.arange(len(rows), device=rows.device) + moves.repeat_interleave(sizes[order])]


def padded(rows: Sequence[Tensor]) -> Tensor:
    """Each fold's row numbers as (folds, rows), filled up with its first."""
    index = pad_sequence(list(rows), batch_first=True, padding_value=-1)
    index = pad(index, (0, whole(index.shape[1]) - index.shape[1]), value=-1)
    return torch.where(index < 0, index[:, :1], index)
