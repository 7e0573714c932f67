"""Losses within units, as a learner sees them.

Such a loss is valid on any subset of a unit's rows. So a learner only has to keep those rows side by side, and the loss
finds them in each batch.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from lightning_structdl.data.folds import Part
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.panels.constant import ConstantFit, panel_of
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.networks.minibatch import Objective, RowLoss
from lightning_structdl.networks.rows import pick
from lightning_structdl.networks.towers import Structure
from lightning_structdl.numerics.coordinates import Coordinates
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.units import Units
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space

STEP = 0.02
"""A second difference over so many standard deviations of the noise is the curvature, to about four digits."""
LEAST_TREND, CHANCE_TREND = 0.01, 4
"""A column trends if periods explain this share of its changes, beyond so many times what they do by chance."""


def by_unit(trainset: TrainingSet, sample: Sample) -> TrainingSet:
    """The training set with each unit's rows side by side."""
    units, parts = panel_of(sample).units, []
    for part in trainset.parts:
        order = units[part.rows].argsort(stable=True)
        parts.append(Part(part.rows[order], part.places[order]))
    return replace(trainset, parts=parts, units=trainset.on_device(units))


def has_trend(columns: Iterable[Tensor], sample: Sample) -> bool:
    """Whether the periods explain a notable share of how any of the columns (rows,) changes within units."""
    panel = panel_of(sample)
    units, counts = Units(panel.units, sample.weights), torch.bincount(panel.periods)
    least = LEAST_TREND + CHANCE_TREND * (len(counts) - 1) / (len(sample) - units.count)

    def trends(column: Tensor) -> bool:
        centred = units.centred(column.to(sample.weights))
        totals = centred.new_zeros(len(counts)).scatter_add_(0, panel.periods, centred)
        return bool((totals.square() / counts).sum() > least * centred @ centred + TINY_FLOAT32)

    return len(counts) > 1 and any(map(trends, columns))


def with_period(trainset: TrainingSet, sample: Sample) -> TrainingSet:
    """The training set with the period as the input of a tower of its own.

    The period effects of a constant fit hold the trends of all that it omits. The tower takes those back as they are
    learned, and need not be exact: period effects are fitted again at the end.
    """
    period = panel_of(sample).periods.to(sample.weights)[:, None]
    return replace(trainset, controls=[(period - period.mean()) / period.std()] * len(trainset.parts))


def structure_of(trainset: TrainingSet, sees: Sequence[Sequence[str]], intercepts: int) -> Structure:
    """Outputs that see these covariates. The first so many also follow the period, if that is an input."""
    follows = trainset.controls is not None
    return Structure(list(sees), int(follows), list(range(intercepts * follows)))


class Batches:
    """The units in a batch of rows, and squared error within them."""

    def __init__(self, sample: Sample, trainset: TrainingSet) -> None:
        self.numbers, self.weights = map(trainset.on_device, (panel_of(sample).units, sample.weights))

    def units(self, rows: Tensor) -> Units:
        return Units.of_runs(self.numbers, rows, self.weights)

    def centred(self, values: Tensor, rows: Tensor) -> Tensor:
        """The deviations from the unit's mean: (folds, k, rows) → the same."""
        flat = self.units(rows).centred(values.transpose(0, 1).flatten(1))
        return flat.unflatten(1, rows.shape).transpose(0, 1).to(values)

    def quadratic(self, values: Tensor, rows: Tensor) -> Tensor:
        """Half the squared deviations from the unit's mean, over all columns: (folds, rows, k) → (folds, rows)."""
        return self.units(rows).centred(values.flatten(0, 1).T).square().sum(0).view(rows.shape) / 2


class CurvedBatches(Batches):
    """The same in the metric of the model's loss at each fold's index (all rows,), where a typical row has weight 1."""

    def __init__(
        self, model: Specification, sample: Sample, trainset: TrainingSet, start: ConstantFit, index: Sequence[Tensor]
    ) -> None:
        super().__init__(sample, trainset)
        self.model, self.y, self.index = model, *map(trainset.on_device, (sample.y[:, 0], torch.stack(list(index))))
        self.step = STEP * float(start.coordinates.basis[0, 0])
        self.divisor = 2 * self.step**2 * float(start.curvature)

    def quadratic(self, values: Tensor, rows: Tensor) -> Tensor:
        moves, count = self.step * values.flatten(0, 1).T.to(self.index), values.shape[-1]
        index = pick(self.index, rows).flatten() + torch.cat([moves, -moves, torch.zeros_like(moves[:1])])
        losses = self.model.within_loss(self.y.take(rows).flatten(), index, self.units(rows))
        return (losses[:-1].sum(0) - 2 * count * losses[-1]).view(rows.shape) / self.divisor


def theta_loss(
    model: Specification, space: Space, sample: Sample, trainset: TrainingSet, start: ConstantFit
) -> RowLoss:
    """The model's loss within units, of the unit-free outputs."""
    batches, bounds = Batches(sample, trainset), space.bounds
    y, t, offset = map(trainset.on_device, (sample.y[:, 0], sample.t, start.offset))
    coordinates = Coordinates(*map(trainset.on_device, vars(start.coordinates).values()))

    def loss(u: Tensor, rows: Tensor) -> Tensor:
        index = model.index(embedding(rows, t), coordinates.theta(u, bounds)) + offset.take(rows)
        losses = model.within_loss(y.take(rows).flatten(), index.flatten(), batches.units(rows))
        return losses.view(rows.shape) / coordinates.dispersion

    return loss


def theta_objective(
    model: Specification, space: Space, sample: Sample, trainset: TrainingSet, start: ConstantFit
) -> Objective:
    """For least squares it has the gradient too, from what each output adds to each row's index."""
    loss = theta_loss(model, space, sample, trainset, start)
    objective = Objective("theta", structure_of(trainset, space.sees, 1), loss, rescale=True)
    if not model.linear_mean or space.bounds:
        return objective
    batches, scale = Batches(sample, trainset), start.coordinates.dispersion[0].sqrt()
    residuals = Units(panel_of(sample).units, sample.weights).centred(sample.y[:, 0] - start.index) / scale
    rates = pad(model.regressors(sample.t), (1, 0), value=1.0) @ start.coordinates.basis / scale
    residuals, rates = trainset.on_device(residuals.float()), trainset.on_device(rates.float())

    def gradient(u: Tensor, rows: Tensor) -> Tensor:
        own = embedding(rows, rates).mT
        return own * batches.centred(((u * own).sum(1) - residuals.take(rows))[:, None], rows)

    return replace(objective, gradient=gradient)


def mean_objective(
    purpose: str, trainset: TrainingSet, batches: Batches, standard: Tensor, seen: list[str]
) -> Objective:
    """A regression within units, on some covariates, of columns (all rows, k) that are of about unit size."""
    standard, count = trainset.on_device(standard.float()), standard.shape[1]

    def loss(u: Tensor, rows: Tensor) -> Tensor:
        return batches.quadratic(u - embedding(rows, standard), rows)

    def gradient(u: Tensor, rows: Tensor) -> Tensor:
        return batches.centred(u - embedding(rows, standard).mT, rows)

    return Objective(purpose, structure_of(trainset, [seen] * count, count), loss, rescale=True, gradient=gradient)
