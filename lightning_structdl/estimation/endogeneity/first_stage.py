"""The first stage of a pass: each fold's controls V, and the term that their estimation adds to the score."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.data.covariates import Encoder
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.endogeneity.control import ControlFunction
from lightning_structdl.estimation.fold import Batch, FoldFit, with_controls
from lightning_structdl.estimation.records import ControlRecord
from lightning_structdl.estimation.variance import SolvedScores
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.learners.regression import by_estimator, classify, fit_regressions, least_squares, regress
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.mlp import MLP
from lightning_structdl.networks.towers import CHUNK
from lightning_structdl.numerics.derivatives import differentiate, gradient, slope
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.numerics.newton import minimise
from lightning_structdl.numerics.scores import Representer, influence_scores, quadratic

INNER_FOLDS = 3
"""Folds within a fold's training rows, for a scikit-learn first stage. Each costs another fit."""
FLAT = 1e-3
"""A first stage whose predictions have less than this share of the response's variance has learned nothing."""
RANK_TOLERANCE = 1e-5
"""The features are float32, so a singular value below this share of the largest is rounding."""
PROBIT_MARGIN, LEARNED_MARGIN = 1e-12, 1e-3
"""How near 0 or 1 a chance of selection may come: a probit's is as good as untouched, a learner's can be exactly 0."""


class FirstStage(ABC):
    """Predicts a response from the instruments, the covariates and the exogenous treatments.

    Attributes:
        response: (all rows, controls).
        fitted: For each fold, the prediction g (all rows, controls).
        added: For each fold, the part of g that the instruments add, if its learner can tell.
        second_stage: The trainset for everything after it, with the controls as further inputs.
    """

    def __init__(self, options: ControlFunction, sample: Sample, trainset: TrainingSet, *, classical: bool) -> None:
        self.options, self.sample, self.classical = options, sample, classical
        layout, self.response = sample.layout, self.read_response()
        exogenous = [name for name in layout.treatments if name not in options.names(sample)]
        own = Encoder.fit(sample.frame[layout.instruments + exogenous]).encode(sample.frame, [])
        first = second = trainset
        if options.sub_splitting and not classical:
            halves = zip(*(part.split(0.5) for part in trainset.parts), strict=True)
            first, second = (replace(trainset, parts=parts, fraction=trainset.fraction / 2) for parts in halves)
        self.trainset = replace(first, features=sample.x.beside(own), other_inputs=True)
        self.included = [position for name in exogenous for position in layout.positions(name)]
        self.second_stage = second
        self.terms: list[Tensor] = []
        self.added: list[Tensor] = []

    def fit(self) -> Stages[None]:
        """Learn g, and give the second stage its controls."""
        second = self.second_stage
        learned = [torch.zeros_like(self.response)] if self.classical else (yield from self.learn())
        # A network that found nothing leaves a control that is collinear with the treatment, or constant.
        self.linear = [
            bool((g[part.rows].var(0) < FLAT * self.response[part.rows].var(0)).any())
            for g, part in zip(learned, self.trainset.parts, strict=True)
        ]
        self.fitted = [self.classical_fit(fold) if self.linear[fold] else g for fold, g in enumerate(learned)]
        raw = [self.control(each) for each in self.fitted]
        self.centres = [second.mean(each, fold) for fold, each in enumerate(raw)]
        variances = [second.mean((each - self.centres[fold]).square(), fold) for fold, each in enumerate(raw)]
        self.scales = [each.sqrt().clamp_min(TINY_SCALE) for each in variances]
        self.second_stage = replace(second, controls=[self.standardised(fold, each) for fold, each in enumerate(raw)])

    @abstractmethod
    def read_response(self) -> Tensor: ...

    @abstractmethod
    def classical_fit(self, fold: int) -> Tensor:
        """A fold's parametric prediction, for all rows."""

    @abstractmethod
    def learn(self) -> Stages[list[Tensor]]: ...

    @abstractmethod
    def control(self, fitted: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """V from g, differentiably: (rows, controls)."""

    @abstractmethod
    def classical_projection(self, derivatives: Tensor) -> Tensor:
        """What stands for E[derivatives | Z, X] when g is parametric, so that the errors are the two-step sandwich."""

    def standardised(self, fold: int, control: Tensor) -> Tensor:
        return (control - self.centres[fold]) / self.scales[fold]

    def design(self, *, instruments: bool = True) -> Tensor:
        """The regressors of a linear first stage, standardised: (all rows, columns)."""
        t = self.sample.t
        excluded = self.sample.layout.instrument_values(t) if instruments else t[:, :0]
        t = torch.cat([t[:, self.included], excluded], dim=1)
        t = (t - t.mean(0)) / t.std(0) if t.shape[1] else t
        return torch.cat([t, self.sample.x.only(self.sample.x.names, plain=True).dense().double()], dim=1)

    def regressed(self, trainset: TrainingSet, purpose: str, values: Tensor) -> Stages[list[Tensor]]:
        """E[values | the learner's inputs] by the user's regressor.

        A forest's residuals on its own training rows are far too small, so those rows are cross-fitted again.
        """
        regressor = self.options.first_stage
        if regressor is None or isinstance(regressor, MLP):
            found = yield from fit_regressions(trainset, purpose, [values] * len(trainset.folds), regressor)
            self.added = [each.part_of(trainset.features, self.sample.layout.instruments) for each in found]
            return [each.fitted for each in found]
        fitted = yield from regress(trainset, purpose, [values] * len(trainset.folds), regressor)
        if trainset.folds[0].assignment is None:
            return fitted
        for fold, part in enumerate(trainset.parts):
            inner = part.places.unique(return_inverse=True)[1] % INNER_FOLDS
            for number in range(INNER_FOLDS):
                held, rest = part.rows[inner == number], part.rows[inner != number]
                fitted[fold][held] = by_estimator(trainset, fold, purpose, values, regressor, rest)[held]
        return fitted

    def estimate_terms(self, fits: Sequence[FoldFit], representers: Sequence[Tensor]) -> Stages[None]:
        """E[∂ψ/∂g | Z, X]·(response − g) for each fold's rows, equation (10): (all rows, k)."""
        self.baselines = yield from self._without_instruments()
        if self.options.printed_score:
            return
        pairs = enumerate(zip(fits, representers, strict=True))
        derivatives = [self.score_derivatives(fold, *pair).flatten(1) for fold, pair in pairs]
        if self.classical:
            expected = [self.classical_projection(derivatives[0])]
        else:
            # The derivative is close to linear in g, so g itself is the regression's best input.
            g = [(each - self.trainset.mean(each, fold)) / self.scales[fold] for fold, each in enumerate(self.fitted)]
            given_g = replace(self.trainset, parts=self.second_stage.parts, controls=g)
            expected = yield from regress(given_g.without_extension, "first stage term", derivatives)
        for each, fitted in zip(expected, self.fitted, strict=True):
            by_control = each.unflatten(1, (fitted.shape[1], -1))
            self.terms.append(torch.einsum("nck,nc->nk", by_control, self.response - fitted))

    @torch.enable_grad()
    def score_derivatives(self, fold: int, fit: FoldFit, representer: Tensor) -> Tensor:
        """∂ψ/∂g through V, with r held fixed since its own term has mean zero: (all rows, controls, k)."""
        chunks = []
        for rows in torch.arange(len(self.sample), device=fit.test.device).split(CHUNK):
            fitted = self.fitted[fold][rows].requires_grad_()
            v = self.standardised(fold, self.control(fitted, rows))
            batch, curve = Batch(self.sample.y[rows], self.sample.t[rows], v), fit.control_curve(v)
            theta = fit.theta[rows] + (curve - curve.detach()) + torch.zeros_like(fit.theta[rows]).requires_grad_()
            loss_gradient = fit.loss_gradient(batch, theta) * (self.sample.loss_weights[rows, None] > 0)
            values = fit.values(rows, batch.t, with_controls(theta, v))
            scores = influence_scores(values, representer[rows], loss_gradient)
            chunks.append(torch.stack([differentiate(each, fitted) for each in scores.unbind(1)], dim=-1))
        return torch.cat(chunks)

    def separate(self, fold: int, fit: FoldFit) -> tuple[Tensor, Tensor]:
        """θ̂(x) on the held-out rows with m(V) at its mean (rows, p), and that mean (p,)."""
        size, curve = len(fit.model.parameter_names), fit.control_curve(fit.v).detach()
        level = self.second_stage.mean(curve, fold)
        return (fit.theta - curve + level)[fit.test, :size], level[:size]

    def record(self, fold: int, fit: FoldFit, theta: Tensor) -> ControlRecord:
        """What the diagnostics need of a fold's held-out rows, given their `theta` from `separate`."""
        rows, batch = fit.test, fit.batch(fit.test)
        m = with_controls(fit.theta[rows], batch.v)[:, 0] - theta[:, 0]
        pull = -gradient(lambda each: fit.model.losses(batch.y, batch.t, each, fit.tuning).sum(-1), theta)[:, 0]
        baseline, instruments = self.baselines[fold][rows].tensor_split([self.response.shape[1]], dim=1)
        return ControlRecord(
            m=m,
            linear=self.linear[fold] and not self.classical,
            residuals=(self.response - self.fitted[fold])[rows],
            moved=self.fitted[fold][rows] - baseline,
            controls=batch.v,
            pull=pull * (self.sample.loss_weights[rows] > 0),
            held_fixed=torch.cat([torch.ones_like(m)[:, None], fit.model.regressors(batch.t), baseline], dim=1),
            instruments=instruments,
        )

    def variance(self, fold: int, fit: FoldFit, representer: Representer, hessians: Tensor) -> SolvedScores | None:
        """The variance formula, where a row's correction does not fall along r at just the rate r′ℓ_θθ r."""
        return None

    def _without_instruments(self) -> Stages[list[Tensor]]:
        """Each fold's g and then the instruments, as everything else predicts them: (all rows, columns).

        Only the part of g that the instruments add is regressed. Errors in relearning the covariates' part, which is
        often far larger, would pass for strength of the instruments.
        """
        trainset, z = self.trainset, self.sample.layout.instrument_values(self.sample.t)
        added = [self.added[fold] if self.added and not self.linear[fold] else g for fold, g in enumerate(self.fitted)]
        values = [torch.cat([each, z], dim=1) for each in added]
        names = [name for name in trainset.features.names if name not in self.sample.layout.instruments]
        if names and not self.classical:
            means = yield from regress(trainset.reading(names).without_extension, "without instruments", values)
        else:
            design, pairs = self.design(instruments=False), zip(values, trainset.parts, strict=True)
            means = [least_squares(design, each, self.sample.weights, part.rows) for each, part in pairs]
        return [mean + pad(g - own, (0, z.shape[1])) for mean, g, own in zip(means, self.fitted, added, strict=True)]


class Residuals(FirstStage):
    """V = T − g(Z, X), for endogenous treatments."""

    @property
    def positions(self) -> list[int]:
        return [self.sample.layout.positions(name)[0] for name in self.options.names(self.sample)]

    def read_response(self) -> Tensor:
        return self.sample.t[:, self.positions]

    def classical_fit(self, fold: int) -> Tensor:
        return least_squares(self.design(), self.response, self.sample.weights, self.trainset.parts[fold].rows)

    def learn(self) -> Stages[list[Tensor]]:
        return (yield from self.regressed(self.trainset, "first stage", self.response))

    def control(self, fitted: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return self.response[rows] - fitted

    def classical_projection(self, derivatives: Tensor) -> Tensor:
        return least_squares(self.design(), derivatives, self.sample.weights, self.trainset.parts[0].rows)

    def variance(self, fold: int, fit: FoldFit, representer: Representer, hessians: Tensor) -> SolvedScores | None:
        """Scores that are solved along r: a steeper slope goes with a flatter m, which moves this stage's term."""
        if self.classical or self.options.printed_score:
            return None
        basis, t, r = fit.coordinates.basis, self.sample.t[fit.test], representer.values
        along_intercept = torch.einsum("npk,npq,q->nk", r, hessians, torch.linalg.inv(basis)[:, 0])
        in_theta = (basis @ r).mT
        slopes = [slope(lambda each: fit.model.index(each[:, None], in_theta), t, column) for column in self.positions]
        moved = torch.einsum("nkc,nc->nk", torch.stack(slopes, dim=-1), (self.response - self.fitted[fold])[fit.test])
        return SolvedScores(representer.information, quadratic(r, hessians) + along_intercept * moved)


class Selection(FirstStage):
    """V = P(selected | Z, X, T). It enters as its inverse Mills ratio, so that a linear m is Heckman's."""

    def read_response(self) -> Tensor:
        assert self.sample.selected is not None
        return self.sample.selected[:, None]

    def classical_fit(self, fold: int) -> Tensor:
        rows, design = self.trainset.parts[fold].rows, torch.cat([torch.ones_like(self.response), self.design()], dim=1)
        _, singular, directions = torch.linalg.svd(design[rows], full_matrices=False)
        design = design @ directions[singular > RANK_TOLERANCE * singular[0]].T  # Indicators sum to a constant.
        signed = (design * (2 * self.response - 1))[rows]

        def probit(theta: Tensor) -> Tensor:
            return -torch.special.log_ndtr((signed * theta).sum(-1))

        start, order = torch.zeros_like(design[0]), list(range(design.shape[1]))
        optimum = minimise(probit, probit, start, self.sample.weights[rows], order, ["selection"] * len(order))
        return _interior(torch.special.ndtr(design @ optimum.theta)[:, None], PROBIT_MARGIN)

    def learn(self) -> Stages[list[Tensor]]:
        if self.options.first_stage is None:
            chances = yield from classify(self.trainset, "first stage", self.response[:, 0].long())
            fitted = [each[:, 1:] for each in chances]
        else:
            fitted = yield from self.regressed(self.trainset, "first stage", self.response)
        return [_interior(each, LEARNED_MARGIN) for each in fitted]

    def control(self, fitted: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return _density(fitted) / fitted

    def classical_projection(self, derivatives: Tensor) -> Tensor:
        chance, density = self.fitted[0], _density(self.fitted[0])
        ratio = density / (chance * (1 - chance))
        weights = self.sample.weights * (density * ratio)[:, 0]
        return ratio * least_squares(self.design(), derivatives / ratio, weights, self.trainset.parts[0].rows)


def _density(probability: Tensor) -> Tensor:
    """The normal density at the quantile of a probability."""
    return torch.exp(-torch.special.ndtri(probability).square() / 2) / (2 * torch.pi) ** 0.5


def _interior(probability: Tensor, margin: float) -> Tensor:
    """A probability kept `margin` away from 0 and 1, so that its inverse Mills ratio is finite."""
    return probability.clamp(margin, 1 - margin)
