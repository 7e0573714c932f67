"""The weights that combine candidates' outputs so as to minimise a loss on held-out rows."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

MOST_WEIGHT = 1.5
"""The weights of an output sum to at most this. Above 1 they undo shrinkage that all the candidates share."""
SHARED_SPREAD, OWN_SPREAD = 0.25, 0.12
"""Before any evidence: the standard deviation of a candidate's weight, and of one output's about that."""
CHANCE_GAIN = 3.0
"""Weights leave the prior only by as far as they gain more than this, and 1 for each output, as a χ² statistic."""
ITERATIONS, SETTLED = 3, 0.01
"""Newton steps, and a change too small to make. The weights are far noisier than what these leave."""
PROBE, LEAST_CURVATURE = 0.2, 0.02
"""Curvature is a difference of gradients over this distance, which suits kinks too, and is kept above this."""
MOST_PROBED = 4
"""Each output whose curvature is measured costs two more passes over the rows."""
HEAVY = 1e3
"""The relative weight of the row that imposes the limit on the sum."""

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Outputs (folds, trials, rows, outputs) → losses (folds, trials, rows), and gradients shaped as the outputs."""


def expansion(derivatives: Derivatives, u: Tensor, probed: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """At u (folds, rows, outputs): the losses (folds, rows), and each output's gradient and curvature, shaped as u.

    Curvature is measured for the outputs that are `probed`, and taken as 1 for the others.
    """
    probes, curvature = PROBE * torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)[probed], torch.ones_like(u)
    losses, gradients = derivatives(u[:, None] + pad(torch.cat([probes, -probes]), (0, 0, 1, 0))[:, None])
    for place, output in enumerate(probed, 1):
        change = gradients[:, place, :, output] - gradients[:, place + len(probed), :, output]
        curvature[..., output] = (change / (2 * PROBE)).nan_to_num(1.0, 1.0, 1.0).clamp_min(LEAST_CURVATURE)
    return losses[:, 0], gradients[:, 0], curvature


def stacking_weights(
    derivatives: Derivatives,
    outputs: Tensor,
    shares: Tensor,
    prior: Tensor,
    start: Tensor,
    tied: Tensor,
    probed: list[int] | None = None,
) -> Tensor:
    """Non-negative weights for each candidate and output: (folds, candidates, outputs), float64 on the CPU.

    Weights that all outputs share are drawn towards `prior`, and then each output's own towards those, so that a few
    rows move them little and many rows decide. What they leave short of 1 goes to the constant fit, which is zero.

    Args:
        outputs: (folds, candidates, rows, outputs).
        shares: (folds, rows), each row's share of its fold's mean.
        prior: (folds, candidates). A candidate with none gets none.
        start: (folds,), the candidate that the search starts from.
        tied: (outputs,), which keep the shared weights.
        probed: The outputs whose curvature may be measured. By default, all.
    """
    exact, shares, prior = outputs.cpu().double(), shares.cpu().double(), prior.cpu().double()
    size, count = outputs.shape[-1], 1 / shares.square().sum(1)

    probed = (list(range(size)) if probed is None else probed)[:MOST_PROBED]

    def expanded(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u = (outputs * weights.to(outputs)[:, :, None]).sum(1)
        losses, gradient, curvature = (each.cpu().double() for each in expansion(derivatives, u, probed))
        return (losses * shares).sum(1), gradient, curvature

    weights = torch.eye(prior.shape[1], dtype=prior.dtype, device="cpu")[start.cpu(), :, None].expand(-1, -1, size)
    loss, gradient, curvature = expanded(weights)
    noise = ((gradient.square().sum(2) * shares).sum(1) / (curvature.sum(2) * shares).sum(1)).nan_to_num(1.0, 1.0)
    for shared in (True, False)[: 1 + (size > 1)]:
        centre = prior[..., None] if shared else weights
        ridge = noise.clamp_min(1e-9) / count / (SHARED_SPREAD if shared else OWN_SPREAD) ** 2
        length, moving = torch.ones_like(loss), torch.ones_like(loss, dtype=torch.bool)
        for _ in range(ITERATIONS):
            gram = torch.einsum("fcro,fdro->focd", exact * (curvature * shares[..., None])[:, None], exact)
            pull = (gram @ weights.mT[..., None])[..., 0]
            pull -= torch.einsum("fcro,fro->foc", exact, gradient * shares[..., None])
            gram, pull = (gram.sum(1, keepdim=True), pull.sum(1, keepdim=True)) if shared else (gram, pull)
            gram.diagonal(dim1=2, dim2=3).add_(ridge[:, None, None])
            aim = _solved(gram, pull + ridge[:, None, None] * centre.mT, prior > 0).mT
            trial = weights.lerp(aim if shared else torch.where(tied.cpu(), weights, aim), length[:, None, None])
            if not (moving := moving & ((trial - weights).abs().amax((1, 2)) > SETTLED)).any():
                break
            found = expanded(trial)
            change = ((trial - centre).square() - (weights - centre).square()).sum((1, 2)) / (size if shared else 1)
            # A centred gradient is not quite that of the loss, so a rise within the noise passes.
            fine = moving & (found[0] + ridge * change / 2 <= loss + noise / count)
            loss, length = torch.where(fine, found[0], loss), torch.where(fine, length, length / 3)
            pairs = zip((trial, *found[1:]), (weights, gradient, curvature), strict=True)
            weights, gradient, curvature = (torch.where(fine[:, None, None], new, old) for new, old in pairs)
    # James and Stein: so many degrees of freedom would gain this much from noise alone.
    statistic = 2 * count * (expanded(prior[..., None].expand_as(weights))[0] - loss) / noise.clamp_min(1e-9)
    trusted = (1 - (CHANCE_GAIN + size) / statistic.nan_to_num(torch.inf).clamp_min(1)).clamp_min(0)
    return prior[..., None].lerp(weights, trusted[:, None, None])


def _solved(grams: Tensor, pulls: Tensor, present: Tensor) -> Tensor:
    """`bounded_weights` for (folds, outputs, candidates, candidates), among the candidates that a fold has."""
    weights = torch.zeros_like(pulls)
    for fold, (kept, found) in enumerate(zip(present.numpy(), weights.numpy(), strict=True)):
        for gram, pull, own in zip(grams[fold].numpy(), pulls[fold].numpy(), found, strict=True):
            if kept.any() and np.isfinite(gram).all() and np.isfinite(pull).all():
                own[kept] = bounded_weights(gram[kept][:, kept], pull[kept], MOST_WEIGHT)
    return weights


def bounded_weights(gram: NDArray[np.float64], pull: NDArray[np.float64], most: float) -> NDArray[np.float64]:
    """The w ≥ 0 with a sum of at most `most` that minimises ½ w′·gram·w − pull′w."""
    from scipy.optimize import nnls

    factor = np.linalg.cholesky(gram)
    response = np.linalg.solve(factor, pull)
    weights: NDArray[np.float64] = nnls(factor.T, response)[0]
    if weights.sum() > most:
        heavy = HEAVY * np.abs(factor).max()
        weights = nnls(np.vstack([factor.T, np.full(len(pull), heavy)]), np.append(response, heavy * most))[0]
    return weights
