"""The bias that is left where θ̂ and r̂ miss the same thing, as both do when they shrink a confounder. Equation (13).

It is E[(H_θ − ℓ_θθ r̂)′(θ̂ − θ)]. A held-out row shows the first factor, and its neighbours' ℓ_θ show the second.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.fold import FoldFit
from lightning_structdl.estimation.records import RelevanceRecord, StructuralRecord, by_row
from lightning_structdl.networks.features import Features
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import group_sums
from lightning_structdl.numerics.pairs import bumps, fit_by_others
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.space import Space

SWAPPED_ROWS, MAX_FEATURES = 32, 1_000
"""So many rows of each fold show which covariates matter. With more features than this it would take too long."""
BUMPS_PER_ROW, FEWEST_BUMPS, MOST_BUMPS = 0.08, 10, 160
"""The bumps for each independent row bound the share that this adds to an estimate's variance."""
MAX_ROWS, BUMPED_ROWS = 20_000, 4_000
"""The bumps are fitted to so many rows, and evaluated on so many at a time."""
LEVEL, LEAST_VARIANCE = 0.3, 1e-6
"""The share of the fitted level in the distance between rows. A column with less variance than this is constant."""
REACH = 4.0
"""Covariates are squashed to within so many standard deviations, so that outliers have neighbours."""


def measure_relevance(fit: FoldFit) -> RelevanceRecord | None:
    """A covariate's is the mean squared change in the learner's outputs when held-out rows swap their values of it."""
    features = fit.sample.x
    if fit.learned is None or features.width > MAX_FEATURES:
        return None
    x = features[fit.test[:: len(fit.test) // SWAPPED_ROWS + 1]]
    swapped = torch.arange(-1, len(features.names), device=x.device)[:, None, None] == features.covariates
    table = Features(x.roll(len(x) // 2, 0).where(swapped, x).flatten(0, 1), features.sources, features.plain)
    outputs = fit.learned.function.evaluate(table, torch.arange(len(table), device=x.device))
    outputs = outputs.view(len(swapped), len(x), -1)
    levels = None
    if len(features) <= MAX_ROWS:
        levels = (fit.theta @ torch.linalg.inv(fit.coordinates.basis)[fit.space.firsts].T).float()
    return RelevanceRecord((outputs[1:] - outputs[0]).square().sum(2).mean(1), levels)


def without_leftover(records: Sequence[StructuralRecord], space: Space, sample: Sample) -> list[StructuralRecord]:
    """One splitting's records, with that bias taken off each row's scores, along each equation's first parameter."""
    parts = [each.derivatives for each in records if each.derivatives is not None and each.derivatives.rows is None]
    relevances = [each.relevance for each in records if each.relevance is not None]
    firsts = {equation: at for equation, at in enumerate(space.firsts) if at in space.free}
    if min(len(parts), len(relevances)) < max(len(records), 2) or not firsts or sample.second_clusters is not None:
        return list(records)
    rows, weights = torch.arange(len(sample), device=sample.weights.device), sample.weights
    # Whole clusters, so that no other row is paired with one of its own.
    some = rows[(rows if sample.clusters is None else sample.clusters) % (len(rows) // MAX_ROWS + 1) == 0]
    clusters = None if sample.clusters is None else sample.clusters[some].unique(return_inverse=True)[1]
    totals = weights[some] if clusters is None else group_sums(weights[some], clusters)
    count = min(int(BUMPS_PER_ROW * totals.sum().square() / totals.square().sum().clamp_min(TINY)), MOST_BUMPS)
    if count < FEWEST_BUMPS or not (whole := by_row(records, parts)).hessian.isfinite().all():
        return list(records)
    middles = torch.linspace(0, len(rows) - 1, count, device=rows.device).long()
    biases = torch.zeros_like(whole.representer[:, 0])
    for equation, at in firsts.items():
        points = _metric(sample.x, some, relevances, equation)
        pulls, sizes = whole.loss_gradient[:, at] * weights, whole.hessian[:, at, at].clamp_min(TINY) * weights
        centres = points(middles)
        coefficients, errors = fit_by_others(bumps(points(some), centres), pulls[some], sizes[some], clusters)
        if len(errors) < len(rows):
            others = [coefficients @ bumps(points(chunk), centres) for chunk in rows.split(BUMPED_ROWS)]
            errors = torch.cat(others).index_copy_(0, some, errors)
        imbalance = whole.target_gradient[:, at] - (whole.hessian[:, at, :, None] * whole.representer).sum(1)
        biases += imbalance * errors[:, None]
    mean = (weights @ biases / weights.sum()).tolist()
    return [replace(each, scores=each.scores - biases[each.rows], leftover=mean) for each in records]


def diagnose_leftover(records: Sequence[StructuralRecord], findings: Findings) -> None:
    if (bias := records[0].leftover) is not None:
        shifts = findings.jacobian @ findings.jacobian.new_tensor(bias) / findings.std_errors
        findings.values["leftover"] = {"largest_shift": float(shifts.abs().nan_to_num(0.0, 0.0).max())}


def _metric(
    features: Features, some: Tensor, folds: Sequence[RelevanceRecord], equation: int
) -> Callable[[Tensor], Tensor]:
    """From row numbers to points (rows, dimensions), whose variances on `some` rows sum to 1.

    Each covariate has its share of the relevance. The fitted level follows any edge or index that the learners found.
    """
    plain, relevance = features.only(features.names, plain=True), torch.stack([f.covariates for f in folds]).mean(0)
    groups, shares, level = plain.covariates, relevance / relevance.sum().clamp_min(TINY), None
    if levels := [each.levels[:, equation, None] for each in folds if each.levels is not None]:
        level = torch.stack(levels).mean(0)
        level = (level - level.mean()) / (level.var() + LEAST_VARIANCE).sqrt()
        groups, shares = pad(groups, (0, 1), value=len(shares)), pad((1 - LEVEL) * shares, (0, 1), value=LEVEL)

    def squashed(rows: Tensor) -> Tensor:
        return (torch.cat([plain[rows], *([] if level is None else [level[rows]])], dim=1) / REACH).tanh().double()

    scales = (shares / group_sums(squashed(some).var(0), groups).clamp_min(LEAST_VARIANCE)).sqrt()[groups]
    return lambda rows: squashed(rows) * scales
