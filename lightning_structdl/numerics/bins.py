"""Sums over the rows in each quantile bin of many columns, which cost one addition for each row and column."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

BINS = 32
"""A function of one column is nearly constant within each of so many."""


def ascending(x: Tensor) -> Tensor:
    """A stable `argsort` of float32 along the last dimension. On a CPU, NumPy sorts integers ten times as fast."""
    if x.device != torch.device("cpu"):
        return x.argsort(stable=True)
    bits = (x + 0.0).numpy().view(np.int32)  # The sum has no negative zero.
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64)  # These are in the order of the numbers.
    keys <<= 32
    keys |= np.arange(x.shape[-1])
    keys.sort()
    keys &= 0xFFFFFFFF
    return torch.from_numpy(keys)


class Bins:
    """The rows of x (columns, rows), cut along each column at its quantiles. Rows that tie stay together.

    Attributes:
        sizes: (columns, bins), the rows in each. Ties leave some empty.
        middles: (columns, bins), the middle row of each.
        below, above: (columns, bins − 1), the values on either side of each cut.
    """

    def __init__(self, x: Tensor) -> None:
        rows, order = x.shape[1], ascending(x)
        values = x.gather(1, order)
        quantiles = values.index_select(1, torch.arange(1, BINS, device=x.device) * rows // BINS)
        cuts = torch.searchsorted(values, quantiles, right=True)
        # Where the quantile is the greatest value, the cut lies just under that.
        cuts = cuts.where(cuts < rows, torch.searchsorted(values, quantiles))
        starts, ends = pad(cuts, (1, 0)), pad(cuts, (0, 1), value=rows)
        self.sizes, self.middles = ends - starts, order.gather(1, (starts + ends) // 2)
        self.below, self.above = values.gather(1, (cuts - 1).clamp_min(0)), values.gather(1, cuts)
        self._members = torch.cat([own[first:] for own, first in zip(order.int(), cuts[:, 0].tolist(), strict=True)])
        self._offsets = pad(self.sizes[:, 1:].flatten().cumsum(0), (1, 0))[:-1].int()

    def sums(self, values: Tensor) -> Tensor:
        """(rows, k) → (columns, bins − 1, k). The first bin is left out, and with it most rows of an indicator."""
        return embedding_bag(self._members, values, self._offsets, mode="sum").view(len(self.sizes), BINS - 1, -1)
