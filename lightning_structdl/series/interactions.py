"""Products of three to six covariates, whose factors may not matter alone or in pairs, and so not lead to them."""

from itertools import combinations

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32

MAX_FACTORS, MAX_OUTPUTS, MAX_ROWS = 12, 4, 5_000
"""The covariates that are tried, and the outputs and rows that are searched. They bound the time that it takes."""
FOUND = 3
"""So many are proposed. The series then tests them like any other."""
CLIP = 4
"""Residuals are clipped at this many standard deviations, so that no single row makes a discovery."""


def find_interactions(x: Tensor, residuals: Tensor) -> list[list[int]]:
    """The products of columns of x (columns, rows) that best explain the residuals (outputs, rows)."""
    if len(x) < 3:
        return []
    every = x.shape[1] // MAX_ROWS + 1
    z, rest = _standardised(x[:, ::every]), _standardised(residuals[:MAX_OUTPUTS, ::every]).clamp(-CLIP, CLIP)
    # A factor of a product shows in the residuals' spread, even if it has no slope of its own.
    tried = (_standardised(z.abs()) @ _standardised(rest.abs()).T).sum(1).topk(min(MAX_FACTORS, len(z))).indices
    z, names = z[tried], tried.tolist()
    # Each product once: its first three factors, times up to three later ones.
    later: list[tuple[int, ...]] = [()]
    values, found = torch.ones_like(z[:1]), []
    for third in range(len(z) - 1, 1, -1):
        firsts = list(combinations(range(third), 2))
        left = z[[each[0] for each in firsts]].mul_(z[[each[1] for each in firsts]]).mul_(z[third])
        sizes = (left.square() @ values.square().T).clamp_min(TINY_FLOAT32)
        statistics = (((left * rest[:, None]) @ values.T).square().sum(0) / sizes).flatten()
        best = statistics.topk(min(FOUND, len(statistics)))
        for statistic, place in zip(best.values.tolist(), best.indices.tolist(), strict=True):
            found.append((statistic, (*firsts[place // len(later)], third, *later[place % len(later)])))
        short = [at for at, each in enumerate(later) if len(each) < 3]
        values, later = torch.cat([values, values[short] * z[third]]), later + [(third, *later[at]) for at in short]
    return [[names[at] for at in factors] for _, factors in sorted(found, reverse=True)[:FOUND]]


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp_min(TINY_FLOAT32)
