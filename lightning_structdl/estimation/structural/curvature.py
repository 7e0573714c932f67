"""The bias that squared errors in θ̂ leave in the scores, when the loss or a target is curved in θ. Equation (12)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.estimation.fold import FoldFit, with_controls
from lightning_structdl.estimation.records import CurvatureRecord, StructuralRecord, by_row
from lightning_structdl.numerics.derivatives import gradient, mean_second_derivatives
from lightning_structdl.numerics.scores import influence_scores

CURVED_ROWS = 4_000
"""The most held-out rows of a fold over which the curvature is averaged. It multiplies a small number."""
SEEN_ROWS = 10_000
"""A fold keeps θ̂ for so many of its training rows, or for as many as it holds out if that is more."""


def measure_curvature(fit: FoldFit, representer: Tensor, hessians: Tensor, pulls: Tensor) -> CurvatureRecord | None:
    """From r, ℓ_θθ and ℓ_θ on the held-out rows. None if the scores are linear in θ, as most of `Linear`'s are."""
    if fit.model.extra_parameters or fit.model.expected_hessian:
        # A fitted scale takes up the index's errors, and a loss that is not convex has no reliable Newton step, so the
        # folds do not show θ̂'s squared error. The allowance would add a bias: nearly a standard error in a Tobit.
        return None
    every, basis, weights = len(fit.test) // CURVED_ROWS + 1, fit.coordinates.basis, fit.sample.weights[fit.test]
    rows, batch = fit.test[::every], fit.batch(fit.test[::every])

    def scores(u: Tensor) -> Tensor:
        theta = fit.theta_at(rows) + u @ basis.T
        pull = gradient(lambda point: fit.loss(batch, point, curvature=True), theta) @ basis
        return influence_scores(fit.values(rows, batch.t, with_controls(theta, batch.v)), representer[::every], pull)

    try:
        second = mean_second_derivatives(scores, torch.zeros_like(fit.theta_at(rows)), weights[::every])
    except (RuntimeError, NotImplementedError):  # A plugin owes two derivatives of its loss and one of its target.
        return None
    if second is None:
        return None
    steps = -pulls @ torch.linalg.pinv(torch.tensordot(weights / weights.sum(), hessians, dims=1), hermitian=True)
    back, seen = torch.linalg.inv(basis), fit.sampled
    seen = seen[:: len(seen) // max(SEEN_ROWS, len(fit.test)) + 1]
    return CurvatureRecord(back.T @ second.nan_to_num(0.0, 0.0, 0.0) @ back, steps @ basis.T, seen, fit.theta_at(seen))


def curvature_bias(records: Sequence[StructuralRecord], weights: Tensor) -> Tensor:
    """The bias (k,) of the mean scores of one splitting: −½ tr(V·E[ψ_θθ]), where V is the mean squared error of θ̂.

    V cannot be seen. But a learner that is tuned on held-out loss acts like a posterior mean, and the squared error of
    that equals its covariance with the noise. This can be seen: it is how far the folds that trained on a row moved
    towards the row's own Newton step, from the fold that held it out.
    """
    parts = [record.curvature for record in records if record.curvature is not None]
    if len(parts) < max(len(records), 2):
        return torch.zeros_like(records[0].scores[0])
    held_out = by_row(records, [record.parameters for record in records])
    steps, seen = by_row(records, [part.steps for part in parts]), torch.cat([part.seen for part in parts])
    moves = torch.cat([part.parameters for part in parts]) - held_out[seen]
    # The step is taken from midway between the two fits, so that their other differences cancel.
    error = (moves.T * weights[seen]) @ (steps[seen] - moves / 2) / weights[seen].sum()
    shares = torch.stack([weights[record.rows].sum() for record in records]) / weights.sum()
    second = torch.tensordot(shares, torch.stack([part.second_derivatives for part in parts]), dims=1)
    return -(second * error).sum((1, 2)) / 2
