"""What a fit keeps so that the bias from an omitted confounder can be bounded later, without its rows."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lightning_structdl.core.records import Record
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.estimation.records import DerivativeRecord, StructuralRecord, by_row, derivative_rows, in_order
from lightning_structdl.estimation.structural.predictor import FittedParameters
from lightning_structdl.numerics.moments import median_of_repeats, robust_mean
from lightning_structdl.numerics.sensitivity import dispersion_scores, scale_scores
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.space import Space

_INTERCEPT = re.compile(r"(.*:)?intercept(\[.*\])?", re.DOTALL)


def is_intercept(parameter: str) -> bool:
    """Whether the parameter shifts an index, which is what a confounder does."""
    return bool(_INTERCEPT.fullmatch(parameter))


def measure_sensitivity(plan: Plan[Any], records: Mapping[str, Record], space: Space, findings: Findings) -> None:
    """The topic "sensitivity": the scale σ·ν of each estimate's bias, as the median over the splittings."""
    splittings = cast(list[list[StructuralRecord]], plan.splittings(records))
    sample, kept = plan.sample, all(record.derivatives is not None for each in splittings for record in each)
    exogenous = not sample.layout.instruments and sample.selected is None and sample.panel is None
    if not (exogenous and kept and any(map(is_intercept, space.names))):
        return
    wanted = [not target.depends_on_fit for target, each in zip(plan.targets, plan.labels, strict=True) for _ in each]
    each = [_measured(splitting, space, findings) for splitting in splittings]
    scales, covariances, correlations, fits = (torch.stack(part) for part in zip(*each, strict=True))
    scale, covariance = median_of_repeats(scales, covariances)
    columns = torch.stack([scale, covariance.diagonal().sqrt(), correlations.mean(0)], dim=1)
    terms: dict[str, Any] = {
        label: dict(zip(("scale", "scale_error", "correlation"), row.tolist(), strict=True))
        for label, row, wish in zip(findings.labels, columns, wanted, strict=True)
        if wish and row.isfinite().all()
    }
    if any(term["scale"] > 0 for term in terms.values()):
        loss, dispersion = fits.quantile(0.5, dim=0).tolist()
        findings.values["sensitivity"] = {"loss": loss, "dispersion": dispersion, "terms": terms}


def _measured(records: Sequence[StructuralRecord], space: Space, findings: Findings) -> tuple[Tensor, ...]:
    """One splitting's scales (k,), their covariance, their correlations with the estimates, and its loss and σ²."""
    sample, count = findings.sample, len(findings.labels)
    known = derivative_rows(records)
    rows = in_order(known, known)
    shares = sample.weights[rows] / sample.weights[rows].sum()
    parts = zip(*(_in_own_units(record, space, findings.jacobian) for record in records), strict=True)
    gradients, curvatures, rises, squares = (in_order(known, part) for part in parts)
    # Each outcome has a residual variance of its own, and an estimate that reads several can be biased through each.
    scales, total = torch.zeros_like(rises[:, 0]), shares.new_zeros(())
    for equation in range(rises.shape[1]):
        own = [k for k, name in enumerate(space.names) if space.equation[k] == equation and is_intercept(name)]
        dispersions = dispersion_scores(gradients[:, own], curvatures[:, own], shares)
        scales += scale_scores(dispersions, rises[:, equation], squares[:, equation], shares)
        total += shares @ dispersions
    if len(rows) < len(sample):  # Scores for all rows, with the mean and the error of these rows' mean.
        mean, multiple = shares @ scales, sample.weights.sum() / sample.weights[rows].sum()
        scales = mean.repeat(len(sample), 1).index_add_(0, rows, multiple * (scales - mean))
    scores = by_row(records, [record.scores for record in records]) @ findings.jacobian.T
    means, covariance = robust_mean(torch.cat([scales, scores], dim=1), sample.weights, sample.clustering)
    errors = covariance.diagonal().sqrt()
    correlations = (covariance.diagonal(count) / errors[:count] / errors[count:]).nan_to_num(0.0, 0.0, 0.0)
    loss = (sample.weights / sample.weights.sum()) @ by_row(records, [record.losses[:, 0] for record in records])
    return means[:count], covariance[:count, :count], correlations.clamp(-1, 1), torch.stack([loss, total])


def _in_own_units(record: StructuralRecord, space: Space, jacobian: Tensor) -> tuple[Tensor, ...]:
    """ℓ_θ and the diagonal of ℓ_θθ (rows, p), and r′H_θ and r′ℓ_θθ r (rows, equations, estimates).

    Each fold has coordinates and a scale for the loss of its own, which must be undone before folds are pooled.
    """
    found, coordinates = cast(DerivativeRecord, record.derivatives), cast(FittedParameters, record.fitted).coordinates
    back, dispersion = torch.linalg.inv(coordinates.basis), coordinates.dispersion[0, space.equation]
    representer, gradient = found.representer @ jacobian.T, found.target_gradient @ jacobian.T
    member = one_hot(back.new_tensor(space.equation).long()).T / dispersion
    return (
        found.loss_gradient @ back * dispersion,
        (back * (found.hessian @ back)).sum(1) * dispersion,
        member @ (representer * gradient),
        member @ (representer * (found.hessian @ representer)),
    )
