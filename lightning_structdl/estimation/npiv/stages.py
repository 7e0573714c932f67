"""A pass of `NPIV`: h → Σ, Γ and the representer → scores, for some folds and bootstrap draws."""

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.core.records import Record
from lightning_structdl.data.folds import Fold
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.npiv.curve import Curve, CurveRecord, structural_curve
from lightning_structdl.estimation.npiv.estimators import Estimator, Fit, Scores, function_key
from lightning_structdl.estimation.npiv.function import FittedFunctions
from lightning_structdl.estimation.npiv.method import Method
from lightning_structdl.estimation.npiv.targets import Derivative, Height, quantities
from lightning_structdl.estimation.npiv.training import AdversarialDescent, ProjectedDescent
from lightning_structdl.estimation.plan import Pass, Plan
from lightning_structdl.estimation.records import DrawRecord, FoldRecord
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.learners.base import History
from lightning_structdl.networks.descent import Stages
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import cluster_totals
from lightning_structdl.numerics.sieve_choice import Spaces
from lightning_structdl.numerics.sieves import total_order

WHOLE = "whole"


class NPIVPass(Pass):
    """The stages of NPIV for some folds and bootstrap draws, each of which has a `Fit` of its own.

    The curve and the estimators that are not cross-fitted share one fit of the whole sample, the same in every pass.
    """

    def __init__(self, plan: Plan[Method], spaces: dict[bool, Spaces], folds: list[Fold], device: torch.device) -> None:
        self.plan, self.model, self.folds, self.device = plan, plan.model, folds, device
        model, self.sample = plan.model, plan.sample.for_inference(device)
        sample, everyone = self.sample, torch.arange(len(self.sample), device=self.sample.y.device)
        self.problem = model.problem(sample)
        x = Columns(sample.frame, everyone)
        self.wanted = [each for target in plan.targets for each in quantities(target, sample.layout, x)]
        self.derivatives = [each for each in self.wanted if isinstance(each, Derivative)]
        self.points = [each.point for each in self.wanted if isinstance(each, Height)]
        self.spaces = {optimal: each.to(sample.y.device) for optimal, each in spaces.items()}
        self.held_out = {fold.name: fold.split(sample)[1] for fold in folds if fold.draw is None}
        self.fits = {
            fold.name: self._fit(fold) for fold in folds if fold.draw is not None or fold.assignment is not None
        }
        self.seeds = {fold.name: fold.seed_for("h") for fold in folds}
        if self.held_out and (self.points or not all(estimator.cross_fitted for estimator in model.estimators)):
            self.fits[WHOLE] = Fit(self.problem, self.spaces, sample.weights)
            self.seeds[WHOLE] = Fold(0, 0, plan.seed, None).seed_for(WHOLE)
        self.scores: dict[tuple[str, bool], Scores] = {}
        self.curve: Curve | None = None
        self.curves: dict[str, list[tuple[float, float, float]]] = {}

    def _fit(self, fold: Fold) -> Fit:
        sample = self.sample
        if fold.draw is not None:
            multipliers = np.random.default_rng(fold.seed_for("multipliers")).exponential(size=len(sample))
            by_row = torch.as_tensor(multipliers, device=sample.y.device)
            by_row = by_row if sample.clusters is None else by_row[sample.clusters]
            return Fit(self.problem, self.spaces, sample.weights * by_row)
        weights = sample.weights.index_fill(0, self.held_out[fold.name], 0.0)
        return Fit(self.problem, self.model.spaces_for(self.problem, weights), weights)

    def _estimators(self, name: str) -> list[Estimator]:
        """The estimators that use the fit with this name."""
        return [each for each in self.model.estimators if each.cross_fitted == (name in self.held_out)]

    def fit(self) -> Stages[None]:
        """Train h where it is a network. A sieve's h is solved for with the scores."""
        model, plan = self.model, self.plan
        if model.network is None:
            return
        for name, fit in self.fits.items():
            earlier = plan.pretrained.get(plan.folds[0].name if name == WHOLE else name, FittedFunctions({}))
            for optimal in (False, True):
                if stored := earlier.functions.get(function_key(name != WHOLE, optimal)):
                    fit.functions[optimal] = stored.restored(fit.weights.device)
        if names := [name for name, fit in self.fits.items() if not fit.functions]:
            kind = ProjectedDescent if model.critic is None else AdversarialDescent
            steps, stages = (
                model.schedule.steps or kind.default_steps,
                1 + any(each.optimal for each in model.estimators),
            )
            rounds = [min(steps, max((plan.step_limit or stages * steps) // stages, 1))] * stages
            fits, seeds = [self.fits[name] for name in names], [self.seeds[name] for name in names]
            descent = kind(model.architecture(self.problem), fits, seeds, model.schedule, rounds, self.device)
            yield descent
            self.curves = dict(zip(names, descent.curves, strict=True))

    def estimate_lambda(self) -> Stages[None]:
        yield from ()
        inputs, spaces, values = self.problem.inputs, None, list[Tensor]()
        for optimal in (False, True):
            for name, fit in self.fits.items():
                if optimal and not any(each.optimal for each in self._estimators(name)):
                    continue
                if fit.spaces[optimal] is not spaces:  # The draws share these matrices, and one pair is held at a time.
                    values.clear()
                    spaces = fit.spaces[optimal]
                    values += [spaces.h(inputs), spaces.instruments(inputs)]
                self.scores[name, optimal] = fit.scores(self.derivatives, optimal, *values)
        if self.points and WHOLE in self.fits:
            self.curve = structural_curve(self.fits[WHOLE], self.points, self.plan.seed)

    def score(self, position: int) -> Record:
        fold, estimators = self.folds[position], self.model.estimators
        if fold.draw is not None:
            estimates = [self._estimate(fold.name, each) for each in self._estimators(fold.name)]
            return DrawRecord(torch.stack(estimates, dim=1))
        rows, names = self.held_out[fold.name], [fold.name if each.cross_fitted else WHOLE for each in estimators]
        pairs = list(zip(names, estimators, strict=True))
        h = self.fits[names[0]].functions[estimators[0].optimal]
        parameters = h.table(self.problem.inputs[rows], len(self.problem.roles.treatments))
        values = torch.stack([self.scores[name, each.optimal].values[rows] for name, each in pairs], 2)
        scores = torch.stack([self._influence(name, each)[rows] for name, each in pairs], 2)
        curve = self.curve or Curve(self.problem.inputs[:, :0], self.problem.inputs[:, :0], None)
        values, scores = self._as_asked(values, curve.values[rows]), self._as_asked(scores, curve.scores[rows])
        functions = {
            function_key(name != WHOLE, optimal): function.stored()
            for name in dict.fromkeys(names + [WHOLE] * bool(self.points))
            if name != WHOLE or fold.name == self.plan.folds[0].name
            for optimal, function in self.fits[name].functions.items()
        }
        history = History(values.new_tensor(self.curves[names[0]])) if names[0] in self.curves else None
        record = rows, parameters, values, scores, Variance(), FittedFunctions(functions), history
        return FoldRecord(*record) if curve.band is None else CurveRecord(*record, curve.band)

    def _as_asked(self, derivatives: Tensor, heights: Tensor) -> Tensor:
        """(rows, derivatives, estimators) and (rows, points), as columns in the order of the targets."""
        slopes, points = iter(derivatives.unbind(1)), iter(heights.split(1, dim=1))
        return torch.cat([next(points if isinstance(each, Height) else slopes) for each in self.wanted], dim=1)

    def _estimate(self, name: str, estimator: Estimator) -> Tensor:
        scores = self.scores[name, estimator.optimal]
        return self.fits[name].weights @ (scores.influence if estimator.corrected else scores.orthogonal)

    def _influence(self, name: str, estimator: Estimator) -> Tensor:
        """Scores (rows, derivatives) whose mean is the estimate, and whose spread gives its error."""
        scores, fit, sample = self.scores[name, estimator.optimal], self.fits[name], self.sample
        influence, absorbed = scores.influence, fit.functions[estimator.optimal].absorbed
        if estimator.cross_fitted:
            held_out = sample.weights[self.held_out[name]]
            estimate = held_out @ influence[self.held_out[name]] / held_out.sum()
            deviations = influence - estimate
        else:
            # A sieve leaves its own rows' residuals too small. A linear h keeps the textbook errors (HC0).
            terms, rows = fit.spaces[estimator.optimal].h.terms, len(influence)
            curved = self.model.network is not None or any(total_order(term) > 1 for term in terms)
            # So does the level network, which takes as much again of the instruments' variation.
            widening = (rows / (rows - curved * len(terms))) ** 0.5 / (1 - (absorbed or 0))
            estimate, deviations = self._estimate(name, estimator), widening * (influence - fit.weights @ influence)
        if absorbed is None:
            return estimate + deviations
        # The representer is blind to the network's bends beyond the sieve, so all that they add counts as error.
        parts = sample.weights[:, None] * deviations / len(sample)
        variance = cluster_totals(parts, sample.clustering).square().sum(0)
        return estimate + deviations * (1 + scores.imbalance.square() / variance.clamp_min(TINY)).sqrt()
