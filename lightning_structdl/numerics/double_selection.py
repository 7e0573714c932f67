"""Curves and products of covariates to control for, by double selection (Belloni, Chernozhukov and Hansen 2014).

Learners blur the means of the outcome and of the treatment alike, and what both lose confounds. Least squares on a few
terms loses nothing of those terms.
"""

import math
from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY, TINY_SCALE
from lightning_structdl.numerics.moments import cluster_totals
from lightning_structdl.numerics.sieves import Term

WAVES, PAIRED_WAVES = 8, 4
"""A covariate's cosines have up to so many half waves over its range, about one for a standard deviation. The two
factors of a product have up to so many together."""
CELLS = 4_000_000
"""The candidates hold at most so many numbers. A sample too large for any is blurred too little to need them."""
MOST_TERMS = 40
"""Each costs a degree of freedom, and time in every step of a fit."""
REDUNDANT = 1e-8
"""A term or a target with less than this share of its variance left has only rounding left."""


def select_terms(
    x: Tensor, targets: Tensor, net: Callable[[Tensor], Tensor], weights: Tensor, clusters: Tensor | None, most: float
) -> Tensor:
    """At most `most` terms (rows, terms) in x (rows, covariates) that predict any of the targets (rows, k).

    `net` takes from columns whatever is controlled for in any case.
    """
    terms, most = _candidates(x), int(min(most, MOST_TERMS))
    if not terms or not most:
        return x[:, :0]
    values, roots = _values(x, terms), (weights / weights.sum()).sqrt()[:, None]
    sizes = (roots * values).norm(dim=0).clamp_min(TINY_SCALE)
    chosen, left = _forward(net(values).mul_(roots).div_(sizes), roots * net(targets), clusters, (most + 1) // 2)
    # A term that just fails the test can still confound, and those are mostly the neighbours of terms that passed.
    highest = dict(sorted(terms[k][0] for k in chosen if len(terms[k]) == 1))
    singles = (k for k, term in enumerate(terms) if len(term) == 1 and left[k] > REDUNDANT)
    neighbours = [k for k in singles if terms[k][0][1] <= highest.get(terms[k][0][0], -1) + 1]
    return values[:, (chosen + neighbours)[:most]]


def _candidates(x: Tensor) -> list[Term]:
    """Curves by rising waves and then products, as far as whole sets of them fit into `CELLS`."""
    waves = x.sort(dim=0).values.diff(dim=0).count_nonzero(dim=0).tolist()
    columns, terms = [column for column, count in enumerate(waves) if count], list[Term]()
    for wave in range(1, WAVES + 1):
        if (len(terms) + len(columns)) * len(x) > CELLS:
            return terms
        terms += [((column, wave),) for column in columns if wave <= waves[column]]
    for total in range(2, PAIRED_WAVES + 1):
        if (len(terms) + math.comb(len(columns), 2) * (total - 1)) * len(x) > CELLS:
            break
        pairs = (((a, k), (b, total - k)) for k in range(1, total) for a, b in combinations(columns, 2))
        terms += [pair for pair in pairs if all(wave <= waves[column] for column, wave in pair)]
    return terms


def _values(x: Tensor, terms: list[Term]) -> Tensor:
    """Cosines of the values reach the tails, which the learners' cosines of ranks compress. All are bounded."""
    angles = torch.pi * (x - x.amin(0)) / (x.amax(0) - x.amin(0)).clamp_min(TINY_SCALE)
    columns, waves = torch.tensor([[*term, (0, 0)][:2] for term in terms], device=x.device).permute(2, 1, 0)
    first, second = (angles[:, own].mul_(wave).cos_() for own, wave in zip(columns, waves, strict=True))
    return first.sub_(first.mean(0)).mul_(second.sub_(second.mean(0) * (waves[1] > 0)))


def _forward(values: Tensor, targets: Tensor, clusters: Tensor | None, most: int) -> tuple[list[int], Tensor]:
    """Forward selection: the chosen columns of `values`, and the sum of squares that they leave of each column.

    A term must pass both the classical test and the robust one, so that no outlier or cluster gets a term to itself.
    """
    threshold = max(2 * math.log(values.shape[1] * targets.shape[1]), math.log(len(values)))
    left, least = values.square().sum(0), REDUNDANT * targets.square().sum(0) + TINY
    products, basis, chosen = values.T @ targets, values[:, :0], list[int]()
    untried = torch.ones_like(products, dtype=torch.bool)
    while len(chosen) < most:
        noise = targets.square().sum(0).maximum(least) / len(values)
        gains = (products.square() / noise / left[:, None]).where(untried & (left > REDUNDANT)[:, None], 0.0)
        term, target = divmod(int(gains.argmax()), gains.shape[1])
        if gains[term, target] <= threshold:
            break
        untried[term, target] = False
        column = values[:, term] - basis @ (basis.T @ values[:, term])
        parts = (column * targets[:, target])[:, None]
        if parts.sum().square() > threshold * cluster_totals(parts, clusters).square().sum():
            column = column / column.norm()
            overlap, fitted = column @ values, column @ targets
            products, left = products - overlap[:, None] * fitted, left - overlap.square()
            targets, basis = targets - column[:, None] * fitted, torch.column_stack([basis, column])
            chosen.append(term)
    return chosen, left
