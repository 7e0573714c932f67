"""Regression trees for several folds at once, grown a level at a time by a few tensor operations, on any device.

The nodes of a level share one cut, as in symmetric trees (Prokhorenkova et al. 2018), unless a node has a clearly
better one. Pooling the evidence finds thresholds within thresholds from fewer rows than free trees need.

A tree is a feature and a threshold for each node, level after level. Bit d of a leaf's number is the answer at depth d,
and a node that is not split has an infinite threshold.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.numerics.bins import BINS, Bins

OWN_CUT, ANY_CUT = 10.0, 2.0
"""As χ² statistics: how much better than its level's cut a node's own must be, and how good any cut at all."""
PER_OUTPUT = 0.25
"""Each further output raises both by this share."""
RIDGE = 10.0
"""Rows' worth of shrinkage in a leaf, which keeps a tree from chasing a few outliers."""


class Cuts:
    """Every question that a tree may ask of the rows x (columns, rows): is the column above the threshold?

    The columns at `positions` are cut between their quantile bins.
    """

    def __init__(self, x: Tensor, positions: list[int]) -> None:
        self.bins = bins = Bins(x[positions])
        self.places = ((bins.sizes[:, 1:] > 0) & (bins.below < bins.above)).flatten().nonzero()[:, 0]
        column = self.places // (BINS - 1)
        self.columns, self.thresholds = column.new_tensor(positions)[column], bins.below.take(self.places)
        self.ends = column.bincount().cumsum(0)[column]

    def __len__(self) -> int:
        return len(self.columns)

    def sums_above(self, values: Tensor) -> Tensor:
        """The sum of values (rows, k) over the rows above each cut: (k, cuts)."""
        by_bin = self.bins.sums(values).flatten(0, 1).index_select(0, self.places).T.contiguous()
        # The rows above a cut are those of its own bin, and of the later bins of its column.
        running = pad(by_bin, (1, 0)).cumsum(1)
        return running.gather(1, self.ends.expand(len(running), -1)) - running[:, :-1]


def grow(cuts: Cuts, columns: Tensor, statistics: Tensor, depth: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each fold's least-squares tree: its features and thresholds (folds, nodes), and each row's leaf (folds, rows).

    Args:
        columns: (columns, rows), the rows that the cuts were made for.
        statistics: (folds, outputs + 1, rows), the weighted residuals and then the weights.
    """
    folds, size, rows = statistics.shape
    leaves, features, thresholds = cuts.columns.new_zeros(folds, rows), [], []
    total = statistics.sum(2)[:, None, :, None]
    noise = statistics[:, :-1].square().sum(2).mean(1, keepdim=True) / total[:, :, -1, 0]
    noise *= 1 + PER_OUTPUT * (size - 2)
    above = cuts.sums_above(statistics.flatten(0, 1).T.contiguous()).view(folds, 1, size, -1)
    for level in range(depth):
        gains = _explained(above) + _explained(total - above) - _explained(total)
        common = gains.sum(1, keepdim=True).argmax(2, keepdim=True).expand(-1, 2**level, -1)
        own, best = gains.max(2)
        best = torch.where(own - gains.gather(2, common)[..., 0] > OWN_CUT * noise, best, common[..., 0])
        split = gains.gather(2, best[..., None])[..., 0] > ANY_CUT * noise
        if not split.any():
            break
        features.append(cuts.columns.take(best) * split)
        thresholds.append(cuts.thresholds.take(best).masked_fill(~split, torch.inf))
        is_above = columns.gather(0, features[-1].gather(1, leaves)) > thresholds[-1].gather(1, leaves)
        if level + 1 < depth:
            # Only the new leaves are summed: those that they split from keep the rest.
            moved = (statistics * is_above[:, None])[:, None]
            if level:
                places = leaves[:, None, None].expand_as(moved)
                moved = moved.new_zeros(folds, 2**level, size, rows).scatter_(1, places, moved)
            part = cuts.sums_above(moved.view(-1, rows).T.contiguous()).view(folds, 2**level, size, -1)
            new = above.gather(3, best[..., None, None].expand_as(total)) * split[..., None, None]
            total, above = torch.cat([total - new, new], 1), torch.cat([above - part, part], 1)
        leaves = leaves.add(is_above, alpha=2**level)
    unsplit = leaves.new_zeros(folds, 2**depth - 2 ** len(features))
    return torch.cat([*features, unsplit], 1), torch.cat([*thresholds, unsplit + torch.inf], 1), leaves


def _explained(sums: Tensor) -> Tensor:
    """The fall in squared error from fitting a mean: (folds, leaves, outputs + 1, cuts) → (folds, leaves, cuts)."""
    return sums[:, :, :-1].square().sum(2) / (sums[:, :, -1] + RIDGE)


def leaf_sums(values: Tensor, leaves: Tensor, count: int) -> Tensor:
    """(folds, k, rows) and (folds, rows) → (folds, k, count)."""
    return values.new_zeros(*values.shape[:2], count).scatter_add_(2, leaves[:, None].expand_as(values), values)


def leaves_of(columns: Tensor, features: Tensor, thresholds: Tensor) -> Tensor:
    """Each row's leaf: (trees or 1, columns, rows), and (trees, nodes) twice → (trees, rows)."""
    leaves, columns = features.new_zeros(len(features), columns.shape[2]), columns.expand(len(features), -1, -1)
    for level in range(features.shape[1].bit_length()):
        nodes = leaves + (2**level - 1)
        asked = columns.gather(1, features.gather(1, nodes)[:, None])[:, 0]
        leaves.add_(asked > thresholds.gather(1, nodes), alpha=2**level)
    return leaves
