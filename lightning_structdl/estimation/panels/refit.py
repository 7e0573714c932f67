"""The last step: a classical fit of all rows on top of their out-of-fold index, and the scores that it gives.

It finds the period effects, and undoes as much of the learner's shrinkage as a few coefficients can.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_structdl.core.exceptions import FitError, InputError
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.endogeneity.linear import ROWS_PER_CONTROL, linear_covariates, net_of_effects
from lightning_structdl.estimation.panels.constant import within_loss
from lightning_structdl.estimation.panels.stages import PanelRecord
from lightning_structdl.numerics.derivatives import hessian
from lightning_structdl.numerics.distance import whitener
from lightning_structdl.numerics.guards import TINY_SCALE
from lightning_structdl.numerics.units import Units
from lightning_structdl.numerics.within import Expansion, Regressors, fit_within
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space

COVARIATE_CELLS = 1_000_000
"""The covariates enter up to so many numbers. A larger sample is shrunk too little to be worth their time."""
MOST_CURVES, UNITS_PER_CURVE = 24, 20
"""So many of the covariates' cosines are controls, if there are so many units for each. A logit's slopes grow by about
the controls' share of the rows."""
WAVES = 8
"""A covariate's cosines have up to so many half waves over its range, which is about one for a standard deviation."""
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


class Refit:
    """For one splitting's records, joined as `whole`. `units` counts those that tell anything.

    The regressors' means m̂(x) are no controls, and their residuals are instruments. The bias is then the product of
    two errors, in which noise cancels; a noisy control would leave a part of the confounding. Only a model without a
    link controls for m̂, since all that its index misses flattens its slopes.
    """

    def __init__(self, model: Specification, space: Space, sample: Sample, whole: PanelRecord, units: int) -> None:
        self.model, self.space, self.sample, self.whole = model, space, sample, whole
        self.loss, self.most = within_loss(model, sample), units / ROWS_PER_CONTROL
        self.covariates = linear_covariates(sample, min(self.most, COVARIATE_CELLS / len(sample)))
        self.instrumented = model.has_link and bool(space.sees[0])
        own = whole.predictions[:, :1] if self.instrumented else whole.predictions
        self.controls = torch.cat([self._terms(own, 0), self._curves(units)], dim=1)
        self.residuals, self.representer = whole.residuals, whole.representer
        if self.instrumented:
            self.residuals, self.representer = self._with_means_rescaled()
        self.directions, self.change, self.at = self._fitted()
        self.moves = self.at.columns
        if self.instrumented:
            regressors = model.regressors(sample.t)
            self.moves = self.directions.shapes * (regressors - regressors.mean(0))[:, self.directions.slopes]
            rest, self.at = self._along(self.directions, whole.index + self.moves @ self.change)
            self.change = self.change + rest

    @property
    def further_coefficients(self) -> int:
        """Beyond the slopes and the period effects."""
        return self.controls.shape[1] + len(self.change) - len(self.model.slopes)

    def values(self) -> Tensor:
        """H after the slopes have moved, to first order: (rows, k)."""
        ways, whole = self.directions, self.whole
        shifts = torch.zeros_like(whole.residuals).index_add_(1, ways.slopes, ways.shapes * self.change)
        return whole.values + (shifts[..., None] * whole.gradients).sum(1)

    def corrections(self) -> Tensor:
        """−a·∂L/∂η (rows, k), for a representer a that is made exact along everything that was fitted."""
        at, ways, weights = self.at, self.directions, self.sample.weights
        pairs = zip(ways.shapes.T, ways.slopes.tolist(), strict=True)
        wanted = torch.stack([(weights * shape) @ self.whole.gradients[:, slope] for shape, slope in pairs])
        representer, pulls = at.net(self.representer), at.expansion.applied(self.moves)
        representer += at.columns @ torch.linalg.solve(pulls.T @ at.columns, wanted - pulls.T @ representer)
        return -self._by_curvature().centred(representer.T).T * (at.expansion.gradient / weights)[:, None]

    def _terms(self, predictions: Tensor, parameter: int) -> Tensor:
        """Predictions and covariates, as far as this parameter may vary and there are units for it."""
        if not (seen := self.space.sees[parameter]) or predictions.shape[1] > self.most:
            return predictions[:, :0]
        if self.covariates is None or set(seen) != set(self.space.covariates):
            return predictions
        return torch.cat([predictions, self.covariates], dim=1)

    def _curves(self, units: int) -> Tensor:
        """The cosines that the predictions follow most. Learners all blur a curve alike, which then confounds.

        They are of the covariates' values, and so reach the tails, which the learners' cosines of ranks compress.
        """
        x, predictions = self.sample.x, self.whole.predictions
        numbers = {name for name, plain in zip(x.sources, x.plain, strict=True) if not plain} & set(self.space.sees[0])
        positions = x.positions(numbers, plain=True)
        if not 0 < WAVES * len(positions) * len(self.sample) <= COVARIATE_CELLS:
            return predictions[:, :0]
        values = x.at(positions).dense().double()
        angles = torch.pi * (values - values.amin(0)) / (values.amax(0) - values.amin(0)).clamp_min(TINY_SCALE)
        curves = torch.cat([(wave * angles).cos() for wave in range(1, WAVES + 1)], dim=1)
        curves, predictions = (normalize(net_of_effects(self.sample, each), dim=0) for each in (curves, predictions))
        order = (predictions.T @ curves).square().sum(0).argsort(descending=True, stable=True)
        return curves[:, order[: min(MOST_CURVES, units // UNITS_PER_CURVE)]]

    def _with_means_rescaled(self) -> tuple[Tensor, Tensor]:
        """The residuals and the representer, net of m̂ and the covariates."""
        whole = self.whole
        net = Regressors(Expansion(self.loss, whole.index), whole.residuals, self._terms(whole.predictions[:, 1:], 0))
        return net.columns, net.net(whole.representer)

    def _fitted(self) -> tuple[Directions, Tensor, Regressors]:
        residuals = self.residuals
        shifts = Directions(torch.ones_like(residuals), torch.arange(residuals.shape[1], device="cpu"), residuals)
        if len(shifts.slopes) < len((richer := self._richer(shifts)).slopes) <= self.most:
            with suppress(FitError, InputError):
                change, at = self._along(richer, self.whole.index)
                if not at.lacking(at.information.diagonal()[richer.slopes], THIN, self._names(richer)):
                    return richer, change, at
        return shifts, *self._along(shifts, self.whole.index)

    def _richer(self, shifts: Directions) -> Directions:
        """Also along each slope's own predictions, and along the covariates."""
        whole, shares, parts = self.whole, self.sample.weights / len(self.sample), [shifts]
        for slope in range(len(shifts.slopes)):
            terms = self._terms(whole.parameters[:, 1 + slope, None], 1 + slope)
            if (terms := terms[:, (terms != terms[0]).any(0)]).shape[1]:
                shapes = (terms := terms - shares @ terms) @ whitener(terms, shares)
                centred = whole.centred[:, slope, None] - shares @ whole.centred[:, slope]
                parts.append(Directions(shapes, shifts.slopes[slope].expand(shapes.shape[1]), shapes * centred))
        return Directions(*(torch.cat(each, -1) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def _along(self, ways: Directions, index: Tensor) -> tuple[Tensor, Regressors]:
        return fit_within(self.loss, index, ways.columns, self.controls, self._names(ways))

    def _names(self, ways: Directions) -> list[str]:
        return [self.model.slopes[slope] for slope in ways.slopes.tolist()]

    def _by_curvature(self) -> Units:
        """The units with each row weighted by its own curvature. Centred in those, a row's score is its own alone."""
        model, y, t, units = self.model, self.sample.y, self.sample.t, self.loss.units
        tuning, slopes = model.tunings(y, t), torch.zeros_like(self.whole.residuals)
        index = units.centred(self.at.expansion.index)[:, None]
        bend = hessian(lambda u: model.losses(y, t, torch.cat([u, slopes], 1), tuning)[:, 0], index)
        return Units(units.numbers, units.weights * bend.flatten().nan_to_num(1.0, 1.0).clamp_min(TINY_SCALE))
