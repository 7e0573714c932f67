"""From the folds' scores to estimates and their covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import DataWarning, FitError, StructDLWarning, listing
from lightning_structdl.core.progress import tracked
from lightning_structdl.core.records import Record
from lightning_structdl.estimation.diagnostics import diagnose_scores
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.estimation.ratios import choose_averages, diagnose_ratios
from lightning_structdl.estimation.records import FoldRecord, by_row
from lightning_structdl.estimation.two_way import covariance_by_both, diagnose_two_way, two_way_repair
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import ScoreMoments, median_of_repeats
from lightning_structdl.specification.findings import Findings
from lightning_structdl.targets.base import Target

MIN_WIDENING = 1.05
"""A smaller allowance for thin overlap is within its own noise, and is not made."""
BIAS_ERROR = 0.5
"""An estimated bias is good to about this share of itself, which is added to the standard error."""
UNSEEN_SHIFT = 0.005
"""A bias of fewer standard errors would print as zero, and is not reported."""


@dataclass(frozen=True)
class Estimates:
    """The reported quantities (k,), their covariance (k, k), and what each row contributes to them (rows, k).

    Attributes:
        widening: By what factor thin overlap raised each error.
        parameters: (rows, parameters).
    """

    estimate: Tensor
    plugin: Tensor
    covariance: Tensor
    widening: Tensor
    scores: Tensor
    values: Tensor
    parameters: Tensor


@dataclass(frozen=True)
class _Means:
    """One splitting's mean scores, for each column of H.

    Attributes:
        plain: The covariance of the means, as the scores give it.
        thin: What thin overlap adds to it.
        bias: What was taken off the scores.
    """

    means: Tensor
    plain: Tensor
    thin: Tensor
    bias: Tensor
    scores: Tensor
    values: Tensor
    parameters: Tensor

    @property
    def covariance(self) -> Tensor:
        return self.plain + self.thin + BIAS_ERROR**2 * self.bias * self.bias[:, None]


def aggregate(plan: Plan[Any], records: Mapping[str, Record]) -> tuple[Estimates, Findings]:
    """The median over the splittings, with per-row tables averaged over them, and the diagnostics."""
    splittings = plan.splittings(records)
    columns = [_means(plan, each) for each in tracked(splittings, "joining the folds")]
    means, spread = median_of_repeats(*map(_stacked, zip(*[(c.means, c.covariance) for c in columns], strict=True)))
    targets = choose_averages(plan, means, spread, columns[0].parameters)
    repeats = [_estimate(plan, targets, each) for each in columns]
    jacobian, bias = _combined(plan, targets, columns[0].means)[1], columns[0].bias
    del columns  # It has several numbers for each row.
    stacked = Estimates(*map(_stacked, zip(*(vars(repeat).values() for repeat in repeats), strict=True)))
    labels, widening = _distinct([label for each in plan.labels for label in each]), stacked.widening.amax(0)
    estimate, covariance = median_of_repeats(stacked.estimate, stacked.covariance)
    if not (finite := estimate.isfinite() & covariance.diagonal().isfinite()).all():
        broken = listing(label for label, fine in zip(labels, finite, strict=True) if not fine)
        raise FitError(f"the estimate of {broken} is NaN or infinite. Check that the target is defined for these data.")
    errors = covariance.diagonal().sqrt()
    notes: list[StructDLWarning] = [DataWarning(note) for note in plan.sample.notes]
    findings = Findings(plan.sample, labels, repeats[0].parameters, jacobian, errors, notes)
    diagnose_scores(splittings[0], repeats[0].scores, widening, findings)
    diagnose_two_way(plan, repeats[0].scores, findings)
    if (shift := float(((jacobian @ bias).abs() / errors).nan_to_num(0.0, 0.0).max())) > UNSEEN_SHIFT:
        findings.values["curvature"] = {"largest_shift": shift}
    diagnose_ratios(plan, targets, means, spread, findings)
    plan.diagnose(records, findings)
    plan.model.diagnose(findings)
    for position, error in findings.errors.items():  # The correlations stay those of the scores.
        factor = torch.ones_like(estimate)
        factor[position] = error / covariance[position, position].sqrt().clamp_min(TINY)
        covariance = covariance * factor * factor[:, None]
    tables = (each.mean(0) for each in (stacked.scores, stacked.values, stacked.parameters))
    return Estimates(estimate, stacked.plugin.quantile(0.5, dim=0), covariance, widening, *tables), findings


def _means(plan: Plan[Any], records: Sequence[FoldRecord]) -> _Means:
    sample, bias = plan.sample, plan.bias(records)
    values, variance = (by_row(records, [getattr(each, name) for each in records]) for name in ("values", "variance"))
    scores = variance.scores(values, by_row(records, [each.scores for each in records]), sample.weights)
    if sample.second_clusters is None:
        moments, clusters = ScoreMoments(), sample.clusters
        for rows in (record.rows for record in records):
            moments.update(scores[rows], sample.weights[rows], None if clusters is None else clusters[rows])
        means, covariance = moments.mean_and_covariance()
        covariance = covariance * sample.cluster_correction(plan.coefficients if len(records) == 1 else 1)
    else:
        means, covariance = sample.weights @ scores / sample.weights.sum(), covariance_by_both(plan, scores)
    factor = (1 + variance.shortfall(values, scores, sample.weights) / covariance.diagonal()).sqrt()
    factor = torch.where(factor.nan_to_num(1.0, 1.0) > MIN_WIDENING, factor, 1.0)
    added = (covariance.diagonal() * (factor.square() - 1)).sqrt()
    alike = torch.corrcoef((values - scores).T).reshape(len(means), -1).nan_to_num(0.0).fill_diagonal_(1.0)
    thin = alike * added * added[:, None]
    if share := plan.shared_error(records):
        corrections = ((values - scores).var(0) / scores.var(0)).nan_to_num(0.0, 0.0).clamp(max=1)
        covariance = covariance + share * covariance * (corrections * corrections[:, None]).sqrt()
    parameters = by_row(records, [each.parameters for each in records])
    return _Means(means - bias, covariance, thin, bias, scores - bias, values, parameters)


def _estimate(plan: Plan[Any], targets: Sequence[Target], found: _Means) -> Estimates:
    """One splitting's estimates. A target that combines several means gets its error by the delta method."""
    plugin_means = plan.sample.weights @ found.values / len(plan.sample)
    estimate, jacobian = _combined(plan, targets, found.means)
    plain, thin = ((jacobian @ each @ jacobian.T).diagonal() for each in (found.plain, found.thin))
    widening = (1 + thin / plain).sqrt().nan_to_num(1.0)
    scores = estimate + (found.scores - found.means) @ jacobian.T
    # A row's own value is its own ratio, whichever average is reported.
    centre, slopes = _combined(plan, plan.scored, plugin_means)
    values, plugin = centre + (found.values - plugin_means) @ slopes.T, _combined(plan, targets, plugin_means)[0]
    covariance = jacobian @ found.covariance @ jacobian.T + two_way_repair(plan, scores)
    return Estimates(estimate, plugin, covariance, widening, scores, values, found.parameters)


def _combined(plan: Plan[Any], targets: Sequence[Target], means: Tensor) -> tuple[Tensor, Tensor]:
    """The estimates from the means of the columns of H, and their Jacobian."""

    def combine(means: Tensor) -> Tensor:
        return torch.cat([target.combine(own) for target, own in zip(targets, means.split(plan.widths), strict=True)])

    return combine(means), torch.autograd.functional.jacobian(combine, means)


def _stacked(repeats: Sequence[Tensor]) -> Tensor:
    """Without a copy if there is only one."""
    return repeats[0][None] if len(repeats) == 1 else torch.stack(list(repeats))


def _distinct(labels: list[str]) -> list[str]:
    """The labels, with a number on any that repeats."""
    counts = [labels[: position + 1].count(label) for position, label in enumerate(labels)]
    return [f"{label} ({count})" if count > 1 else label for label, count in zip(labels, counts, strict=True)]
