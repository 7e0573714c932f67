"""A shortcut for losses that are quadratic in the outputs, as least squares is: each row's gradient from a table."""

import torch
from torch import Generator, Tensor

from lightning_structdl.networks.minibatch import RowGradient, RowLoss, losses_and_gradients
from lightning_structdl.networks.rows import TrainingRows

MOST_OUTPUTS, MOST_ROWS = 4, 20_000
"""With more outputs autodiff is as fast, and with more rows the table costs more than a short training gains."""
REACH, TOLERANCE = 3.0, 1e-4
"""The table must give the gradient at random outputs of this size and its negative, to within this relative error."""
FIRST_LOOK = 64
"""So many rows rule out most losses."""


def tabulated_gradient(loss: RowLoss, data: TrainingRows, outputs: int) -> RowGradient | None:
    """The loss's gradient without autodiff, if it is an affine function of the outputs in every row; else None."""
    folds, rows = len(data.train), len(data.x)
    if data.units is not None or outputs > MOST_OUTPUTS or rows > MOST_ROWS:
        return None
    index = torch.arange(rows, device=data.x.device).expand(folds, -1)
    if _table(loss, index[:, :FIRST_LOOK], outputs) is None:
        return None
    table = _table(loss, index, outputs)
    if table is None:
        return None
    return lambda u, index: _applied(table.gather(3, index[:, None, None].expand(*table.shape[:3], -1)), u)


def _table(loss: RowLoss, index: Tensor, outputs: int) -> Tensor | None:
    """(folds, 1 + outputs, outputs, rows): the gradient at zero, and its change along each output."""
    points = torch.eye(outputs + 1, dtype=torch.float32, device=index.device)[:, 1:]
    table = torch.stack([losses_and_gradients(loss, each.repeat(*index.shape, 1), index)[1].mT for each in points], 1)
    table[:, 1:] -= table[:, :1]
    draws = torch.randn(
        index.shape[1], outputs, generator=Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    for sign in (1, -1):
        u = (sign * REACH * draws).to(index.device).repeat(len(index), 1, 1)
        error = losses_and_gradients(loss, u, index)[1].mT - _applied(table, u.mT)
        if not (error.abs() <= TOLERANCE * REACH * table.abs().sum((1, 2))[:, None]).all():
            return None
    return table


def _applied(table: Tensor, u: Tensor) -> Tensor:
    """(folds, 1 + outputs, outputs, rows) and (folds, outputs, rows) → (folds, outputs, rows)."""
    gradient, *slopes = table.unbind(1)
    for slope, output in zip(slopes, u.split(1, dim=1), strict=True):
        gradient = torch.addcmul(gradient, slope, output)
    return gradient
