"""Conditional means and probabilities given a learner's inputs: by a network, by least squares or by scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot, softplus

from lightning_structdl.core.exceptions import require
from lightning_structdl.learners.base import Function, TrainingSet
from lightning_structdl.learners.network import NetworkLearner
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.mlp import MLP
from lightning_structdl.networks.rows import pick
from lightning_structdl.numerics.floors import floors_of, with_floors
from lightning_structdl.numerics.guards import TINY_SCALE

MIN_CHANCE = 1e-9
"""Where a class starts if a fold's rows lack it, so that its logarithm is finite."""
Regressor = Any
"""An `MLP`, or anything with scikit-learn's `fit` and `predict`."""


@dataclass(frozen=True)
class Regression:
    """One fold's E[values | inputs]: `fitted` (all rows, k), and the function whose outputs `spread` scales to it."""

    fitted: Tensor
    function: Function
    spread: Tensor

    def part_of(self, features: Features, names: Sequence[str]) -> Tensor:
        """What these inputs add to the prediction, against their being at their means: (all rows, k)."""
        without = features.at_means(names)
        rows = torch.arange(len(without), device=self.fitted.device)
        return self.spread * (self.function.evaluate(features, rows) - self.function.evaluate(without, rows))


def check_regressor(regressor: Regressor) -> Regressor:
    require(
        isinstance(regressor, MLP) or (hasattr(regressor, "fit") and hasattr(regressor, "predict")),
        f"a regressor must be an MLP or a scikit-learn regressor, not {regressor!r}.",
    )
    return regressor


def regress(
    trainset: TrainingSet, purpose: str, values: Sequence[Tensor], regressor: Regressor = None
) -> Stages[list[Tensor]]:
    """For each fold, E[values | inputs] on all rows. `values` (all rows, k) are read only on the fold's part."""
    if regressor is not None and not isinstance(regressor, MLP):
        return [
            by_estimator(trainset, fold, purpose, each, regressor, trainset.parts[fold].rows)
            for fold, each in enumerate(values)
        ]
    return [each.fitted for each in (yield from fit_regressions(trainset, purpose, values, regressor))]


def fit_regressions(
    trainset: TrainingSet, purpose: str, values: Sequence[Tensor], network: MLP | None = None
) -> Stages[list[Regression]]:
    """The same by the trainset's learner, or by one network, with the functions themselves."""
    if network is not None:
        trainset = replace(trainset, learner=NetworkLearner(network), other_inputs=False)
    means = [trainset.mean(each, fold) for fold, each in enumerate(values)]
    spreads = [trainset.mean((each - means[fold]).square(), fold).sqrt() for fold, each in enumerate(values)]
    standard = [(each - means[fold]) / spreads[fold].clamp_min(TINY_SCALE) for fold, each in enumerate(values)]
    scaled = trainset.stacked(standard)

    def loss(u: Tensor, index: Tensor) -> Tensor:
        return (u - pick(scaled, index)).square().sum(-1) / 2

    learned = yield from trainset.fit(Objective(purpose, trainset.unrestricted(scaled.shape[-1]), loss, rescale=True))
    return [
        Regression(means[fold] + spreads[fold] * trainset.outputs(each, fold), each.function, spreads[fold])
        for fold, each in enumerate(learned)
    ]


def classify(trainset: TrainingSet, purpose: str, classes: Tensor) -> Stages[list[Tensor]]:
    """For each fold, P(class | inputs) on all rows: (all rows,) numbers from 0 → (all rows, classes)."""
    indicators = one_hot(classes).double()
    starts = [trainset.mean(indicators, fold).clamp_min(MIN_CHANCE).log() for fold in range(len(trainset.folds))]
    start, labels = trainset.stacked(starts)[..., None], trainset.on_device(classes)
    # With two classes one output is enough. The factors give the loss about unit curvature.
    count = indicators.shape[1]
    factors = start.new_tensor([[-1.0], [1.0]] if count == 2 else [[2**0.5]])

    doubled, odds = 2 * labels.float(), start[:, 1] - start[:, 0]

    def loss(u: Tensor, index: Tensor) -> Tensor:
        if count == 2:  # The same in a third of the operations.
            return softplus((1 - doubled.take(index)) * torch.add(odds, u.squeeze(2), alpha=2))
        return cross_entropy(start + factors * u.mT, labels[index], reduction="none")

    def gradient(u: Tensor, index: Tensor) -> Tensor:
        return torch.add(odds[..., None], u, alpha=2).sigmoid_().mul_(2).sub_(doubled.take(index)[:, None])

    structure = trainset.unrestricted(1 if count == 2 else count)
    learned = yield from trainset.fit(Objective(purpose, structure, loss, gradient=gradient if count == 2 else None))
    outputs = (trainset.outputs(each, fold) for fold, each in enumerate(learned))
    chances = [(first + factors.T.to(u) * u).softmax(-1) for first, u in zip(starts, outputs, strict=True)]
    if isinstance(trainset.learner, NetworkLearner):  # Its penalty already holds it back.
        return chances
    pairs = zip(chances, (part.rows for part in trainset.parts), strict=True)
    return [with_floors(each, floors_of(each[rows], indicators[rows], trainset.weights[rows])) for each, rows in pairs]


def plain_inputs(trainset: TrainingSet, fold: int) -> Tensor:
    """A fold's inputs without their expansions: (all rows, inputs), float64."""
    plain = trainset.features.only(trainset.features.names, plain=True).dense().double()
    return plain if trainset.controls is None else torch.cat([plain, trainset.controls[fold]], dim=1)


def least_squares(design: Tensor, values: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted projection of `values` on a constant and `design`, fitted on `rows` and given for all."""
    design = torch.cat([torch.ones_like(values[:, :1]), design], dim=1)
    weighted = (design * weights[:, None])[rows]
    return design @ (torch.linalg.pinv(weighted.T @ design[rows], hermitian=True) @ (weighted.T @ values[rows]))


def by_estimator(
    trainset: TrainingSet, fold: int, purpose: str, values: Tensor, regressor: Regressor, rows: Tensor
) -> Tensor:
    """A fresh copy of a scikit-learn regressor for each column of `values`, fitted on `rows` and predicting all."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    inputs, train = plain_inputs(trainset, fold).cpu().numpy(), rows.cpu().numpy()
    weights = trainset.weights.cpu().numpy()[train]
    uneven = weights.min() < weights.max()
    require(
        not uneven or has_fit_parameter(regressor, "sample_weight"),
        f"{type(regressor).__name__} takes no sample_weight, but the rows are weighted. Choose one that does.",
    )
    predictions = []
    for column in values.cpu().numpy().T:
        estimator = clone(regressor)
        unseeded = [
            key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, trainset.folds[fold].seed_for(purpose) % 2**31))
        mean, spread = column[train].mean(), column[train].std() or 1.0
        estimator.fit(inputs[train], (column[train] - mean) / spread, **({"sample_weight": weights} if uneven else {}))
        predictions.append(mean + spread * estimator.predict(inputs))
    return torch.as_tensor(np.column_stack(predictions), dtype=values.dtype, device=values.device)
