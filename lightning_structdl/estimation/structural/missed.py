"""A check for what θ̂ missed: whether the covariates still predict held-out gradients, by enough to move an estimate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InferenceWarning, listing
from lightning_structdl.estimation.records import StructuralRecord, derivative_rows, in_order
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import robust_mean
from lightning_structdl.numerics.products import search_step
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.space import Space

MIN_ROWS, MAX_CELLS, MAX_PARAMETERS = 100, 20_000, 12
"""The check needs so many rows, reads at most so many gradients (rows × parameters), and is too slow for more θ."""
PREDICTABLE = 3.0
"""The t statistic above which the gradients count as predictable. It is strict, since every run is tested."""
MOVED, BEYOND_NOISE = 0.75, 2.0
"""A shift matters from this many of the estimate's standard errors, where an interval covers 88%, and if it is this
many of its own."""


def diagnose_missed(records: Sequence[StructuralRecord], space: Space, findings: Findings) -> None:
    """Each half of the rows searches for a step d(x) in θ, and the other half judges it.

    The step would move a mean score by E[(H_θ − ℓ_θθ r̂)′d], which is zero if either θ̂ or r̂ is right.
    """
    sample, parts = findings.sample, [record.derivatives for record in records if record.derivatives is not None]
    # Where a restriction or a limit is false, the gradient is predictable and nothing was missed.
    free = space.free
    if len(parts) < max(len(records), 2) or space.controls or not 0 < len(free) <= MAX_PARAMETERS:
        return
    random = torch.Generator().manual_seed(0)
    units = torch.arange(len(sample), device="cpu") if sample.clusters is None else sample.clusters
    known = derivative_rows(records)
    some = torch.randperm(sum(map(len, known)), generator=random, device="cpu")[: MAX_CELLS // len(free)]
    rows = in_order(known, known)[some]
    half = torch.randperm(int(units.max()) + 1, generator=random, device="cpu")[units[rows]] % 2 == 0
    if 2 * min(int(half.sum()), int((~half).sum())) < MIN_ROWS:
        return
    whole, weights = in_order(known, parts), sample.weights[rows]
    gradients, hessians = whole.loss_gradient[some][:, free], whole.hessian[some][:, free][:, :, free]
    imbalance = (whole.target_gradient[some] - whole.hessian[some] @ whole.representer[some])[:, free]
    steps, names = _crossed_steps(findings, rows, half, gradients * weights[:, None], hessians * weights[:, None, None])
    gains = -(gradients * steps).sum(1)
    terms = torch.column_stack([gains, torch.einsum("npk,np->nk", imbalance, steps) @ findings.jacobian.T])
    means, covariance = robust_mean(terms, weights, None if sample.clusters is None else units[rows])
    statistics = means / covariance.diagonal().clamp_min(TINY).sqrt()
    # The best multiple of the step undoes both its shrinkage and its noise.
    length = (weights @ gains / (weights @ torch.einsum("np,npq,nq->n", steps, hessians, steps))).nan_to_num(0.0)
    shifts = length.clamp(0, 1) * means[1:]
    sizes = (shifts.abs() / findings.std_errors).nan_to_num(0.0, 0.0)
    clear = sizes * (statistics[1:].abs() > BEYOND_NOISE)
    worst = int(clear.argmax())
    findings.values["missed"] = {"t_statistic": float(statistics[0]), "largest_shift": float(sizes.max())}
    findings.warn(
        statistics[0] > PREDICTABLE and clear[worst] > MOVED,
        InferenceWarning,
        f"The fit missed something: {listing(names)} can still predict its held-out errors (t = {statistics[0]:.1f}). "
        f"What was found would move {findings.labels[worst]} by {shifts[worst]:+.3g}, or {sizes[worst]:.1f} standard "
        "errors, and there may be more, so do not trust that interval. Use data.derive to add products or "
        "transformations of those columns to the covariates, or try other learners.",
    )


def _crossed_steps(
    findings: Findings, rows: Tensor, half: Tensor, gradients: Tensor, hessians: Tensor
) -> tuple[Tensor, list[str]]:
    """Each row's step as the other half found it (rows, p), and the covariates of the strongest terms."""
    features = findings.sample.x
    plain, columns = [k for k, flag in enumerate(features.plain) if flag], features[rows]
    # Products of unbounded columns are all outliers.
    columns.div_(2).tanh_()
    columns -= columns.mean(0)
    columns /= columns.square().mean(0).sqrt().clamp_min(1e-3)
    steps, names = torch.zeros_like(gradients), []
    halves = [(own, columns.index_select(0, own)) for own in (half.nonzero()[:, 0], (~half).nonzero()[:, 0])]
    for (own, searched), (others, judged) in (halves, halves[::-1]):
        step = search_step(searched, plain, gradients[own], hessians[own])
        steps[others] = step(judged)
        names += [features.sources[k] for term in step.terms[1:2] for k in term]
    return steps, list(dict.fromkeys(names)) or features.names
