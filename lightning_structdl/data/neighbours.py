"""Rows on a unit scale, and the surrogate outcome Ŷ of Ding and Shi there: a nearest-neighbour regression of Y."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.data.covariates import Encoder, Number
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.neighbours import nearest

GRID = 200
"""Features are tabulated at this many steps of a rank, as finely as the encoder knows the ranks."""
FEWEST, MOST = 2, 100
"""The numbers of neighbours that cross-validation chooses among, as in the paper."""
MAX_CHECKED = 1_000
"""Rows that it leaves out in turn: enough to choose one number."""


class RankScale:
    """The numeric covariates' features as differentiable functions of their ranks.

    Attributes:
        ranks: (rows, covariates).
        movable: (rows, covariates), 0 where the cell is missing.
        fixed: (rows, other features), those of the covariates that are not perturbed.
    """

    def __init__(self, sample: Sample, device: torch.device) -> None:
        numbers = [each for each in sample.encoder.columns if isinstance(each, Number) and each.frequencies]
        grid, ranks, tables, features, owners = np.linspace(0, 1, GRID + 1), [], [], [], []
        for owner, number in enumerate(numbers):
            values = sample.frame[number.name]
            ranks.append(np.interp(values, number.knots, number.ranks))
            along = pd.Series(np.interp(grid, number.ranks, number.knots))
            tables.append(Encoder((number,)).features([along], len(along)).dense().numpy())
            features += sample.x.positions([number.name])
            owners += [owner] * len(number.plain)

        def tensor(array: object, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.as_tensor(array, dtype=dtype, device=device)

        known = tensor(np.array(ranks).reshape(len(numbers), len(sample)).T)
        self.ranks, self.movable = known.nan_to_num(0.5), known.isfinite().float()
        self.table = tensor(np.hstack([np.empty((GRID + 1, 0)), *tables]))
        self.features, self.owners = tensor(features, torch.long), tensor(owners, torch.long)
        self.fixed = sample.x.only(set(sample.x.names) - {each.name for each in numbers}).dense().to(device)

    def moved(self, x: Tensor, index: Tensor, delta: Tensor) -> Tensor:
        """The features x of the rows `index`, with their ranks moved by `delta` (..., covariates)."""
        ranks = self.ranks[index]
        change = self._at(ranks + delta * self.movable[index]) - self._at(ranks)
        return x.index_add(-1, self.features, change)

    def _at(self, ranks: Tensor) -> Tensor:
        place = (ranks.clamp(0, 1) * GRID).index_select(-1, self.owners)
        below = place.detach().long().clamp(max=GRID - 1)
        low, high = (self.table.gather(0, each.flatten(0, -2)).view_as(place) for each in (below, below + 1))
        return torch.lerp(low, high, place - below)


@dataclass(frozen=True)
class Surrogate:
    """One fold's function Ŷ(x, v, t), built from its training rows alone.

    Attributes:
        points: (rows, d), the training rows' inputs on the unit scale.
        outcomes: (rows, outcome columns).
        weights: (rows,).
    """

    points: Tensor
    outcomes: Tensor
    weights: Tensor
    k: int

    @classmethod
    def fit(cls, points: Tensor, outcomes: Tensor, weights: Tensor, k: int | None = None) -> "Surrogate":
        """Unless given, k is chosen from 2 to 100 by leave-one-out cross-validation on up to 1,000 rows."""
        if k is None:
            checked = torch.arange(0, len(points), len(points) // MAX_CHECKED + 1, device=points.device)
            others = nearest(points[checked], points, MOST + 1)
            counted = (weights[others] * (others != checked[:, None]))[..., None]
            means = (counted * outcomes[others]).cumsum(1) / counted.cumsum(1)
            errors = (weights[checked, None] * (means - outcomes[checked, None]).square().sum(-1)).sum(0)
            k = FEWEST + int(errors[FEWEST:].argmin())
        return cls(points, outcomes, weights, k)

    def __call__(self, queries: Tensor) -> Tensor:
        """(m, d) → (m, outcome columns)."""
        others = nearest(queries, self.points, self.k)
        weights = self.weights[others][..., None]
        return (weights * self.outcomes[others]).sum(1) / weights.sum(1)
