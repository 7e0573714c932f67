"""What a network reads: features, which for a large table are made from a compact form as they are needed."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

COPIED_CELLS = 4_000_000
"""Up to this many numbers, a copy of some features is quicker than picking them each time that they are read."""
CACHED_CELLS = 250_000
"""Features are made so many at a time, which the processor's cache holds."""


@dataclass(frozen=True)
class Recipe:
    """How one feature follows from a stored column s. With no other field set, it is s itself.

    Attributes:
        frequency: A j, for √2·cos(j·s)/j.
        level: A code, for whether s is that code, less `share`. It is 0 where s is negative.
        constant: The value that it has in every row.
    """

    column: int
    frequency: int | None = None
    level: int | None = None
    share: float = 0.0
    constant: float | None = None


@dataclass(frozen=True, eq=False)
class Features:
    """Encoded columns, read some rows at a time. One column of the table becomes several features, which share a gate.

    Attributes:
        stored: (rows, stored columns), float32.
        sources: For each feature, the column that it encodes.
        plain: For each feature, whether it is the column itself (a z-score or an indicator) and not an expansion.
        recipes: For each feature, how it is made. None if the stored columns are the features.
    """

    stored: Tensor
    sources: tuple[str, ...]
    plain: tuple[bool, ...]
    recipes: tuple[Recipe, ...] | None = None

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: Tensor) -> Tensor:
        """Row numbers of any shape, on any device → (..., features), float32, on this one's device."""
        rows = rows.to(self.device)
        if self.recipes is None:
            return embedding(rows, self.stored)
        found = self.stored.new_empty(rows.numel(), self.width)
        if not self.width:
            return found.view(*rows.shape, 0)
        size = CACHED_CELLS // self.width + 1 if self.device.type == "cpu" else max(len(found), 1)
        for chunk, part in zip(rows.flatten().split(size), found.split(size), strict=True):
            self._expansion.fill(part, self.stored.index_select(0, chunk))
        return found.view(*rows.shape, self.width)

    def columns(self, rows: Tensor, positions: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        """Some rows of the features at these positions, or of all: (features, rows), written to `out` if given."""
        if self.recipes is not None or self.stored.numel() > COPIED_CELLS:
            found = (self if positions is None else self._picked(positions.tolist()))[rows].T
            return found if out is None else out.copy_(found)
        own = self._transposed if positions is None else self._transposed.index_select(0, positions.to(self.device))
        return torch.index_select(own, 1, rows.to(self.device), out=out)

    def dense(self) -> Tensor:
        """(all rows, features), not to be written to. For a few rows or a few features only."""
        return self.stored if self.recipes is None else self[torch.arange(len(self), device=self.device)]

    def made_ahead(self) -> "Features":
        """The same with every feature stored, which is quicker to read and takes more room."""
        return Features(self.dense(), self.sources, self.plain)

    @property
    def width(self) -> int:
        return len(self.sources)

    @property
    def device(self) -> torch.device:
        return self.stored.device

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.sources))

    @property
    def covariates(self) -> Tensor:
        """(features,): for each, the place of its column among `names`."""
        places = {name: place for place, name in enumerate(self.names)}
        return torch.tensor([places[source] for source in self.sources], dtype=torch.long, device=self.device)

    def positions(self, names: Collection[str], *, plain: bool = False) -> list[int]:
        """Where the features of these columns stand."""
        return [k for k, source in enumerate(self.sources) if source in names and (self.plain[k] or not plain)]

    def at(self, positions: Sequence[int]) -> "Features":
        """The features at these positions. Reading them costs nothing for the others."""
        if (kept := list(positions)) == list(range(self.width)):
            return self
        picked = self._picked(kept)
        if self.recipes is None and len(self) * len(kept) <= COPIED_CELLS:
            return Features(
                self.stored.index_select(1, self.stored.new_tensor(kept).long()), picked.sources, picked.plain
            )
        return picked

    def only(self, names: Collection[str], *, plain: bool = False) -> "Features":
        return self.at(self.positions(names, plain=plain))

    def of_rows(self, rows: Tensor) -> "Features":
        return replace(self, stored=self.stored[rows])

    def at_means(self, names: Collection[str]) -> "Features":
        """The same with the features of these columns at their means in every row."""
        own, recipes = self.positions(names), list(self._recipes)
        for k, mean in zip(own, self.at(own).dense().mean(0).tolist(), strict=True):
            recipes[k] = Recipe(0, constant=mean)
        return replace(self, recipes=tuple(recipes))

    def beside(self, other: "Features") -> "Features":
        stored = torch.cat([self.stored, other.stored.to(self.device)], dim=1)
        moved = (replace(each, column=each.column + self.stored.shape[1]) for each in other._recipes)
        recipes = None if self.recipes is None and other.recipes is None else (*self._recipes, *moved)
        return Features(stored, self.sources + other.sources, self.plain + other.plain, recipes)

    def to(self, device: torch.device) -> "Features":
        return self if device == self.device else replace(self, stored=self.stored.to(device))

    def _picked(self, positions: Sequence[int]) -> "Features":
        sources, plain = tuple(self.sources[k] for k in positions), tuple(self.plain[k] for k in positions)
        return Features(self.stored, sources, plain, tuple(self._recipes[k] for k in positions))

    @cached_property
    def _transposed(self) -> Tensor:
        return self.stored.T.contiguous()

    @cached_property
    def _recipes(self) -> tuple[Recipe, ...]:
        return tuple(map(Recipe, range(self.width))) if self.recipes is None else self.recipes

    @cached_property
    def _expansion(self) -> "_Expansion":
        return _Expansion(self._recipes, self.device)


class _Expansion:
    """Recipes as tensors, so that all features of a kind are made in a few operations."""

    def __init__(self, recipes: Sequence[Recipe], device: torch.device) -> None:
        def group(kind: Callable[[Recipe], bool]) -> Tensor:
            """The positions of such features, above their stored columns."""
            pairs = [(k, each.column) for k, each in enumerate(recipes) if kind(each)]
            return torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T.contiguous()

        def line(values: Iterable[float]) -> Tensor:
            return torch.tensor(list(values), dtype=torch.float32, device=device)

        self.columns, self.has_waves = group(lambda each: True)[1], any(each.frequency for each in recipes)
        self.frequencies = line(each.frequency or 1 for each in recipes)
        self.copies = group(lambda each: each == Recipe(each.column))
        self.indicators = group(lambda each: each.level is not None)
        levels = [(each.level, 1 - each.share, -each.share) for each in recipes if each.level is not None]
        self.levels, self.present, self.absent = (line(each[k] for each in levels) for k in range(3))
        self.constants = group(lambda each: each.constant is not None)[0]
        self.values = line(each.constant for each in recipes if each.constant is not None)

    def fill(self, features: Tensor, stored: Tensor) -> None:
        """(rows, features) from (rows, stored columns)."""
        torch.index_select(stored, 1, self.columns, out=features)
        if self.has_waves:  # Most features then are waves, and making all of them so is quicker than choosing.
            _cosine_(features.mul_(self.frequencies)).mul_(math.sqrt(2)).div_(self.frequencies)
            features.index_copy_(1, self.copies[0], stored.index_select(1, self.copies[1]))
        if len(self.levels):
            codes = stored.index_select(1, self.indicators[1])
            indicators = torch.where(codes == self.levels, self.present, self.absent).masked_fill_(codes < 0, 0.0)
            features.index_copy_(1, self.indicators[0], indicators)
        if len(self.values):
            features[:, self.constants] = self.values


def _cosine_(angles: Tensor) -> Tensor:
    """In place. On a CPU it is NumPy's, whose last digit differs from torch's and is what saved runs were fitted on."""
    if angles.device != torch.device("cpu"):
        return angles.cos_()
    np.cos(angles.numpy(), out=angles.numpy())
    return angles
