"""The mean of the scores and its covariance, gathered fold by fold."""

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.two_way import two_way_root

CONSTANT = 1e-12
"""A column whose standard deviation is below this share of its size is constant but for rounding."""


class ScoreMoments(Metric):
    """The weighted mean of scores, and its robust covariance around the overall mean. Equation (6).

    A cluster must arrive whole in one `update`. Each update is stored about its own mean, so that merging loses no
    precision when the mean is large.
    """

    full_state_update = False
    summaries: list[Tensor]

    def __init__(self) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("summaries", default=[], dist_reduce_fx="cat")

    def update(self, scores: Tensor, weights: Tensor, clusters: Tensor | None = None) -> None:
        """Add scores (rows, k) with their weights (rows,) and cluster numbers (rows,)."""
        mean = weights @ scores / weights.sum()
        terms = torch.cat([weights[:, None] * (scores - mean), weights[:, None]], dim=1)
        terms = cluster_totals(terms, clusters)
        self.summaries.append(torch.cat([torch.cat([mean, weights.sum()[None]])[None], terms.T @ terms])[None])

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        """The mean (k,) and its covariance (k, k)."""
        both = self.compute()
        return both[0], both[1:]

    def compute(self) -> Tensor:
        """The mean above its covariance, (1 + k, k): torchmetrics would squeeze the two apart when k is 1."""
        summaries = torch.cat(self.summaries) if isinstance(self.summaries, list) else self.summaries
        means, totals, products = summaries[:, 0, :-1], summaries[:, 0, -1], summaries[:, 1:]
        mean = totals @ means / totals.sum()
        identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device).expand(len(means), -1, -1)
        recentre = torch.cat([identity, (means - mean)[..., None]], dim=-1)
        return torch.cat([mean[None], (recentre @ products @ recentre.mT).sum(0) / totals.sum() ** 2])


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """(..., rows) and (rows,) numbers from 0 → (..., groups)."""
    sums = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
    return sums.scatter_add_(-1, groups.expand_as(values), values)


def cluster_totals(terms: Tensor, clusters: Tensor | None) -> Tensor:
    """Each cluster's sum: (rows, k) → (clusters, k). Without clusters each row is its own.

    Clusters in two dimensions, (rows, 2), have no such sums. They get a matrix with the same use: its product with
    itself is the covariance of the grand total.
    """
    if clusters is None:
        return terms
    if clusters.ndim == 2:
        return two_way_root(terms, clusters)
    distinct, numbers = clusters.unique(return_inverse=True)
    return terms.new_zeros(len(distinct), terms.shape[1]).index_add_(0, numbers, terms)


def robust_mean(values: Tensor, weights: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """The weighted mean of (rows, k) and its covariance, in one go."""
    moments = ScoreMoments()
    moments.update(values, weights, clusters)
    return moments.mean_and_covariance()


def robust_regression(y: Tensor, design: Tensor, weights: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Weighted least squares of y (rows,) on design (rows, k): the coefficients and their sandwich covariance."""
    weighted = design * weights[:, None]
    bread = torch.linalg.pinv(design.T @ weighted, hermitian=True)
    coefficients = bread @ (weighted.T @ y)
    terms = cluster_totals(weighted * (y - design @ coefficients)[:, None], clusters) @ bread
    return coefficients, terms.T @ terms


def wald_test(
    y: Tensor, tested: Tensor, others: Tensor, weights: Tensor, clusters: Tensor | None
) -> tuple[float, float]:
    """The robust χ² statistic and p-value of `tested` (rows, k) in a regression of y on those and `others`."""
    design, count = torch.cat([tested, others], dim=1), tested.shape[1]
    varies = design.std(0) > CONSTANT * design.abs().mean(0)
    design = design - varies * design.mean(0)  # `others` has a constant, so this changes no test.
    coefficients, covariance = robust_regression(y, design / design.norm(dim=0).clamp_min(TINY), weights, clusters)
    statistic = coefficients[:count] @ torch.linalg.pinv(covariance[:count, :count]) @ coefficients[:count]
    return float(statistic), float(torch.special.gammaincc(statistic.new_tensor(count / 2), statistic / 2))


def median_of_repeats(estimates: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The median estimate over repeated splits, with their disagreement added to the variance. Equation (8).

    Takes (repeats, k) and (repeats, k, k). Each variance is a median; the correlations are those of the mean matrix.
    """
    estimate = estimates.quantile(0.5, dim=0)
    gaps = estimates - estimate
    total = covariances + gaps[:, :, None] * gaps[:, None, :]
    variances = total.diagonal(dim1=1, dim2=2)
    ratio = (variances.quantile(0.5, dim=0) / variances.mean(0)).sqrt().nan_to_num(1.0)
    return estimate, total.mean(0) * ratio * ratio[:, None]
