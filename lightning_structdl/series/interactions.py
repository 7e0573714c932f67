"""Products of three to six covariates, whose factors may not matter alone or in pairs, and so not lead to them."""

from functools import cache
from itertools import combinations
from math import comb

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.terms import Factor, TermTable

MAX_FACTORS, MAX_OUTPUTS, MAX_ROWS = 12, 4, 5_000
"""The covariates that are tried, and the outputs and rows that are searched. They bound the time that it takes."""
FOUND = 3
"""So many are proposed. The series then tests them like any other."""
CLIP = 4
"""Residuals are clipped at this many standard deviations, so that no single row makes a discovery."""
Product = tuple[int, ...]


def find_interactions(x: Tensor, residuals: Tensor) -> list[list[int]]:
    """The products of columns of x (columns, rows) that best explain the residuals (outputs, rows)."""
    if len(x) < 3:
        return []
    every = x.shape[1] // MAX_ROWS + 1
    x, rest = x[:, ::every], _standardised(residuals[:MAX_OUTPUTS, ::every]).clamp_(-CLIP, CLIP)
    names = list(range(len(x)))
    if len(x) > MAX_FACTORS:
        # A factor of a product shows in the residuals' spread, even if it has no slope of its own.
        spreads = _standardised((x - x.mean(1, keepdim=True)).abs_()) @ _standardised(rest.abs()).sum(0)
        names = spreads.topk(MAX_FACTORS).indices.tolist()
    z, (firsts, laters, products) = _standardised(x[names]), _products(len(names), x.device)
    pairs, values = firsts(z), laters(z)
    squares, statistics = values.square(), []
    for third in range(2, len(z)):
        left, count = pairs[: comb(third, 2)] * z[third], _later(len(z) - 1 - third)
        sums = (left * rest[:, None]) @ values[:count].T
        statistics.append(
            (sums.square_().sum(0) / (left.square_() @ squares[:count].T).clamp_min(TINY_FLOAT32)).flatten()
        )
    best = torch.cat(statistics).topk(min(FOUND, len(products))).indices
    return [[names[at] for at in products[place]] for place in best.tolist()]


@cache
def _products(size: int, device: torch.device) -> tuple[TermTable, TermTable, list[Product]]:
    """Each product once, as a pair, a third factor and up to three later ones: the pairs, those later ones, and all.

    Both parts are in such an order that those which go with a third factor come first.
    """
    firsts = sorted(combinations(range(size - 1), 2), key=max)
    laters = [(), *sorted((each for k in (1, 2, 3) for each in combinations(range(3, size), k)), reverse=True)]
    products = [
        (*first, third, *later)
        for third in range(2, size)
        for first in firsts[: comb(third, 2)]
        for later in laters[: _later(size - 1 - third)]
    ]
    pairs, others = ([tuple(map(Factor, own)) for own in each] for each in (firsts, laters))
    return TermTable.of(pairs, device), TermTable.of(others, device), products


def _later(columns: int) -> int:
    """The ways to choose up to three of so many."""
    return sum(comb(columns, k) for k in range(4))


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred.div_((centred.norm(dim=1, keepdim=True) / values.shape[1] ** 0.5).clamp_min(TINY_FLOAT32))
