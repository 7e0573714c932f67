"""A pass of a structural model: first stage → constant fit → θ̂ → Λ̂ → scores."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import FitError, require
from lightning_structdl.core.progress import tracked
from lightning_structdl.data.folds import Fold, Part, enough_share
from lightning_structdl.estimation.assignment import Assignment
from lightning_structdl.estimation.endogeneity.adversary import Attack
from lightning_structdl.estimation.endogeneity.first_stage import FirstStage, Residuals, Selection
from lightning_structdl.estimation.fold import FoldFit, in_chunks, with_controls
from lightning_structdl.estimation.lambdas import default_estimator
from lightning_structdl.estimation.lambdas.assigned import RandomizedLambda
from lightning_structdl.estimation.lambdas.base import FittedFolds
from lightning_structdl.estimation.loss import ThetaLoss
from lightning_structdl.estimation.plan import Pass, Plan
from lightning_structdl.estimation.records import DerivativeRecord, LambdaRecord, StructuralRecord
from lightning_structdl.estimation.structural.curvature import measure_curvature
from lightning_structdl.estimation.structural.leftover import measure_relevance
from lightning_structdl.estimation.structural.method import Method
from lightning_structdl.estimation.structural.predictor import FittedParameters
from lightning_structdl.estimation.structural.shared_error import residual_variances
from lightning_structdl.estimation.variance import ScaledRepresenter, ThinOverlap, Variance
from lightning_structdl.learners.base import Learned, TrainingSet
from lightning_structdl.learners.blend import BlendWeights
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.numerics.scores import Representer, demands, eigen, influence_scores, overlap, quadratic
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space

MAX_STORED_LAMBDA = 8
"""With more parameters than this, each row's Λ̂(x) would outweigh the rest of a saved run."""
DERIVATIVE_ROWS, DERIVATIVE_CELLS, FEWEST_DERIVATIVE_ROWS = 200_000, 25_000_000, 2_000
"""Derivatives are kept for so many rows of a splitting, which fix a sensitivity bound's scale to about 1%. A large
model keeps fewer, so as not to pass so many numbers, and none if that would leave fewer than the last."""


def check_bounds(space: Space, theta: Tensor) -> None:
    """Refuse a classical estimate (p,) that is outside its limits."""
    for position, lower, upper in space.bounds:
        value, name = float(theta[position]), space.names[position]
        require(
            (lower is None or value > lower) and (upper is None or value < upper),
            f"the estimate of {name!r}, {value:.4g}, is outside its limits ({lower}, {upper}), "
            "and an interval at a limit would not be valid. Remove the limit.",
        )


class StructuralPass(Pass):
    """The stages of a structural model for some folds."""

    def __init__(
        self, plan: Plan[Specification], method: Method, space: Space, folds: list[Fold], device: torch.device
    ) -> None:
        self.plan, self.method, self.space, self.folds, self.device = plan, method, space, folds, device
        self.model, self.sample = plan.model, plan.sample.for_inference(device)
        self.first_stage: FirstStage | None = None

    def fit(self) -> Stages[None]:
        sample, method, folds = self.sample, self.method, self.folds
        trains, tests = zip(*(fold.split(sample) for fold in folds), strict=True)
        fraction = self.plan.training_share
        rows = TrainingSet(
            method.learner, method.training, sample.x, folds, trains, sample.weights, fraction, self.device
        )
        if method.control is not None:
            kind = Residuals if sample.selected is None else Selection
            self.first_stage = kind(method.control, sample, rows, classical=self.space.classical)
            yield from self.first_stage.fit()
            rows = self.first_stage.second_stage
        for_theta, for_lambda = zip(*map(self.plan.data.splitting.parts, rows.parts), strict=True)
        fraction = rows.fraction / (1 if for_theta[0] is for_lambda[0] else 2)
        rows = replace(rows, weights=sample.loss_weights, fraction=fraction)
        controls = rows.controls or [sample.t[:, :0]] * len(folds)
        each_fold = zip(folds, for_theta, tests, controls, strict=True)
        # A classical estimate is the constant fit itself, and a first stage's term needs Λ's work on all rows.
        self.share = 1.0 if self.space.classical or self.first_stage else enough_share(sample, fraction * len(sample))
        stage = tracked(list(each_fold), "fitting constants")
        self.fits = [FoldFit(self.model, self.space, sample, *each, self.share) for each in stage]
        self.assignment = self.assigned(replace(rows, parts=for_lambda))
        if self.space.classical:
            return check_bounds(self.space, self.fits[0].optimum.theta)
        found = self._restored() if self.plan.pretrained else (yield from self._learn(replace(rows, parts=for_theta)))
        for fit, learned in zip(self.fits, found, strict=True):
            fit.adopt(learned)

    def assigned(self, trainset: TrainingSet) -> Assignment:
        """The model of what was assigned."""
        return Assignment(self.model, self.sample.t, trainset)

    def centres(self) -> Stages[list[Tensor] | None]:
        """For each fold, what the slopes' regressors are centred on while θ trains, if they are."""
        centred = self.assignment.arms is not None and self.model.has_index and not self.space.restricted
        return (yield from self.assignment.centres()) if centred else None

    def _learn(self, trainset: TrainingSet) -> Stages[list[Learned]]:
        loss = ThetaLoss(self.fits, trainset, (yield from self.centres()))
        adversary = self.method.adversary
        attack = None if adversary is None else Attack(adversary, self.plan.data, trainset, loss)
        uncentred = None if loss.centres is None else loss.uncentred
        objective = Objective("theta", self.space.structure, loss, True, self.plan.step_limit, attack, None, uncentred)
        return (yield from trainset.fit(objective))

    def _restored(self) -> list[Learned]:
        stored = [self.plan.pretrained[fold.name].weights for fold in self.folds]
        return [Learned(each.restored(self.sample.x, self.device, self.model.module), each) for each in stored]

    def estimate_lambda(self) -> Stages[None]:
        if (arms := self.assignment.arms) is not None and self.first_stage is None and not self.space.classical:
            for fit, chances in zip(self.fits, (yield from self.assignment.probabilities()), strict=True):
                fit.propensities = arms[0], chances
        for fit in self.fits:
            fit.prepare_targets(self.plan.scored)
        trainset = self.assignment.trainset
        if self.share < 1:
            parts = [fold.thinned(part, self.share) for fold, part in zip(self.folds, trainset.parts, strict=True)]
            trainset = replace(trainset, parts=parts, fraction=trainset.fraction * self.share)
        fitted = FittedFolds(self.fits, trainset, self.assignment, self.plan.target_columns)
        self.representers = yield from default_estimator(fitted, self.method.lambda_estimator).representers(fitted)
        if self.first_stage is not None:
            yield from self.first_stage.estimate_terms(self.fits, [each.values for each in self.representers])
            self.representers = [each.on(fit.test) for each, fit in zip(self.representers, self.fits, strict=True)]

    def score(self, position: int) -> StructuralRecord:
        fit, representer, stage = self.fits[position], self.representers[position], self.first_stage
        rows, batch = fit.test, fit.batch(fit.test)
        seen = self.sample.loss_weights[rows] > 0
        theta = with_controls(whole := fit.theta_at(rows), batch.v)
        values = in_chunks(fit.values, "scoring", rows, batch.t, theta)
        loss_gradient = in_chunks(lambda some, at: fit.loss_gradient(fit.batch(some), at), "scoring", rows, whole)
        loss_gradient = loss_gradient * seen[:, None]
        if self.space.classical:
            # Its mean is zero at the optimum, except at a kink, where rounding picks the subgradient.
            loss_gradient = loss_gradient - self.sample.weights @ loss_gradient / len(rows)
        scores = influence_scores(values, representer.values, loss_gradient)
        constant = with_controls(fit.optimum.theta[None], batch.v)
        losses = [self.model.losses(batch.y, batch.t, each, fit.tuning).sum(-1) for each in (theta, constant)]
        hessians = fit.hessians(rows) * seen[:, None, None]
        stacked = representer.hessian is None and stage is None and "representer" in self.assignment.trainset.standings
        variance: Variance = (ScaledRepresenter if stacked else ThinOverlap)(
            representer.information, quadratic(representer.values, hessians)
        )
        control = mean_control = None
        if stage is not None:
            scores = scores + stage.terms[position][rows] if stage.terms else scores
            theta, mean_control = stage.separate(position, fit)
            control = stage.record(position, fit, theta)
            variance = stage.variance(position, fit, representer, hessians) or variance
        self._check_finite(rows, scores)
        weights, history = (fit.learned.weights, fit.learned.history) if fit.learned else (None, None)
        learns, blended = not self.space.classical and stage is None, isinstance(weights, BlendWeights)
        known = isinstance(self.method.lambda_estimator, RandomizedLambda)
        return StructuralRecord(
            rows=rows,
            parameters=theta,
            values=values,
            scores=scores,
            variance=variance,
            fitted=FittedParameters(fit.coordinates, weights, mean_control),
            history=history,
            losses=torch.stack(losses, 1),
            regularised=representer.regularised,
            lambdas=self._lambda_record(fit, representer),
            control=control,
            standings={purpose: each[position] for purpose, each in self.assignment.trainset.standings.items()},
            propensities=fit.propensities[1][rows] if learns and fit.propensities is not None else None,
            derivatives=self._derivatives(fit, representer.values, loss_gradient, hessians),
            curvature=measure_curvature(fit, representer.values, hessians, loss_gradient) if learns else None,
            residual_variances=residual_variances(fit) if blended else None,
            relevance=measure_relevance(fit) if learns and blended and not known else None,
        )

    def _derivatives(
        self, fit: FoldFit, representer: Tensor, loss_gradient: Tensor, hessians: Tensor
    ) -> DerivativeRecord | None:
        """Those of all the held-out rows, or in a large table of a random part."""
        _, size, columns = representer.shape
        most = min(DERIVATIVE_ROWS, DERIVATIVE_CELLS // (size * (2 * columns + size + 1)))
        if len(self.sample) <= most:
            return DerivativeRecord(representer, fit.target_gradients(fit.test), loss_gradient, hessians)
        if most < FEWEST_DERIVATIVE_ROWS:
            return None
        places = torch.arange(len(fit.test), device=fit.test.device)
        some = fit.fold.thinned(Part(places, places), most / len(self.sample)).rows
        rows = fit.test[some]
        return DerivativeRecord(
            representer[some], fit.target_gradients(rows), loss_gradient[some], hessians[some], rows
        )

    def _check_finite(self, rows: Tensor, scores: Tensor) -> None:
        if not (finite := scores.isfinite().all(1)).all():
            first = self.sample.frame.index[rows[~finite].cpu().numpy()].tolist()[0]
            raise FitError(
                f"a target or its correction is NaN or infinite in {int((~finite).sum()):,} rows, first in row "
                f"{first!r}. Check that the target is defined there; if it divides by a parameter, bound that away "
                "from zero."
            )

    def _lambda_record(self, fit: FoldFit, representer: Representer) -> LambdaRecord | None:
        if (hessian := representer.hessian) is None or self.space.classical:
            return None
        index = 1 + len(self.model.slopes) if self.model.has_index else None  # A scale parameter has no bearing.
        back = torch.linalg.inv(fit.coordinates.basis) * fit.coordinates.dispersion[0, self.space.equation].sqrt()
        matrices = back.T @ hessian @ back if len(self.space.names) <= MAX_STORED_LAMBDA else None
        extremes, left = eigen(hessian)[0][:, [0, -1]], overlap(hessian[:, :index, :index])
        needs = () if representer.gradient is None else demands(hessian, representer.gradient)
        return LambdaRecord(extremes, left, matrices, *needs)
