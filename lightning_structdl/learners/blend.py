"""From fitted candidates to one function for each fold: their weighted sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_structdl.learners.base import Function, Learned, Standings, Weights
from lightning_structdl.learners.contest import Contest, Entry
from lightning_structdl.networks.features import Features
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.stacking import stacking_weights

LEAST_WEIGHT = 0.03
"""An entry with less is not worth evaluating on every row."""
DECIMALS = 3
"""Weights are rounded to these. Their last digits depend on the folds beside them, which later stages magnify."""


@dataclass(frozen=True)
class Blend:
    """A sum of functions, each times its row of `factors` (functions, outputs)."""

    functions: Sequence[Function]
    factors: Tensor

    def evaluate(self, x: Features, rows: Tensor, v: Tensor | None = None) -> Tensor:
        return self._sum([each.evaluate(x, rows, v) for each in self.functions], rows)

    def control_curve(self, v: Tensor) -> Tensor:
        return self._sum([each.control_curve(v) for each in self.functions], v)

    def _sum(self, parts: Sequence[Tensor], like: Tensor) -> Tensor:
        factors = self.factors.to(like.device)
        return sum(map(torch.mul, parts, factors), factors.new_zeros(len(like), factors.shape[1]))


@dataclass(frozen=True)
class BlendWeights(Weights):
    """The candidates that have any weight, once for each replica, with their names."""

    names: list[str]
    members: list[Weights]
    factors: Tensor

    def restored(self, features: Features, device: torch.device, module: nn.Module | None) -> Blend:
        own = dict(module.items()) if isinstance(module, nn.ModuleDict) else {}
        pairs = zip(self.names, self.members, strict=True)
        return Blend([each.restored(features, device, own.get(name)) for name, each in pairs], self.factors)


def blended(contest: Contest) -> list[Learned]:
    """Weigh the entries on each fold's own validation rows. A lone entry has all the weight."""
    data, replicas, folds = contest.data, contest.replicas, len(contest.trainset.folds)
    entries = list(contest.entries.values())
    outputs = torch.stack([entry.outputs for entry in entries], dim=1)
    # A fold's replicas side by side: (folds, entries, replicas × rows, outputs).
    pooled = outputs.unflatten(0, (folds, replicas)).transpose(1, 2).flatten(2, 3)
    shares, derivatives = data.shares.view(folds, -1) / replicas, contest.derivatives(data.watched.view(folds, -1))

    def mean_losses(u: Tensor) -> Tensor:
        return ((derivatives(u)[0] * shares[:, None]).sum(2) - contest.constant_loss[:, None]).cpu().double()

    losses = (torch.stack([entry.loss for entry in entries], dim=1) - contest.constant_loss[:, None]).cpu().double()
    losses = losses.masked_fill(~losses.isfinite(), torch.nan)
    prior = losses.new_tensor([each.prior for each in entries]) * losses.isfinite()
    pooled = pooled.masked_fill(prior.to(pooled)[..., None, None] == 0, 0.0)
    weights = (prior > 0).double()[..., None].expand(-1, -1, contest.outputs)
    if len(entries) > 1:
        tied = torch.tensor([not seen for seen in contest.objective.structure.sees], device="cpu")
        best, probed = losses.nan_to_num(torch.inf).argmin(1), contest.probed(range(contest.outputs))
        prior = prior * _plausible(derivatives(pooled)[0], shares, best).to(prior)
        prior = (prior / prior.sum(1, keepdim=True)).nan_to_num(0.0)
        weights = stacking_weights(derivatives, pooled, shares, prior, best, tied, probed)
        weights = _thinned(weights * (prior > 0)[..., None]).round(decimals=DECIMALS)
    together = (pooled * weights.to(pooled)[:, :, None]).sum(1, keepdim=True)
    stack_losses, together = mean_losses(together)[:, 0].tolist(), together.view(contest.size, -1, contest.outputs)
    found = []
    for fold, own in enumerate(weights):
        mine = range(fold * replicas, (fold + 1) * replicas)
        rows = torch.cat([data.validation[replica] for replica in mine])
        values = torch.cat([together[replica, : len(data.validation[replica])] for replica in mine])
        standings = Standings(list(contest.entries), losses[fold], own, stack_losses[fold])
        found.append(replace(_learned(contest.entries, own, mine), standings=standings, out_of_bag=(rows, values)))
    return found


def _plausible(losses: Tensor, shares: Tensor, best: Tensor) -> Tensor:
    """How likely each entry's gap to the best is, were they as good: (folds, entries, rows) → (folds, entries)."""
    gaps = (losses - losses[torch.arange(len(best), device=best.device), best, None]).nan_to_num(0.0, 0.0, 0.0)
    means = (gaps * shares[:, None]).sum(2, keepdim=True)
    statistics = means[..., 0].square() / ((gaps - means) * shares[:, None]).square().sum(2).clamp_min(TINY)
    return (-statistics / 2).exp().clamp_min(TINY)


def _thinned(weights: Tensor) -> Tensor:
    """Without the entries that have almost no weight, which the others share: (folds, entries, outputs)."""
    kept = weights * (weights.amax(2, keepdim=True) >= LEAST_WEIGHT)
    return kept * weights.sum(1, keepdim=True) / kept.sum(1, keepdim=True).clamp_min(LEAST_WEIGHT)


def _learned(entries: Mapping[str, Entry], weights: Tensor, replicas: range) -> Learned:
    """One fold's blend. Its learning curve is that of the network with the most weight."""
    members = [
        (name, learned, own / len(replicas))
        for (name, entry), own in zip(entries.items(), weights, strict=True)
        for replica in replicas
        if (learned := entry.learned[replica]) is not None
    ]
    trained = [(float(own.sum()), learned.history) for _, learned, own in members if learned.history is not None]
    history = max(trained, key=lambda pair: pair[0])[1] if trained else None
    members = [member for member in members if member[2].any()]
    factors = torch.stack([own for *_, own in members]) if members else weights[:0]
    stored = BlendWeights([name for name, *_ in members], [learned.weights for _, learned, _ in members], factors)
    return Learned(Blend([learned.function for _, learned, _ in members], factors), stored, history)
