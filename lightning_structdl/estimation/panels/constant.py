"""The classical within estimator, from which every fold starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import require
from lightning_structdl.data.panel import Panel
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.coordinates import Coordinates, around
from lightning_structdl.numerics.newton import Optimum
from lightning_structdl.numerics.units import Units
from lightning_structdl.numerics.within import Expansion, WithinLoss, fit_within
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space

ROUNDING = 1e-8
"""A unit's gradients sum to less than this share of the largest, if its effect is really gone."""


def panel_of(sample: Sample) -> Panel:
    assert sample.panel is not None
    return sample.panel


def within_loss(model: Specification, sample: Sample) -> WithinLoss:
    """The model's loss on all rows."""
    panel, y = panel_of(sample), sample.y[:, 0]
    units = Units(panel.units, sample.weights)
    squares = model.linear_mean and torch.equal(model.within_loss(y, 0 * y, units), units.centred(y).square() / 2)
    return WithinLoss(lambda index: model.within_loss(y, index, units), units, panel.periods, squares)


@dataclass(frozen=True)
class ConstantFit:
    """Constant slopes and period effects, fitted on all rows as the final period effects are.

    Attributes:
        coordinates: Around this fit.
        theta: (1 + p,). The intercept only centres the index.
        index: (rows,), each row's index at this fit.
        offset: (rows,), what the period effects add to the model's own index, give or take a number for each unit.
        regressors: (rows, p), net of unit and period effects.
        curvature: That of a typical row's loss in its index.
        uninformative: (rows,), whether the unit's loss is the same for any index, as a singleton's is.
    """

    coordinates: Coordinates
    theta: Tensor
    index: Tensor
    offset: Tensor
    regressors: Tensor
    curvature: Tensor
    uninformative: Tensor

    @classmethod
    def of(cls, model: Specification, space: Space, sample: Sample) -> "ConstantFit":
        loss, columns = within_loss(model, sample), model.regressors(sample.t)
        flat = torch.zeros_like(sample.weights)
        uninformative = _checked(model, loss, Expansion(loss, flat))
        slopes, at = fit_within(loss, flat, columns, columns[:, :0], model.slopes)
        here, means = at.expansion, sample.weights @ columns / len(sample)
        information, spread = at.information / len(sample), here.curvature * columns.var(0)
        # A slope that changes over time also multiplies the unit's level of the regressor, and so has more curvature.
        varies = columns.new_tensor([bool(seen) for seen in space.sees[1:]])
        stretch = (spread / information.diagonal()).clamp_min(1) ** (varies / 4)
        order = [position - 1 for position in space.order if position]
        back = [order.index(position) for position in range(len(order))]
        factor = torch.linalg.cholesky((information * stretch * stretch[:, None])[order][:, order])
        basis = torch.block_diag(here.curvature.rsqrt(), torch.linalg.inv(factor).T[back][:, back])
        basis[0, 1:] = -means @ basis[1:, 1:]
        theta = torch.cat([-(means @ slopes)[None], slopes])
        optimum = Optimum(theta, basis, here.dispersion.expand(len(theta)))
        coordinates = around(optimum, space.reach, space.equation, space.bounds, len(sample))
        offset = here.index - model.index(sample.t, theta[None])
        return cls(coordinates, theta, here.index, offset, at.columns, here.curvature, uninformative)

    def to(self, device: torch.device) -> "ConstantFit":
        coordinates, *tensors = vars(self).values()
        moved = Coordinates(*(each.to(device) for each in vars(coordinates).values()))
        return ConstantFit(moved, *(each.to(device) for each in tensors))


def _checked(model: Specification, loss: WithinLoss, flat: Expansion) -> Tensor:
    """Refuse a loss that leaves the unit effect in. Returns the rows of units in which it has no curvature."""
    name, units = type(model).__name__, loss.units
    if not units.total(flat.gradient).abs().max() <= ROUNDING * flat.gradient.abs().max():
        require(
            not units.varies(units.weights).any(),
            f"{name} removes unit effects only if a unit's rows all have the same weight. Give each unit one weight.",
        )
        require(False, f"{name}.within_loss must not change when one number is added to the index of a whole unit.")
    bent, plain = (units.total(each) for each in flat.row_curvature)
    uninformative = (units.sizes == 1) | (bent.abs() <= ROUNDING**2 * flat.curvature * plain)
    require(
        not uninformative.all(),
        f"no unit's outcome changes, so with unit effects {name} has nothing to learn from. Leave data.unit unset.",
    )
    return uninformative
