"""What a network reads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import embedding


@dataclass(frozen=True, eq=False)
class Features:
    """Encoded columns, read some rows at a time. One column of the table becomes several features, which share a gate.

    Attributes:
        stored: (rows, features), float32.
        sources: For each feature, the column that it encodes.
        plain: For each feature, whether it is the column itself (a z-score or an indicator) and not an expansion.
    """

    stored: Tensor
    sources: tuple[str, ...]
    plain: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: Tensor) -> Tensor:
        """Row numbers of any shape, on any device → (..., features), float32, on this one's device."""
        return embedding(rows.to(self.device), self.stored)

    def dense(self) -> Tensor:
        """(all rows, features), not to be written to. For a few rows or a few features only."""
        return self.stored

    @property
    def width(self) -> int:
        return len(self.sources)

    @property
    def device(self) -> torch.device:
        return self.stored.device

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.sources))

    def positions(self, names: Collection[str], *, plain: bool = False) -> list[int]:
        """Where the features of these columns stand."""
        return [k for k, source in enumerate(self.sources) if source in names and (self.plain[k] or not plain)]

    def at(self, positions: Sequence[int]) -> "Features":
        """The features at these positions. Reading them costs nothing for the others."""
        if (kept := list(positions)) == list(range(self.width)):
            return self
        return Features(self.stored[:, kept], tuple(self.sources[i] for i in kept), tuple(self.plain[i] for i in kept))

    def only(self, names: Collection[str], *, plain: bool = False) -> "Features":
        return self.at(self.positions(names, plain=plain))

    def of_rows(self, rows: Tensor) -> "Features":
        return replace(self, stored=self.stored[rows])

    def at_means(self, names: Collection[str]) -> "Features":
        """The same with the features of these columns at their means in every row."""
        own, stored = self.positions(names), self.stored.clone()
        stored[:, own] = stored[:, own].mean(0)
        return replace(self, stored=stored)

    def beside(self, other: "Features") -> "Features":
        stored = torch.cat([self.stored, other.stored.to(self.device)], dim=1)
        return Features(stored, self.sources + other.sources, self.plain + other.plain)

    def to(self, device: torch.device) -> "Features":
        return replace(self, stored=self.stored.to(device))
