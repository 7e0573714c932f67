"""What every Λ estimator is given, and what those that estimate the matrix share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_structdl.core.components import Component
from lightning_structdl.core.exceptions import require, unknown
from lightning_structdl.estimation.assignment import Assignment
from lightning_structdl.estimation.fold import PROBED_ROWS, FoldFit, scattered
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.learners.regression import regress
from lightning_structdl.networks.descent import Stages
from lightning_structdl.numerics.scores import Representer, invert
from lightning_structdl.specification.space import Space

TYPICAL_TREATMENTS = 4
"""H_θ is averaged over this many. A few are enough, since what they miss is regressed on x."""
ROUNDING = 1e-9
"""A relative change in H_θ that is taken for none."""
MAX_TRIM = 0.5
"""Even in a tiny sample, the default floor stays well below the typical row's eigenvalue."""


@dataclass(frozen=True)
class FittedFolds:
    """The folds of a pass once θ̂ is fitted. A fold's Λ rows are the training rows that `trainset` gives it."""

    fits: Sequence[FoldFit]
    trainset: TrainingSet
    assignment: Assignment
    target_columns: Sequence[str]

    def scored_rows(self, fold: int) -> Tensor:
        """The rows that r is wanted for: the held-out ones, or all if a first stage's term must be learned from it."""
        fit = self.fits[fold]
        return torch.arange(len(fit.sample), device=fit.test.device) if fit.space.controls else fit.test

    def hessians(self, fold: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """ℓ_θθ on a fold's Λ rows, and zero on the others: (all rows, p, p)."""
        fit, rows = self.fits[fold], self.trainset.parts[fold].rows
        rows = rows[self.trainset.weights[rows] > 0]
        return scattered(fit.hessians(rows).to(dtype), rows, len(fit.sample))

    def target_gradients(self, fold: int) -> Tensor:
        """H_θ on a fold's Λ rows, and zero on the others: (all rows, p, k)."""
        fit, rows = self.fits[fold], self.trainset.parts[fold].rows
        return scattered(fit.target_gradients(rows), rows, len(fit.sample))

    @property
    def targets_read_other_columns(self) -> bool:
        return not set(self.target_columns) <= set(self.trainset.features.names)

    def targets_read_treatment(self) -> bool:
        """Whether H_θ changes with the row's own treatment."""
        fit = self.fits[0]
        t = fit.sample.t
        rows = torch.arange(0, len(t), len(t) // PROBED_ROWS + 1, device=fit.test.device)
        own = fit.target_gradients(rows)
        others = (fit.target_gradients(rows, each.expand(len(rows), -1)) for each in (t.amin(0), t.amax(0)))
        return any(not ((other - own).abs() <= ROUNDING * own.abs().amax((0, 1))).all() for other in others)


class LambdaEstimator(Component, ABC):
    """Estimates the representer r(x) = Λ(x)⁻¹·E[H_θ | x], which the scores need."""

    def check(self, space: Space) -> None:
        """Refuse, before training, a model that this estimator cannot serve."""

    @abstractmethod
    def representers(self, fitted: FittedFolds) -> Stages[list[Representer]]:
        """For each fold, r on `fitted.scored_rows`."""


class MatrixLambda(LambdaEstimator):
    """Estimates the matrix Λ(x), and inverts it with a floor under its eigenvalues.

    Args:
        covariates: The only covariates that Λ depends on. By default, all.
        ridge: Added to the eigenvalues of Λ(x), in units where the mean Hessian is the identity.
        trim: No eigenvalue falls below this times the typical row's smallest. By default 4/√n, or for arms 8/√n.
    """

    trimming: ClassVar[float] = 4.0
    """The default `trim` times √n. It vanishes as the sample grows, and so does the bias that it brings."""

    def __init__(self, covariates: list[str] | None = None, ridge: float = 0.0, trim: float | None = None) -> None:
        require(ridge >= 0, f"ridge must not be negative, but is {ridge}.")
        require(trim is None or 0 <= trim <= 1, f"trim must lie in [0, 1], not {trim}.")
        require(covariates != [], "a Λ that depends on no covariate is ConstantLambda.")
        self.covariates, self.ridge, self.trim = covariates, ridge, trim

    def check(self, space: Space) -> None:
        require(
            space.classical or not space.restricted,
            f"{type(self).__name__} inverts an unrestricted Λ(x), so its score is not orthogonal when a parameter is "
            "restricted or there is a control function. Use LearnedRepresenter, the default there.",
        )
        for name in set(self.covariates or ()) - set(space.covariates):
            raise unknown(f"for {type(self).__name__}, the covariate", name, space.covariates)

    @abstractmethod
    def matrices(self, fitted: FittedFolds) -> Stages[list[Tensor]]:
        """For each fold, Λ̂(x) on its held-out rows: (rows, p, p)."""

    def representers(self, fitted: FittedFolds) -> Stages[list[Representer]]:
        trim = min(self.trimming / len(fitted.trainset.weights) ** 0.5, MAX_TRIM) if self.trim is None else self.trim
        pairs = zip((yield from self.matrices(fitted)), (yield from self.gradients(fitted)), strict=True)
        return [invert(matrix, gradient, self.ridge, trim) for matrix, gradient in pairs]

    def gradients(self, fitted: FittedFolds) -> Stages[list[Tensor]]:
        """For each fold, E[H_θ | x] on its held-out rows: (rows, p, k)."""
        if not (fitted.targets_read_other_columns or fitted.targets_read_treatment()):
            return [fit.target_gradients(fit.test) for fit in fitted.fits]
        # H_θ averaged over a few typical treatments carries what θ̂(x) tells, and leaves less to regress.
        known = [_averaged(fitted, fold) for fold in range(len(fitted.fits))]
        rests = [(fitted.target_gradients(fold) - each).flatten(1) for fold, each in enumerate(known)]
        means = yield from regress(fitted.trainset.without_extension, "target gradients", rests)
        return [
            (each + rest.view_as(each))[fit.test] for each, rest, fit in zip(known, means, fitted.fits, strict=True)
        ]


def _averaged(fitted: FittedFolds, fold: int) -> Tensor:
    """H_θ averaged over typical treatments, on a fold's Λ rows and held-out rows: (all rows, p, k).

    It is zero on other rows, and everywhere if the targets read other columns.
    """
    fit = fitted.fits[fold]
    if fitted.targets_read_other_columns:
        return scattered(torch.zeros_like(fit.target_gradients(fit.test)), fit.test, len(fit.sample))
    rows = torch.cat([fitted.trainset.parts[fold].rows, fit.test]).unique()
    typical = typical_treatments(fitted, fold, TYPICAL_TREATMENTS)
    mean = torch.stack([fit.target_gradients(rows, t.expand(len(rows), -1)) for t in typical]).mean(0)
    return scattered(mean, rows, len(fit.sample))


def typical_treatments(fitted: FittedFolds, fold: int, count: int) -> Tensor:
    """Rows of t from a fold's Λ rows, at evenly spaced weighted quantiles of the first treatment: (count, columns)."""
    rows = fitted.trainset.parts[fold].rows
    t, weights = fitted.fits[fold].sample.t[rows], fitted.trainset.weights[rows]
    order = t[:, 0].argsort(stable=True)
    levels = (torch.arange(count, dtype=t.dtype, device=t.device) + 0.5) / count
    return t[order[torch.searchsorted(weights[order].cumsum(0) / weights.sum(), levels)]]
