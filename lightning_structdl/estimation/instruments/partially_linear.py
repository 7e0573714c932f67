"""Partially linear IV: learn the means of y, t and z given x, then two-stage least squares on what is left."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from lightning_structdl.core.exceptions import FitError, InferenceWarning, listing, require
from lightning_structdl.core.records import Record
from lightning_structdl.data.covariates import Encoder
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.data.folds import Fold
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.endogeneity.linear import leverage_correction, partial_out, report_linear, units
from lightning_structdl.estimation.endogeneity.slopes import is_slope, slope_multiples
from lightning_structdl.estimation.endogeneity.strength import USE_THE_SET, report_linear_instruments, report_strength
from lightning_structdl.estimation.plan import Pass
from lightning_structdl.estimation.records import FoldRecord, StructuralRecord, by_row
from lightning_structdl.estimation.structural.diagnostics import diagnose_training
from lightning_structdl.estimation.structural.method import Method
from lightning_structdl.estimation.structural.plan import StructuralPlan
from lightning_structdl.estimation.structural.predictor import FittedParameters
from lightning_structdl.estimation.structural.stages import StructuralPass
from lightning_structdl.estimation.structural.standings import report_standings
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.learners.regression import fit_regressions, regress
from lightning_structdl.networks.descent import Stages
from lightning_structdl.numerics.instruments import LinearIV
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.model import Specification
from lightning_structdl.targets.base import Target

REJECTED = 0.01
"""The p-value below which the test of overidentifying restrictions warns."""


class ConditionalMeans(Specification):
    """What is learned for `model`: θ(x) holds the mean of the outcome, and of each treatment and instrument."""

    def __init__(self, model: Specification) -> None:
        self.terms, self.restrictions, self.sampling, self._module = [], {}, model.sampling, model.module
        self.bind(model.layout)

    @property
    def module(self) -> nn.Module | None:
        return self._module

    @property
    def loss_terms(self) -> int:
        return len(self.names())

    def names(self) -> list[str]:
        return self.layout.outcomes + self.layout.expanded(self.layout.treatments + self.layout.instruments)

    def losses(self, y: Tensor, t: Tensor, theta: Tensor, tuning: dict[str, Tensor], curvature: bool = False) -> Tensor:
        return (torch.cat([y, t], dim=-1) - theta).square() / 2

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        return self.losses(y[..., None], t, theta, {}).sum(-1)


@dataclass(frozen=True)
class PartialRecord(StructuralRecord):
    """A fold's predictions. Its parameters, values and scores are filled in once all folds are known.

    Attributes:
        means: (rows, 1 + treatments + instruments), given the covariates.
        optimal: (rows, 2, treatments): what z adds to E[t | z, x], and the mean of that given x. None if unused.
    """

    _: KW_ONLY
    means: Tensor
    optimal: Tensor | None


class PartiallyLinearPass(StructuralPass):
    """θ̂ is the conditional means. The moment is orthogonal to them as it stands, so no Λ is needed."""

    def __init__(self, plan: "PartiallyLinearPlan", folds: list[Fold], device: torch.device) -> None:
        means = ConditionalMeans(plan.model)
        super().__init__(plan, plan.method, means.space(plan.sample.x.names), folds, device)
        self.model, self.learns_instrument = means, plan.learns_instrument
        self.optimal: list[Tensor] = []

    def estimate_lambda(self) -> Stages[None]:
        """The learned instrument, if one is asked for."""
        if not self.learns_instrument:
            return
        sample, given_x = self.sample, self.assignment.trainset
        z = Encoder.fit(sample.frame[sample.layout.instruments]).encode(sample.frame, [])
        given_z = replace(given_x, features=sample.x.beside(z), other_inputs=True)
        t = sample.t[:, : len(sample.layout.columns)]
        found = yield from fit_regressions(given_z, "first stage", [t] * len(self.folds))
        fitted = [each.part_of(given_z.features, sample.layout.instruments) for each in found]
        if sample.x.names:
            means = yield from regress(given_x.without_extension, "without instruments", fitted)
        else:
            means = [given_x.mean(each, fold).expand_as(each) for fold, each in enumerate(fitted)]
        self.optimal = [torch.stack(pair, dim=1) for pair in zip(fitted, means, strict=True)]

    def score(self, position: int) -> PartialRecord:
        fit = self.fits[position]
        rows, batch, means = fit.test, fit.batch(fit.test), fit.theta_at(fit.test)
        losses = torch.stack([fit.loss(batch, each) for each in (means, fit.optimum.theta[None])], dim=1)
        weights, history = (fit.learned.weights, fit.learned.history) if fit.learned else (None, None)
        fitted, later = FittedParameters(fit.coordinates, weights, None), means[:, :0]
        optimal = self.optimal[position][rows] if self.optimal else None
        common = rows, later, later, later, Variance(), fitted, history, losses, rows < 0, None, None
        standings = {purpose: each[position] for purpose, each in self.assignment.trainset.standings.items()}
        return PartialRecord(*common, standings, means=means, optimal=optimal)


class PartiallyLinearPlan(StructuralPlan):
    def __init__(
        self, model: Specification, method: Method, data: Dataset, targets: Sequence[Target], seed: int, optimal: bool
    ) -> None:
        self.learns_instrument = optimal
        super().__init__(model, method, data, targets, seed)

    def make_folds(self) -> list[Fold]:
        folds = super().make_folds()
        return self.data.plan(self.seed) if self.learns_instrument else folds

    def try_target(self, target: Target, x: Columns) -> tuple[list[str], int]:
        require(
            is_slope(target),
            f"PartiallyLinearIV estimates slopes that are the same for everyone, so it cannot supply "
            f"{type(target).__name__}. Ask for a treatment's AverageParameter, MarginalEffect, Contrast or a "
            "Combination of them. For effects that vary, use LATE, or Linear with a control function.",
        )
        return super().try_target(target, x)

    def cells_per_row(self) -> int:
        return super().cells_per_row() + 10 * self.sample.t.shape[1]

    def begin_pass(self, folds: list[Fold], device: torch.device) -> Pass:
        return PartiallyLinearPass(self, folds, device)

    def partialled(self, records: Sequence[FoldRecord], *, as_listed: bool = False) -> LinearIV:
        """One splitting's residuals. The instruments are the learned ones, if any, unless `as_listed`."""
        sample, count = self.sample, len(self.sample.layout.columns)
        whole = cast(PartialRecord, by_row(records, records))
        columns, means = torch.cat([sample.y, sample.t], dim=1), whole.means
        if whole.optimal is not None and not as_listed:
            columns = torch.cat([columns[:, : 1 + count], whole.optimal[:, 0]], dim=1)
            means = torch.cat([means[:, : 1 + count], whole.optimal[:, 1]], dim=1)
        return partial_out(sample, columns, means, count)

    def completed(self, records: Sequence[FoldRecord]) -> list[FoldRecord]:
        linear, multiples = self.partialled(records), slope_multiples(self)
        if not linear.identified:
            raise FitError(
                f"beyond the covariates, the instruments do not move {listing(self.sample.layout.columns)} at all. "
                "Leave out covariates that determine an instrument or a treatment, or find other instruments."
            )
        slopes, influence = linear.two_stage()
        scores = (slopes + influence * leverage_correction(linear) ** 0.5) @ multiples
        return [_solved(each, slopes, slopes @ multiples, scores) for each in cast(Sequence[PartialRecord], records)]

    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        splittings, names = self.splittings(records), self.sample.layout.columns
        if not self.space.classical:
            diagnose_training(self.first_splitting(records, PartialRecord), findings)
        report_standings(self.first_splitting(records, PartialRecord), findings)
        report_linear(findings)
        listed = [self.partialled(each, as_listed=True) for each in splittings]
        if self.learns_instrument:
            # Cross-fitting a first stage that is all noise distorts the test, so the set keeps the listed instruments.
            aside = replace(findings, warnings=[], values={})
            report_linear_instruments(aside, names, listed)
            strengths = dict(zip(names, self.partialled(splittings[0]).strengths(), strict=True))
            report_strength(findings, strengths, USE_THE_SET if len(names) == 1 else "Find stronger instruments.")
            findings.values["first_stage"] = aside.values["first_stage"] | findings.values["first_stage"]
        else:
            report_linear_instruments(findings, names, listed)
        if len(names) < listed[0].z.shape[1] < units(self.sample) and listed[0].identified:
            _test_restrictions(listed[0], findings)


def _solved(record: PartialRecord, slopes: Tensor, values: Tensor, scores: Tensor) -> PartialRecord:
    """The record in the model's own terms: its θ is the intercept E[y | x] − E[t | x]·β, and then β."""
    fitted = cast(FittedParameters, record.fitted)
    mapping = slopes.new_zeros(record.means.shape[1], 1 + len(slopes))
    mapping[: 1 + len(slopes), 0] = torch.cat([slopes.new_ones(1), -slopes])
    shift = torch.cat([slopes.new_zeros(1), slopes])
    return replace(
        record,
        parameters=record.means @ mapping + shift,
        values=values.expand(len(record.rows), -1),
        scores=scores[record.rows],
        fitted=replace(fitted, coordinates=fitted.coordinates.mapped(mapping, shift)),
    )


def _test_restrictions(linear: LinearIV, findings: Findings) -> None:
    statistic, degrees, p_value = linear.overidentification()
    findings.values["overidentification"] = {"statistic": statistic, "degrees_of_freedom": degrees, "p_value": p_value}
    findings.warn(
        p_value < REJECTED,
        InferenceWarning,
        f"The instruments disagree about the slope (Hansen's J = {statistic:.1f}, p = {p_value:.1g}). One of them "
        "affects the outcome directly, or they move people whose effects differ. Fit each instrument on its own.",
    )
