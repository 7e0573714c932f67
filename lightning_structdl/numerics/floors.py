"""Where the chance of a class levels off.

A fitted logit goes on falling where the true chance has stopped, and the loss hardly notices. But a row's weight is
the inverse of its chance, so that mistake adds much noise to an estimate.
"""

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY

LOWEST, HIGHEST, LEVELS = 1e-3, 0.6, 40
"""The floors that are tried, as shares of the class's mean chance, and how many."""
MAX_ROWS = 15_000
"""So many rows place a floor closely enough."""


def floors_of(chances: Tensor, indicators: Tensor, weights: Tensor) -> Tensor:
    """For each class, the posterior mean of a floor under its chance, with a flat prior.

    The chances and indicators are (rows, classes), and the weights (rows,). Many rows of low chance with none of the
    class among them leave almost no floor, so a lack of overlap still shows.
    """
    every = len(chances) // MAX_ROWS + 1
    chances, indicators, weights = chances[::every], indicators[::every], weights[::every]
    weights = weights * weights.sum() / weights.square().sum()
    shares = torch.linspace(0, 1, LEVELS, dtype=chances.dtype, device=chances.device)[:, None]
    floors = LOWEST * (HIGHEST / LOWEST) ** shares * (weights @ chances / weights.sum())
    # A row that a floor raises counts at that floor, and no longer at its own chance.
    own = chances.where(indicators > 0, 1 - chances).clamp_min(TINY).log()
    parts = torch.stack([indicators, 1 - indicators, own]).mT * weights
    first = torch.searchsorted(floors.T.contiguous(), chances.T.contiguous(), right=True).expand_as(parts)
    hits, misses, lost = (
        parts.new_zeros(*parts.shape[:2], LEVELS + 1).scatter_add_(2, first, parts).cumsum(2)[..., :-1].mT
    )
    likelihoods = hits * floors.log() + misses * (-floors).log1p() - lost
    return ((likelihoods + floors.log()).softmax(0) * floors).sum(0)


def with_floors(chances: Tensor, floors: Tensor) -> Tensor:
    """The chances (rows, classes) raised to their floors (classes,), at the cost of those above theirs."""
    excess = (chances - floors).clamp_min(0)
    return floors + excess * (1 - floors.sum()) / excess.sum(1, keepdim=True)
