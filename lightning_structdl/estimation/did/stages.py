"""A pass of a difference in differences: the controls' trend → each cohort's chance → the held-out predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from lightning_structdl.core.exceptions import require
from lightning_structdl.data.folds import Fold, Part
from lightning_structdl.estimation.did.adoption import Adoption
from lightning_structdl.estimation.did.method import Method
from lightning_structdl.estimation.did.predictor import FittedTrends, Trend
from lightning_structdl.estimation.did.vintages import Vintage
from lightning_structdl.estimation.plan import Pass, Plan
from lightning_structdl.estimation.records import FoldRecord
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.learners.base import History, Learned, Learner, Standings, TrainingSet, Weights
from lightning_structdl.learners.regression import classify
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.rows import pick
from lightning_structdl.numerics.differences import cosines, period_effects, within
from lightning_structdl.numerics.guards import TINY_SCALE

SMALL_COHORT = 10
"""Fewer units say next to nothing about who joins their cohort, so such cohorts share one propensity."""
LEAST_CLUSTERS = 3
"""A learner needs some of a fold's controls to descend on, and others to watch."""


@dataclass(frozen=True)
class DiDRecord(FoldRecord):
    """A fold's predictions, on the rows that are anchors. Its scores come when all folds of the splitting are known.

    Attributes:
        departures: (rows, periods), what the covariates add to the path of untreated outcomes.
        chances: (rows, cohorts), of belonging to each treated cohort, and last of never being treated.
        standings: How a stack's candidates did in the first vintage.
    """

    departures: Tensor
    chances: Tensor
    standings: dict[str, Standings]


@dataclass(frozen=True)
class Keeper:
    """A learner that keeps each fold's weights by purpose, and does not learn again what it has."""

    learner: Learner
    kept: list[dict[str, Weights]]
    module: nn.Module | None

    def fit(self, trainset: TrainingSet, objective: Objective) -> Stages[list[Learned]]:
        if objective.purpose in self.kept[0]:
            stored = [each[objective.purpose] for each in self.kept]
            return [Learned(each.restored(trainset.features, trainset.device, self.module), each) for each in stored]
        found = yield from self.learner.fit(trainset, objective)
        for kept, learned in zip(self.kept, found, strict=True):
            kept[objective.purpose] = learned.weights
        return found


class DiDPass(Pass):
    """The learners see one row for each unit: its anchor."""

    def __init__(
        self,
        plan: Plan[Method],
        learner: Learner,
        adoption: Adoption,
        vintages: Sequence[Vintage],
        folds: list[Fold],
        device: torch.device,
    ) -> None:
        self.plan, self.adoption, self.vintages, self.folds, self.device = plan, adoption, vintages, folds, device
        self.sample = sample = plan.sample.for_inference(device)
        self.learns = bool(sample.x.names)
        kept = [dict(plan.pretrained[fold.name].weights) if plan.pretrained else {} for fold in folds]
        self.keeper = Keeper(learner, kept, plan.model.module)
        self.grid, self.cohorts = adoption.rows.to(sample.y.device), adoption.cohorts.to(sample.y.device)
        self.trains, self.tests = zip(*(fold.split(sample) for fold in folds), strict=True)
        self.trends: list[list[Trend]] = [[] for _ in folds]
        self.histories: list[History | None] = [None] * len(folds)
        self.standings: dict[str, list[Standings]] = {}
        self.chances = [sample.y.new_ones(len(rows), len(adoption.adopting) + 1) for rows in self.tests]

    def fit(self) -> Stages[None]:
        for vintage in self.vintages:
            yield from self._fit_trend(vintage)

    def estimate_lambda(self) -> Stages[None]:
        for vintage in self.vintages if self.learns else ():
            yield from self._fit_chances(vintage)

    def _anchors(self, vintage: Vintage) -> Tensor:
        return vintage.anchors.to(self.grid.device)

    def _positions(self, anchors: Tensor) -> Tensor:
        """(rows,): each row's place among the anchors, or -1."""
        positions = anchors.new_full((len(self.sample),), -1)
        return positions.index_copy_(0, anchors, torch.arange(len(anchors), device=anchors.device))

    def _trainset(self, anchors: Tensor, stage: int) -> TrainingSet:
        """The units with these anchors, for the trend (stage 0) or the chances (stage 1)."""
        sample, plan, positions, parts = self.sample, self.plan, self._positions(anchors), []
        for train in self.trains:
            both = plan.data.splitting.parts(train) if self.learns else (train, train)
            kept = positions[both[stage].rows] >= 0
            parts.append(Part(positions[both[stage].rows[kept]], both[stage].places[kept]))
        fewest = min(len(part.places.unique()) for part in parts)
        require(
            not self.learns or fewest >= LEAST_CLUSTERS,
            f"a fold has the controls of only {fewest} clusters to learn from. Use covariates: [], more folds, or "
            "control='not_yet'.",
        )
        features = sample.x.of_rows(anchors)
        weights, share = sample.weights[anchors], plan.training_share / (1 if both[0] is both[1] else 2)
        rows = features, self.folds, parts, weights / weights.mean(), share
        return TrainingSet(self.keeper, plan.model.schedule, *rows, self.device, standings=self.standings)

    def _fit_trend(self, vintage: Vintage) -> Stages[None]:
        """Least squares of the controls' paths, each about its own mean, which gaps and later adoption do not bias.

        The outputs are the path's cosines. A trend that builds up over the periods is then one strong signal, and not
        many that are each too weak to be learned.
        """
        anchors, window, rows = self._anchors(vintage), vintage.window, self.grid[:, vintage.window]
        periods = torch.arange(window.start, window.stop, device=rows.device)
        seen = (rows >= 0) & self.adoption.is_control(self.cohorts[:, None], periods)
        used = (anchors >= 0) & (seen.sum(1) > 1)
        trainset, seen = self._trainset(anchors[used], 0), seen[used].to(self.sample.y)
        paths = within(self.sample.y[rows[used], 0], seen)
        basis, standard, purpose = cosines(len(periods), paths), [], f"trend{vintage.suffix}"
        steps = [self.plan.model.steps.index(self.adoption.label(each)) for each in periods[1:].tolist()]
        for position, part in enumerate(trainset.parts):
            origin = period_effects(paths[part.rows], seen[part.rows], trainset.weights[part.rows])
            left = within(paths - origin, seen)
            spread = (trainset.mean(left.square().sum(1), position) / trainset.mean(seen.sum(1) - 1, position)).sqrt()
            self.trends[position].append(Trend(purpose, origin, spread * basis, steps))
            standard.append(left / spread.clamp_min(TINY_SCALE))
        if self.learns:
            found = yield from trainset.fit(self._objective(purpose, trainset, standard, seen, basis))
            self.histories = [old or new.history for old, new in zip(self.histories, found, strict=True)]

    def _objective(
        self, purpose: str, trainset: TrainingSet, standard: list[Tensor], seen: Tensor, basis: Tensor
    ) -> Objective:
        paths, seen, basis = trainset.stacked(standard), trainset.stacked([seen])[0], trainset.stacked([basis])[0]

        def errors(u: Tensor, index: Tensor) -> Tensor:
            return within(u @ basis.to(u), embedding(index, seen)) - pick(paths, index)

        def loss(u: Tensor, index: Tensor) -> Tensor:
            return errors(u, index).square().sum(-1) / 2

        def gradient(u: Tensor, index: Tensor) -> Tensor:
            return basis @ errors(u.mT, index).mT

        return Objective(
            purpose, trainset.unrestricted(len(basis)), loss, True, self.plan.step_limit, gradient=gradient
        )

    def _fit_chances(self, vintage: Vintage) -> Stages[None]:
        anchors, adoption = self._anchors(vintage), self.adoption
        anchors, cohorts = anchors[anchors >= 0], self.cohorts[anchors >= 0]
        order = cohorts.new_tensor([*adoption.adopting, adoption.never])
        members = torch.searchsorted(order, cohorts)
        sizes = members.bincount(minlength=len(order))
        pooled = torch.arange(len(order), device=order.device).masked_fill(sizes < SMALL_COHORT, -1)
        classes = torch.zeros_like(pooled)
        classes[sizes > 0] = pooled[sizes > 0].unique(return_inverse=True)[1]
        shares = sizes.to(self.sample.y) / classes[members].bincount()[classes]
        found = [self.sample.y.new_ones(len(anchors), 1)] * len(self.folds)
        if classes.any():
            found = yield from classify(self._trainset(anchors, 1), f"propensity{vintage.suffix}", classes[members])
        positions = self._positions(anchors)
        for chances, rows, each in zip(self.chances, self.tests, found, strict=True):
            own = positions[rows]
            chances[own >= 0] = each[own[own >= 0]][:, classes] * shares

    def score(self, position: int) -> DiDRecord:
        rows, x, module = self.tests[position], self.sample.x, self.plan.model.module
        fitted = FittedTrends(self.trends[position], self.keeper.kept[position])
        departures = self.sample.y.new_zeros(len(rows), self.grid.shape[1])
        for vintage, trend in zip(self.vintages, fitted.trends, strict=True):
            if (own := torch.isin(rows, self._anchors(vintage))).any():
                departures[own, vintage.window] = fitted.departures(trend, x, rows[own], module)
        changes, unscored, history = fitted.changes(x, rows, module), departures[:, :0], self.histories[position]
        standings = {
            name: each[position] for name, each in self.standings.items() if name.endswith(self.vintages[0].suffix)
        }
        own_part = departures, self.chances[position], standings
        return DiDRecord(rows, changes, unscored, unscored, Variance(), fitted, history, *own_part)
