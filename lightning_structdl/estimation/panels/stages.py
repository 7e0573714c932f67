"""A pass on a panel: θ̂ → the regressors' means given x → the representer. All are learned within units."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_structdl.data.folds import Fold, Part, enough_share
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.fold import scattered
from lightning_structdl.estimation.lambdas.representer import LearnedRepresenter
from lightning_structdl.estimation.panels.constant import ConstantFit, panel_of, within_loss
from lightning_structdl.estimation.panels.levels import at_own_level
from lightning_structdl.estimation.panels.losses import (
    Batches,
    CurvedBatches,
    by_unit,
    has_trend,
    mean_objective,
    theta_objective,
    with_period,
)
from lightning_structdl.estimation.panels.representer import Problem, learn_representers
from lightning_structdl.estimation.plan import Pass
from lightning_structdl.estimation.records import StructuralRecord
from lightning_structdl.estimation.structural.plan import StructuralPlan
from lightning_structdl.estimation.structural.predictor import FittedParameters
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.learners.base import Learned, TrainingSet
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.towers import CHUNK
from lightning_structdl.numerics.derivatives import jacobian
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.numerics.units import Units


@dataclass(frozen=True)
class PanelRecord(StructuralRecord):
    """What a fold predicts for its rows. The scores are filled in once all folds are known.

    Attributes:
        index: (rows,), with the period effects.
        residuals: (rows, p), the regressors net of unit effects, period effects and their mean given x.
        centred: (rows, p), the regressors less that mean alone.
        gradients: (rows, p, k), H's derivative in the slopes.
        representer: (rows, k), as it moves the index, less a multiple of the residuals.
        training_variance: The mean squared gradient of the loss on the fold's training rows.
    """

    _: KW_ONLY
    index: Tensor
    residuals: Tensor
    centred: Tensor
    gradients: Tensor
    representer: Tensor
    training_variance: float


class WithinPass(Pass):
    """Folds that learn within units."""

    def __init__(self, plan: StructuralPlan, folds: list[Fold], device: torch.device) -> None:
        self.plan, self.folds, self.device = plan, folds, device
        self.model, self.sample, method = plan.model, plan.sample.for_inference(device), plan.method
        sample, share = self.sample, plan.training_share
        trains, self.tests = zip(*(fold.split(sample) for fold in folds), strict=True)
        rows = TrainingSet(method.learner, method.training, sample.x, folds, trains, sample.weights, share, device)
        self.trainset = by_unit(rows, sample)
        self.learned: list[Learned] = []

    def learn(self, trainset: TrainingSet, objective: Objective) -> Stages[None]:
        """Find θ̂, unless an earlier run has."""
        if stored := [self.plan.pretrained[fold.name].weights for fold in self.folds if self.plan.pretrained]:
            self.learned = [Learned(w.restored(self.sample.x, self.device, self.model.module), w) for w in stored]
        else:
            self.learned = yield from trainset.fit(replace(objective, step_limit=self.plan.step_limit))

    @cached_property
    def covariates_trend(self) -> bool:
        x = self.sample.x
        return has_trend((x.at([k]).dense()[:, 0] for k in x.positions(x.names, plain=True)), self.sample)

    def units_of(self, rows: Tensor) -> Units:
        return Units(panel_of(self.sample).units[rows].unique(return_inverse=True)[1], self.sample.weights[rows])


class PanelPass(WithinPass):
    """`own_level` says, for each target, whether it reads a row's outcome in place of its mean."""

    def __init__(
        self, plan: StructuralPlan, start: ConstantFit, own_level: list[bool], folds: list[Fold], device: torch.device
    ) -> None:
        super().__init__(plan, folds, device)
        self.space, self.start, self.own_level = plan.space, start.to(self.sample.y.device), own_level
        rows = self.trainset
        for_theta, for_lambda = zip(*map(plan.data.splitting.parts, rows.parts), strict=True)
        fraction = rows.fraction / (1 if for_theta[0] is for_lambda[0] else 2)
        self.for_theta, self.trainset = (replace(rows, parts=p, fraction=fraction) for p in (for_theta, for_lambda))
        self.sampled: Sequence[Part] = for_theta
        self.evaluated: Sequence[Tensor | None] = [None] * len(folds)
        share = enough_share(self.sample, fraction * len(self.sample))
        if share < 1 and self.sample.second_clusters is None:  # Blocks of two-way clusters cut through units.
            self._thin(share)
        regressors = self.model.regressors(self.sample.t)
        self.means, self.centred = [torch.zeros_like(regressors)] * len(folds), [regressors] * len(folds)
        self.representers: list[tuple[Tensor, Tensor]] = []
        self.loss = within_loss(self.model, self.sample)

    def _thin(self, share: float) -> None:
        """In a large panel all but θ is learned from a share of the units, and nothing is evaluated on the others."""
        units = panel_of(self.sample).units
        self.sampled, parts = (
            [fold.thinned(part, share, units) for fold, part in zip(self.folds, each.parts, strict=True)]
            for each in (self.for_theta, self.trainset)
        )
        self.trainset = replace(self.trainset, parts=parts, fraction=self.trainset.fraction * share)
        nobody = torch.zeros_like(self.sample.weights, dtype=torch.bool)
        self.evaluated = [
            nobody.index_fill(0, torch.cat([test, first.rows, second.rows]), True).nonzero()[:, 0]
            for test, first, second in zip(self.tests, self.sampled, parts, strict=True)
        ]

    def _outputs(self, trainset: TrainingSet, learned: Learned, fold: int) -> Tensor:
        """(all rows, outputs), with zeros where they are not evaluated."""
        found = trainset.outputs(learned, fold, rows := self.evaluated[fold])
        return found if rows is None else scattered(found, rows, len(self.sample))

    def _gradients(self, fold: int) -> Tensor:
        """H's derivative in the slopes (all rows, p, k), likewise."""
        if (rows := self.evaluated[fold]) is None:
            return self._values(fold, torch.arange(len(self.sample), device=self.sample.y.device))[1]
        return scattered(self._values(fold, rows)[1], rows, len(self.sample))

    def fit(self) -> Stages[None]:
        sample, start, space = self.sample, self.start, self.space
        self.theta = [start.coordinates.origin.expand(len(sample), -1)] * len(self.folds)
        if not space.classical:
            if self.covariates_trend or has_trend(self.model.regressors(sample.t).T, sample):
                self.for_theta = with_period(self.for_theta, sample)
            yield from self.learn(self.for_theta, theta_objective(self.model, space, sample, self.for_theta, start))
            for fold, learned in enumerate(self.learned):
                # Stored weights do not keep a learner's out-of-bag outputs, and must give the same answer.
                outputs = self._outputs(self.for_theta, replace(learned, out_of_bag=None), fold)
                self.theta[fold] = start.coordinates.theta(outputs, space.bounds)

    def estimate_lambda(self) -> Stages[None]:
        self.targets = []
        for theta, part in zip(self.theta, self.sampled, strict=True):
            t, x, weights = self.sample.t[part.rows], self._columns(part.rows), self.sample.weights[part.rows]
            self.targets.append(
                [each.prepare(self.model, t, theta[part.rows], x, weights) for each in self.plan.scored]
            )
        if self.space.classical:
            return
        batches = Batches(self.sample, self.trainset)
        if self.space.sees[0]:
            yield from self._learn_means(batches)
        if not self.model.linear_mean:
            batches = CurvedBatches(self.model, self.sample, self.trainset, self.start, [*map(self._index, self.theta)])
        # For least squares with constant slopes, the representer is a multiple of the residuals.
        if any(self.space.sees[1:]) or not self.model.linear_mean:
            yield from self._learn_representers(batches)

    def _learn_means(self, batches: Batches) -> Stages[None]:
        sample, start = self.sample, self.start
        trainset = with_period(self.trainset, sample) if self.covariates_trend else self.trainset
        scale, periods = start.regressors.std(0).clamp_min(TINY_SCALE), panel_of(sample).periods
        objective = mean_objective("centres", trainset, batches, start.regressors / scale, self.space.sees[0])
        for fold, learned in enumerate((yield from trainset.fit(objective))):
            self.means[fold] = scale * self._outputs(trainset, learned, fold)
            self.centred[fold] = self.centred[fold] - self.means[fold]
            if trainset.controls is not None:
                grid = scale.new_zeros(int(periods.max()) + 1, 1).index_copy_(0, periods, trainset.controls[fold])
                self.centred[fold] += scale * learned.function.control_curve(grid).detach()[periods]

    def _learn_representers(self, batches: Batches) -> Stages[None]:
        sample, trainset, chosen = self.sample, self.trainset, self.plan.method.lambda_estimator
        problems = (
            Problem(self.start.regressors - self.loss.units.centred(means.T).T, centred, self._gradients(fold))
            for fold, (means, centred) in enumerate(zip(self.means, self.centred, strict=True))
        )
        bound = (chosen if isinstance(chosen, LearnedRepresenter) else LearnedRepresenter()).bound_for(len(sample))
        structure = self.space.structure
        self.representers = yield from learn_representers(trainset, batches, structure, problems, self.tests, bound)

    def score(self, position: int) -> PanelRecord:
        rows, start, sample = self.tests[position], self.start, self.sample
        (values, gradients), units = self._values(position, rows), self.units_of(rows)
        everywhere = self._index(self.theta[position])
        index = everywhere[rows]
        losses = self.model.within_loss(sample.y[rows, 0], torch.stack([index, start.index[rows]]), units).T
        representer, bounded = self.representers[position] if self.representers else (0 * values, rows < 0)
        residuals, weights, history = start.regressors[rows], None, None
        if self.learned:
            residuals = residuals - units.centred(self.means[position][rows].T).T
            weights, history = self.learned[position].weights, self.learned[position].history
        fitted = FittedParameters(start.coordinates, weights, None)
        return PanelRecord(
            *(
                rows,
                self.theta[position][rows],
                values,
                values,
                Variance(),
                fitted,
                history,
                losses,
                bounded,
                None,
                None,
            ),
            standings={purpose: each[position] for purpose, each in self.trainset.standings.items()},
            index=index,
            residuals=residuals,
            centred=self.centred[position][rows],
            gradients=gradients,
            representer=representer / start.curvature,
            training_variance=self.loss.residual_variance(everywhere, self.sampled[position].rows),
        )

    def _index(self, theta: Tensor) -> Tensor:
        return self.model.index(self.sample.t, theta) + self.start.offset

    def _columns(self, rows: Tensor) -> Columns:
        return Columns(self.sample.frame, rows)

    def _values(self, fold: int, rows: Tensor) -> tuple[Tensor, Tensor]:
        """H (rows, k), and its derivative in the slopes (rows, p, k)."""

        def of(chunk: Tensor) -> tuple[Tensor, Tensor]:
            model, y, t, x = self.model, self.sample.y[chunk, 0], self.sample.t[chunk], self._columns(chunk)

            def values(slopes: Tensor) -> Tensor:
                pairs = zip(self.targets[fold], self.own_level, strict=True)
                thetas = {own: at_own_level(model, y if own else None, t, slopes) for own in set(self.own_level)}
                return torch.cat([target.columns(model, t, thetas[own], x) for target, own in pairs], dim=1)

            return jacobian(values, self.theta[fold][chunk, 1:])

        values, gradients = zip(*map(of, rows.split(CHUNK)), strict=True)
        return torch.cat(values), torch.cat(gradients)
