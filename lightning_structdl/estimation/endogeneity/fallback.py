"""Whether the data support a learned first stage, and partially linear IV in its place where they do not.

The control function's instrument is a difference of two learned functions, E[T | Z, X] − E[T | X]. If the instruments
are modest or the rows few, their errors swamp it, while Z itself is known exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.endogeneity.controls import linear_covariates, projection_on
from lightning_structdl.estimation.endogeneity.linear import leverage_correction, partial_out, split_treatments
from lightning_structdl.estimation.records import ControlRecord, StructuralRecord, by_row
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.numerics.instruments import LinearIV, Strength

AMPLE_F = 100
"""From this F a learned first stage stands on its own. Below it, the estimate's standard error is far above the errors
in θ̂(x), so weighting rows as linear instruments do, and not equally, adds little bias."""
CLEAR_GAIN, CLEAR_F = 2, 10
"""Below that, it must beat the linear instruments' Wald statistic by this factor, and by this much."""


class FirstStages:
    """One splitting's learned first stage, beside the instruments as they are listed."""

    def __init__(self, records: Sequence[StructuralRecord], sample: Sample, endogenous: Sequence[str]) -> None:
        self.records, self.sample = records, sample
        self.stage = by_row(records, [cast(ControlRecord, record.control) for record in records])
        if sample.selected is None:
            self.inner, self.outer = split_treatments(sample, endogenous)
            self.response = sample.t[:, self.inner]
        else:
            self.inner, self.outer, self.response = [], split_treatments(sample)[0], sample.selected[:, None]
        self.baseline = self.response - self.stage.residuals - self.stage.moved

    def classical(self) -> LinearIV:
        """The linear model, for a run in which nothing is learned."""
        sample = self.sample
        covariates = linear_covariates(sample, len(sample))
        controls = projection_on(sample, sample.t[:, self.outer], *([] if covariates is None else [covariates]))
        z = sample.layout.instrument_values(sample.t)
        return LinearIV.net_of(controls, sample.y[:, 0], self.response, z - z.mean(0), sample.clustering)

    @cached_property
    def learned(self) -> list[Strength]:
        """The strength of what the instruments add to each out-of-fold prediction. It is none if that is backwards."""
        moved, count = self.stage.moved, self.response.shape[1]
        columns = torch.cat([0 * moved[:, :1], self.response, moved], dim=1)
        means = torch.cat([0 * moved[:, :1], self.baseline, 0 * moved], dim=1)
        linear = partial_out(self.sample, columns, means, count, self.sample.t[:, self.outer])
        forwards = (linear.weights @ (linear.t * linear.instruments) > 0).tolist()
        return [each if right else Strength(0.0) for each, right in zip(linear.strengths(), forwards, strict=True)]

    @cached_property
    def linear(self) -> LinearIV:
        """For a linear mean: partially linear IV of the outcome, less what θ̂(x) says the slopes' variation adds."""
        sample, theta = self.sample, by_row(self.records, self.records).parameters
        expected = sample.t[:, : theta.shape[1] - 1].clone()
        expected[:, self.inner] = self.baseline
        mean = theta[:, :1] + (theta[:, 1:] * expected).sum(1, keepdim=True)
        y = sample.y - (self.variation * (self.response - self.baseline)).sum(1, keepdim=True)
        columns = torch.cat([y, self.response, sample.layout.instrument_values(sample.t)], dim=1)
        means = torch.cat([mean, self.baseline, cast(Tensor, self.stage.instruments)], dim=1)
        return partial_out(sample, columns, means, len(self.inner), sample.t[:, self.outer])

    @cached_property
    def variation(self) -> Tensor:
        """Each row's slopes less their mean in its fold, since it is the mean that a poor first stage gets wrong."""
        slopes = [record.parameters[:, 1:][:, self.inner] for record in self.records]
        shares = [(weights := self.sample.weights[record.rows]) / weights.sum() for record in self.records]
        return by_row(self.records, [each - own @ each for each, own in zip(slopes, shares, strict=True)])

    @cached_property
    def supported(self) -> bool:
        """Whether the learned first stage is to be kept."""
        learned = min(each.f for each in self.learned)
        if learned >= AMPLE_F or self.stage.instruments is None or not self.linear.identified:
            return True
        wald = min(each.f for each in self.linear.strengths()) * (self.linear.z.shape[1] - len(self.inner) + 1)
        return learned > max(CLEAR_GAIN * wald, wald + CLEAR_F)

    def partially_linear(self, multiples: Tensor) -> list[StructuralRecord]:
        """The records with new scores for the columns of H that are `multiples` (slopes, k) of endogenous slopes."""
        whole, (slopes, influence) = by_row(self.records, self.records), self.linear.two_stage()
        variance = by_row(self.records, [record.variance for record in self.records])
        own = (slopes + self.variation + influence * leverage_correction(self.linear) ** 0.5) @ multiples[self.inner]
        scores = own.where(
            multiples[self.inner].any(0), variance.scores(whole.values, whole.scores, self.sample.weights)
        )
        return [replace(record, scores=scores[record.rows], variance=Variance()) for record in self.records]
