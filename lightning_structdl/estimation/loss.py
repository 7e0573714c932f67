"""The model's loss as a learner sees it: of unit-free outputs, for all folds of a pass at once."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from lightning_structdl.estimation.fold import Batch, FoldFit, with_controls
from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.networks.rows import pick
from lightning_structdl.numerics.coordinates import Coordinates


class ThetaLoss:
    """A `RowLoss` for θ. `centres` are, for each fold, E[regressors | x] less its mean, where they are to be used."""

    def __init__(self, fits: Sequence[FoldFit], trainset: TrainingSet, centres: Sequence[Tensor] | None) -> None:
        def stack(each: list[dict[str, Tensor]]) -> dict[str, Tensor]:
            return {name: trainset.on_device(torch.stack([fold[name] for fold in each])) for name in each[0]}

        self.model, self.bounds, sample = fits[0].model, fits[0].space.bounds, fits[0].sample
        self.coordinates = Coordinates(**stack([vars(fit.coordinates) for fit in fits]))
        self.tuning = stack([fit.tuning for fit in fits])
        self.rows = Batch(*map(trainset.on_device, (sample.y, sample.t, torch.stack([fit.v for fit in fits]))))
        size = len(self.model.parameter_names) // self.model.loss_terms
        self.centres = None if centres is None else pad(trainset.stacked(centres), (1, size - 1 - centres[0].shape[-1]))

    def __call__(self, u: Tensor, index: Tensor) -> Tensor:
        return self.on(self.batch(index), u, index)

    def uncentred(self, u: Tensor, index: Tensor) -> Tensor:
        return self._at(self.batch(index), u, None)

    def batch(self, index: Tensor) -> Batch:
        """The training rows (folds, rows)."""
        v = pick(self.rows.v, index) if self.rows.v.shape[-1] else self.rows.v[:, :1]
        return Batch(embedding(index, self.rows.y), embedding(index, self.rows.t), v)

    def on(self, batch: Batch, u: Tensor, index: Tensor) -> Tensor:
        """The loss at the outputs u (folds, rows, p + controls): (folds, rows)."""
        return self._at(batch, u, None if self.centres is None else pick(self.centres, index))

    def _at(self, batch: Batch, u: Tensor, centres: Tensor | None) -> Tensor:
        theta = with_controls(self.coordinates.theta(u, self.bounds), batch.v)
        if centres is not None and theta.requires_grad:
            # The slopes' gradient is weighted by T − e(x) in place of T. Shrinking the
            # intercept then leaks far less confounding into them.
            theta.register_hook(partial(_centred, centres=centres))
        return (self.model.losses(batch.y, batch.t, theta, self.tuning) / self.coordinates.dispersion).sum(-1)


def _centred(gradient: Tensor, centres: Tensor) -> Tensor:
    """Each equation's gradient (..., equations · p), less its intercept's times the `centres` (..., p)."""
    by_equation = gradient.unflatten(-1, (-1, centres.shape[-1]))
    return (by_equation - by_equation[..., :1] * centres[..., None, :]).flatten(-2)
