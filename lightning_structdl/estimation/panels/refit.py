"""The last step: a classical fit of all rows on top of their out-of-fold index, and the scores that it gives.

It finds the period effects, and undoes as much of the learner's shrinkage as a few coefficients can.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import FitError, InputError
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.endogeneity.controls import ROWS_PER_CONTROL, linear_covariates, selected_terms
from lightning_structdl.estimation.panels.constant import within_loss
from lightning_structdl.estimation.panels.stages import PanelRecord
from lightning_structdl.numerics.derivatives import hessian
from lightning_structdl.numerics.distance import whitener
from lightning_structdl.numerics.double_selection import REDUNDANT
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.numerics.units import Units
from lightning_structdl.numerics.within import Expansion, Regressors, fit_within, gradient_drift
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space

COVARIATE_CELLS = 1_000_000
"""The covariates enter up to so many numbers. A larger sample is shrunk too little to be worth their time."""
THIN = 0.1
"""Slopes only shift if some way for them to vary has less than this share of the shift's information."""


@dataclass(frozen=True)
class Directions:
    """Ways to move the slopes. Each adds its column of `shapes` (rows, ways) to the slope that `slopes` (ways,) names.

    The index then moves by `columns` (rows, ways), give or take a function of x.
    """

    shapes: Tensor
    slopes: Tensor
    columns: Tensor

    def beside(self, other: "Directions") -> "Directions":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Directions(*(torch.cat(pair, dim=-1) for pair in pairs))


class Refit:
    """For one splitting's records, joined as `whole`. `units` counts those that tell anything.

    The index is read as level(x) + mean slope·V + variation(x)·(T − m̂(x)), where V is the regressors' residual. The
    learned m̂, level and variation are each rescaled, beside controls that are fixed functions of x. One whose scale
    would be negative is left out: what the controls leave of it is then mere differences between the folds, which
    mirror each fold's own noise, and fitting those would cost many degrees of freedom unseen.

    Attributes:
        removed: (rows, p), the variation of each slope that was left out.
        at: The optimum, whose columns are the `directions`, along which the slopes moved by `change`.
    """

    def __init__(self, model: Specification, space: Space, sample: Sample, whole: PanelRecord, units: int) -> None:
        self.model, self.space, self.sample, self.whole = model, space, sample, whole
        self.loss, self.most = within_loss(model, sample), units / ROWS_PER_CONTROL
        self.covariates = linear_covariates(sample, min(self.most, COVARIATE_CELLS / len(sample)))
        self.shares, regressors, slopes = (
            sample.weights / len(sample),
            model.regressors(sample.t),
            whole.parameters[:, 1:],
        )
        self.variation = slopes - (mean := self.shares @ slopes)
        # A slope that sees more than the intercept does must not move it, and so multiplies its regressor as it is.
        nested = slopes.new_tensor([set(seen) <= set(space.sees[0]) for seen in space.sees[1:]], dtype=torch.bool)
        self.centred = (whole.centred - self.shares @ whole.centred).where(nested, regressors)
        self.index, self.residuals, self.controls = whole.index, whole.residuals, slopes[:, :0]
        if space.sees[0]:
            level = whole.index - whole.centred @ mean - (self.variation * self.centred).sum(1)
            self._control_for(level[:, None], regressors, mean)
        self.removed, self.directions, self.change, self.at = self._fitted()

    @property
    def further_coefficients(self) -> int:
        """Beyond the slopes and the period effects."""
        return self.at.controls.shape[1] + len(self.change) - len(self.model.slopes)

    def values(self) -> Tensor:
        """H after the slopes have moved, to first order: (rows, k)."""
        ways, whole = self.directions, self.whole
        shifts = (-self.removed).index_add_(1, ways.slopes, ways.shapes * self.change)
        return whole.values + (shifts[..., None] * whole.gradients).sum(1)

    def corrections(self) -> Tensor:
        """−a·∂L/∂η (rows, k), for a representer a that is made exact along everything that was fitted."""
        at, ways, weights = self.at, self.directions, self.sample.weights
        pairs = zip(ways.shapes.T, ways.slopes.tolist(), strict=True)
        wanted = torch.stack([(weights * shape) @ self.whole.gradients[:, slope] for shape, slope in pairs])
        representer, gradient = at.net(self.whole.representer), at.expansion.gradient
        representer += at.columns @ torch.linalg.solve(at.information, wanted - at.pulls.T @ representer)
        if self.further_coefficients and not self.model.linear_mean:
            gradient = gradient - gradient_drift(at, self.sample.clusters)
        return -self._by_curvature().centred(representer.T).T * (gradient / weights)[:, None]

    def _control_for(self, level: Tensor, regressors: Tensor, mean_slopes: Tensor) -> None:
        """Choose the controls, and rescale m̂ and the level (rows, 1)."""
        here, linear = Expansion(self.loss, self.index), self._linear(0)
        outcome = level - (here.gradient / self.sample.weights / here.curvature)[:, None]
        targets = torch.cat([regressors, outcome], dim=1)
        terms = selected_terms(self.sample, self.space.sees[0], targets, linear, self.most)
        self.controls, count = torch.cat([linear, terms], dim=1), regressors.shape[1]
        net = Regressors(here, torch.cat([regressors, regressors - self.whole.centred, level], dim=1), self.controls)
        (left, means, level), products = net.columns.split([count, count, 1], dim=1), net.information
        plain, learned = products.diagonal()[:-1].split(count)
        scales = (products.diagonal(count)[:count] / learned).where(learned > REDUNDANT * plain, 0.0).clamp_min(0)
        self.residuals, self.index = left - scales * means, self.index + means @ ((1 - scales) * mean_slopes)
        if _helps(Expansion(self.loss, self.index), level, self.residuals):
            self.controls = torch.cat([self.controls, level], dim=1)
        else:
            self.index = self.index - level[:, 0]

    def _linear(self, parameter: int) -> Tensor:
        """The covariates, if this parameter may vary with them all and there are units for that."""
        if self.covariates is None or set(self.space.sees[parameter]) != set(self.space.covariates):
            return self.residuals[:, :0]
        return self.covariates

    def _fitted(self) -> tuple[Tensor, Directions, Tensor, Regressors]:
        """Along a shift of each slope, and if the data bear it along the covariates and the slope's own variation."""
        residuals, sees = self.residuals, self.space.sees[1:]
        richer = shifts = Directions(torch.ones_like(residuals), torch.arange(len(sees), device="cpu"), residuals)
        between_folds = self.variation * residuals.new_tensor([not seen for seen in sees])
        removed = between_folds.clone()
        for slope in (slope for slope, seen in enumerate(sees) if seen):
            own, linear, centred = self.variation[:, slope, None], self._linear(1 + slope), self.centred[:, slope, None]
            others = torch.cat([residuals, linear * centred, self.controls], dim=1)
            if not (kept := _helps(Expansion(self.loss, self.index), own * centred, others)):
                removed[:, slope] = own[:, 0]
            richer = richer.beside(self._varying(slope, torch.cat([own, linear], dim=1) if kept else linear))
        if any(sees) and len(richer.slopes) <= self.most:
            with suppress(FitError, InputError):
                change, at = self._along(richer, removed)
                if not at.lacking(at.information.diagonal()[richer.slopes], THIN, self._names(richer)):
                    return removed, richer, change, at
        return between_folds, shifts, *self._along(shifts, between_folds)

    def _varying(self, slope: int, terms: Tensor) -> Directions:
        if (shapes := terms[:, (terms != terms[0]).any(0)]).shape[1]:
            shapes = (shapes := shapes - self.shares @ shapes) @ whitener(shapes, self.shares)
        slopes = torch.full(shapes.shape[1:], slope, device="cpu")
        return Directions(shapes, slopes, shapes * self.centred[:, slope, None])

    def _along(self, ways: Directions, removed: Tensor) -> tuple[Tensor, Regressors]:
        index = self.index - (removed * self.centred).sum(1)
        return fit_within(self.loss, index, ways.columns, self.controls, self._names(ways))

    def _names(self, ways: Directions) -> list[str]:
        return [self.model.slopes[slope] for slope in ways.slopes.tolist()]

    def _by_curvature(self) -> Units:
        """The units with each row weighted by its own curvature. Centred in those, a row's score is its own alone."""
        model, y, t, units = self.model, self.sample.y, self.sample.t, self.loss.units
        if model.linear_mean:
            return units
        tuning, slopes = model.tunings(y, t), torch.zeros_like(self.whole.residuals)
        index = units.centred(self.at.expansion.index)[:, None]
        bend = hessian(lambda u: model.losses(y, t, torch.cat([u, slopes], 1), tuning)[:, 0], index)
        return Units(units.numbers, units.weights * bend.flatten().nan_to_num(1.0, 1.0).clamp_min(TINY_SCALE))


def _helps(here: Expansion, part: Tensor, others: Tensor) -> bool:
    """Whether a part (rows, 1) of the index keeps a positive scale in a Newton step along it and the other columns."""
    net = Regressors(here, part, others)
    return bool(here.gradient @ net.columns < net.information)
