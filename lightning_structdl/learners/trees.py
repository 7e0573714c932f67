"""Boosted trees for any loss: each round fits a tree to the loss's gradient, for all folds and outputs at once."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lightning_structdl.learners.base import Learned, PlainWeights, Reader
from lightning_structdl.learners.contest import Contest
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import LEAST_NOISE
from lightning_structdl.networks.rows import padded
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.stacking import PROBE
from lightning_structdl.numerics.trees import RIDGE, Cuts, grow, leaf_sums, leaves_of

DEPTH, RATE = 4, 0.3
"""A tree's depth, and the share of its Newton step that a leaf takes."""
LOOK, TRIAL, ROUNDS = 4, 4, 120
"""Every so many rounds a fold decides whether to go on. After so many it must add to the series. And the most."""
LEAST_GAIN, PATIENCE = 0.001, 2
"""A fall in loss below this, in units of the noise, is none. Boosting ends after so many looks in a row with none."""
MAX_ROWS, MAX_OUTPUTS = 20_000, 6
"""The rows that trees are grown on, and the outputs that choose one tree's cuts in turn. They bound a round's time."""
LONGEST_STEP = 3.0
"""A leaf's Newton step is cut to this, in units of the noise, since the curvature is only that at the start."""
NAME, PRIOR = "trees", 1.0


@dataclass(frozen=True)
class TreeWeights(PlainWeights):
    """A sum of trees: features and thresholds (trees, nodes), and values (trees, leaves, outputs)."""

    features: Tensor
    thresholds: Tensor
    values: Tensor

    @property
    def device(self) -> torch.device:
        return self.values.device

    def of_covariates(self, read: Reader) -> Tensor:
        used, places = self.features.unique(return_inverse=True)
        leaves = leaves_of(read(used).contiguous()[None], places, self.thresholds)
        leaves += torch.arange(len(leaves), device=self.device)[:, None] * self.values.shape[1]
        return embedding_bag(leaves.T.contiguous(), self.values.flatten(0, 1), mode="sum")


class Boosting:
    """The trees of one contest as they grow. They do not read the controls, in which a fit must be differentiable.

    A leaf takes a share of its Newton step. For θ the gradient is centred
    on the treatment's residual, as the networks' is, or trees would leak confounding into the slopes.
    """

    def __init__(self, contest: Contest) -> None:
        data, features = contest.data, contest.trainset.features
        distinct = data.thinned(MAX_ROWS)
        rows = padded([distinct])[0]
        groups = contest.objective.structure.groups
        self.positions = rows.new_tensor(features.positions(features.names, plain=True))
        plain = data.x.at(self.positions.tolist())
        self.contest, self.rows = contest, len(rows)
        self.columns, self.watched = plain[rows].T.contiguous(), plain[data.watched].mT
        self.groups = [
            (Cuts(self.columns, plain.positions(seen)) if seen else None, own) for seen, own in groups.items()
        ]
        self.index = torch.cat([rows.expand(contest.size, -1), data.watched], dim=1)
        nobody = rows.new_zeros(len(data.x), dtype=torch.bool)
        trains = torch.stack([nobody.index_fill(0, train, True)[rows] for train in data.train])
        trains[:, len(distinct) :] = False
        self.weights = (trains * data.weights[rows] / data.mean_weight).float()[:, None]
        self.outputs = self.columns.new_zeros(contest.size, contest.outputs, self.index.shape[1])
        self.curvature, self.coupling = self._curvatures()
        self.best, self.noise, self.rounds = contest.constant_loss, torch.ones_like(contest.constant_loss), 0
        self.stalled = self.lengths = torch.zeros_like(self.best, dtype=torch.long)
        self.trees: list[tuple[Tensor, Tensor, Tensor]] = []

    def _curvatures(self) -> tuple[Tensor, Tensor]:
        """At the start: each row's curvature (folds, 1, rows), and how the first output moves each one's gradient.

        A row with an extreme treatment has a curvature far above 1, and would overshoot.
        """
        index, outputs = self.index[:, : self.rows], torch.arange(self.contest.outputs, device=self.index.device)
        probes = PROBE * torch.stack([0 * outputs, outputs == 0, (-1) ** outputs, outputs**0]).to(self.outputs)
        gradients = self.contest.derivatives(index)(probes[:, None].expand(len(index), -1, self.rows, -1))[1]
        changes = ((gradients[:, 1:] - gradients[:, :1]) / PROBE).nan_to_num(0.0, 0.0, 0.0)
        curvature = changes[:, 1:].square().mean(3).sqrt().mean(1, keepdim=True).clamp_min(1)
        return self.weights * curvature, self.weights * changes[:, 0].mT

    def run(self, active: Tensor, rounds: int) -> list[Learned | None]:
        """Grow the trees of the active folds, up to so many rounds in all. Returns each replica's best so far."""
        contest = self.contest
        while self.rounds < rounds and (active := active & (self.stalled < PATIENCE)).any():
            for _ in range(LOOK):
                gradient = contest.objective.gradient_at(self.outputs, self.index)
                # Rows that a fold does not learn from have no weight, and their gradient may be anything.
                residuals = (gradient[..., : self.rows] * self.weights).neg_().nan_to_num_(0.0, 0.0, 0.0)
                for cuts, outputs in self.groups:
                    self._add_tree(cuts, outputs, residuals[:, outputs], self.rounds)
                self.rounds += 1
            self._look(active, gradient[..., self.rows :])
        parts = [torch.stack(each, dim=1) for each in zip(*self.trees, strict=True)]
        found: list[Learned | None] = []
        for fold, length in enumerate(self.lengths.repeat_interleave(contest.replicas).tolist()):
            weights = TreeWeights(contest.outputs, *(each[fold, :length] for each in parts))
            found.append(Learned(weights, weights) if length else None)
        return found

    def _look(self, active: Tensor, gradient: Tensor) -> None:
        """Note which folds gained, given the gradient (folds, outputs, rows) on the watched rows."""
        contest, data, goal = self.contest, self.contest.data, self.contest.objective
        loss = contest.pooled(data.mean(goal.loss(self.outputs[..., self.rows :].mT.contiguous(), data.watched)))
        left = contest.pooled(data.mean(gradient.square().sum(1)) / contest.first_noise)
        self.noise = torch.where(active & goal.rescale, left.clamp(LEAST_NOISE, 1), self.noise)
        gain = (self.best - loss).where(active, 0.0)
        self.best, self.lengths = (
            torch.where(gain > 0, loss, self.best),
            self.lengths.masked_fill(gain > 0, len(self.trees)),
        )
        self.stalled = torch.where(gain > LEAST_GAIN * self.noise, 0, self.stalled + active)

    @torch.inference_mode()
    def _add_tree(self, cuts: Cuts | None, outputs: list[int], residuals: Tensor, number: int) -> None:
        """Outputs that see nothing get a tree that sends every row to its first leaf, and a full step."""
        folds, statistics = len(residuals), torch.cat([residuals, self.curvature], dim=1)
        features, leaves = self.index.new_zeros(folds, 2**DEPTH - 1), torch.zeros_like(self.index[:, : self.rows])
        thresholds = torch.full_like(features, torch.inf, dtype=residuals.dtype)
        if cuts:
            turn = [(number * MAX_OUTPUTS + at) % len(outputs) for at in range(MAX_OUTPUTS)]
            choosing = statistics if len(outputs) <= MAX_OUTPUTS else statistics[:, [*turn, -1]]
            features, thresholds, leaves = grow(cuts, self.columns, choosing, DEPTH)
        steps = self._steps(statistics, leaves, outputs)
        leaves = torch.cat([leaves, leaves_of(self.watched, features, thresholds)], dim=1)
        values = steps.new_zeros(folds, self.contest.outputs, 2**DEPTH)
        values[:, outputs] = steps
        self.outputs += values.gather(2, leaves[:, None].expand_as(self.outputs))
        self.trees.append((self.positions[features], thresholds, values.mT))

    def _steps(self, statistics: Tensor, leaves: Tensor, outputs: list[int]) -> Tensor:
        """(folds, outputs, leaves): a full Newton step in each output's level, and a share of one in each leaf."""
        sums = leaf_sums(statistics, leaves, 2**DEPTH)
        pulls, sizes, ratios = sums[:, :-1], sums[:, -1:] + RIDGE, None
        if outputs[0] == 0 and len(outputs) > 1:
            # Within a leaf the intercept is profiled out, or the slopes would take up what it has yet to learn.
            coupling = leaf_sums(self.coupling[:, outputs], leaves, sums.shape[2])
            ratios = coupling[:, 1:] / (coupling[:, :1].clamp_min(0) + RIDGE)
            pulls[:, 1:] -= ratios * pulls[:, :1]
        level = pulls.sum(2, keepdim=True) / sums[:, -1:].sum(2, keepdim=True).clamp_min(RIDGE)
        own = (pulls - level * sums[:, -1:]) / sizes
        # Cuts chosen for one output are mostly noise to another, which moves the less.
        explained = (own.square() * sizes).sum(2, keepdim=True)
        shares = (explained / explained.amax(1, keepdim=True).clamp_min(TINY_FLOAT32)).sqrt()
        steps = level.clamp(-LONGEST_STEP, LONGEST_STEP) + RATE * shares * own.clamp(-LONGEST_STEP, LONGEST_STEP)
        if ratios is not None:
            steps[:, 0] -= (ratios * steps[:, 1:]).sum(1)
        return steps


class Trees:
    def enter(self, contest: Contest) -> Stages[None]:
        yield from ()
        if not (tried := contest.unsettled | contest.stepped).any():
            return contest.add(NAME, [None] * contest.size, PRIOR)
        boosting = Boosting(contest)
        contest.add(NAME, boosting.run(tried, TRIAL), PRIOR)
        if (adds := contest.adds(NAME) & tried).any():
            contest.add(NAME, boosting.run(adds, ROUNDS), PRIOR)
