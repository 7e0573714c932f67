"""Products of three or four covariates, whose factors may not matter alone or in pairs, and so not lead to them."""

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32

MAX_FACTORS, MAX_OUTPUTS, MAX_ROWS = 12, 4, 10_000
"""The covariates that are tried, and the outputs and rows that are searched. They bound the time that it takes."""
FOUND = 3
"""So many are proposed. The series then tests them like any other."""
MAX_RESIDUAL = 4
"""Residuals are clipped at this many standard deviations, so that no single row makes a discovery."""


def find_interactions(x: Tensor, residuals: Tensor) -> list[list[int]]:
    """The products of columns of x (columns, rows) that best explain the residuals (outputs, rows)."""
    if len(x) < 3:
        return []
    every = x.shape[1] // MAX_ROWS + 1
    z = _standardised(x[:, ::every])
    rest = _standardised(residuals[:MAX_OUTPUTS, ::every]).clamp(-MAX_RESIDUAL, MAX_RESIDUAL)
    # A factor of a product shows in the residuals' spread, even if it has no slope of its own.
    tried = (_standardised(z.abs()) @ _standardised(rest.abs()).T).sum(1).topk(min(MAX_FACTORS, len(z))).indices
    z, single = z[tried], torch.arange(len(tried), device=z.device)
    first, second = torch.triu_indices(len(z), len(z), 1, device=z.device)
    pairs = z.index_select(0, first) * z.index_select(0, second)
    # Each product once: a pair, times a later factor or a later pair.
    others, allowed = torch.cat([z, pairs]), second[:, None] < torch.cat([single, first])
    sizes = (pairs.square() @ others.square().T).clamp_min(TINY_FLOAT32)
    statistics = ((pairs * rest[:, None]) @ others.T).square().sum(0) / sizes * allowed
    best = statistics.flatten().topk(min(FOUND, int(allowed.sum()))).indices.tolist()
    factors = tried[:, None].tolist() + torch.stack([tried[first], tried[second]], 1).tolist()
    return [factors[len(z) + place // len(others)] + factors[place % len(others)] for place in best]


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp_min(TINY_FLOAT32)
