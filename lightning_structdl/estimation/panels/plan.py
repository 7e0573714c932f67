"""The plan of a structural model's fit on a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import FitError, InferenceWarning, listing, require
from lightning_structdl.core.records import Record
from lightning_structdl.data.folds import Fold
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.lambdas.representer import LearnedRepresenter
from lightning_structdl.estimation.panels.constant import ConstantFit, panel_of
from lightning_structdl.estimation.panels.diagnostics import count_units, diagnose_residuals
from lightning_structdl.estimation.panels.levels import can_be_supplied, reads_intercept
from lightning_structdl.estimation.panels.predictor import SlopePredictor
from lightning_structdl.estimation.panels.refit import Refit
from lightning_structdl.estimation.panels.stages import PanelPass, PanelRecord
from lightning_structdl.estimation.plan import Pass
from lightning_structdl.estimation.records import FoldRecord, by_row
from lightning_structdl.estimation.structural.diagnostics import diagnose_training
from lightning_structdl.estimation.structural.plan import StructuralPlan
from lightning_structdl.estimation.structural.shared_error import diagnose_shared_error
from lightning_structdl.estimation.structural.stages import check_bounds
from lightning_structdl.estimation.structural.standings import report_standings
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.specification.findings import Findings
from lightning_structdl.targets.base import Target


class WithinPlan(StructuralPlan):
    """What every model with unit effects shares: it reports slopes, and no intercept."""

    handles_panels = True

    @property
    def coefficients(self) -> int:
        """Unit effects lie within clusters, and do not count."""
        return len(self.model.slopes) + max(len(panel_of(self.sample).period_labels), 1)

    @property
    def reported_parameters(self) -> list[str]:
        return self.model.slopes

    def predictor(self, fitted: dict[str, Any]) -> SlopePredictor:
        return SlopePredictor.of(super().predictor(fitted))

    def bias(self, records: Sequence[FoldRecord]) -> Tensor:
        return torch.zeros_like(records[0].scores[0])


class PanelPlan(WithinPlan):
    def make_folds(self) -> list[Fold]:
        self._check_settings()
        folds = super().make_folds()
        self.start = ConstantFit.of(self.model, self.space, self.sample)
        return folds

    def _check_settings(self) -> None:
        model, method, layout, name = self.model, self.method, self.sample.layout, type(self.model).__name__
        require(
            model.removes_unit_effects,
            f"{name} cannot remove unit effects exactly, and estimating one for each unit would bias its slopes. With "
            "data.unit use Linear, Poisson, Logit, PartiallyLinearIV or DiD, or give a model of your own a "
            "`within_loss`. Without unit effects, name the unit as data.cluster.",
        )
        require(not layout.instruments, f"with data.unit, {name} takes no instruments. Use PartiallyLinearIV.")
        require(self.sample.selected is None, "data.unit cannot be combined with 'selected'. Leave one of them unset.")
        require(
            len(layout.outcomes) == 1, f"with data.unit, fit one outcome at a time, not {listing(layout.outcomes)}."
        )
        require(
            model.parameter_names == ["intercept", *model.slopes],
            f"with data.unit θ must be an intercept and slopes, but {name} has {listing(model.parameter_names)}.",
        )
        require(method.adversary is None, "an adversary cannot train on a panel. Leave adversary or data.unit unset.")
        require(
            method.lambda_estimator is None or isinstance(method.lambda_estimator, LearnedRepresenter),
            f"{type(method.lambda_estimator).__name__} treats rows one by one, which unit effects rule out. With "
            "data.unit, leave lambda_estimator unset or use LearnedRepresenter.",
        )
        rule = model.restrictions.get("intercept")
        require(
            rule is None or (rule.lower, rule.upper) == (None, None),
            "unit effects take the intercept's place, so it cannot have limits. Remove them.",
        )

    def try_target(self, target: Target, x: Columns) -> tuple[list[str], int]:
        found = super().try_target(target, x)
        require(
            can_be_supplied(target, self.model, self.sample.t, x),
            f"with data.unit, {type(self.model).__name__} cannot supply {found[0][0]}: it needs each unit's own "
            f"effect, which is not estimated. Ask for slopes, as by AverageParameter({self.model.slopes[0]!r})"
            + ("." if self.model.has_link else ", or use Linear for effects on the mean."),
        )
        return found

    def begin_pass(self, folds: list[Fold], device: torch.device) -> Pass:
        if self.space.classical:
            check_bounds(self.space, self.start.theta)
        own_level = [reads_intercept(target, self.model, self.sample.t, self.all_rows()) for target in self.scored]
        return PanelPass(self, self.start, own_level, folds, device)

    def completed(self, records: Sequence[FoldRecord]) -> list[FoldRecord]:
        sample, whole = self.sample, cast(PanelRecord, by_row(records, records))
        if not (finite := whole.values.isfinite().all(1) & whole.gradients.isfinite().flatten(1).all(1)).all():
            raise FitError(f"a target is NaN or infinite in {int((~finite).sum()):,} rows. Check that it is defined.")
        informative = panel_of(sample).units[~self.start.uninformative]
        refit = Refit(self.model, self.space, sample, whole, units := len(informative.unique()))
        corrections, changes = refit.corrections(), len(informative) - units
        factor = changes / max(changes - refit.further_coefficients, 1)
        if len(records) > 1:  # The engine counts coefficients only when nothing is held out.
            counted = factor * (len(sample) - 1) / max(len(sample) - self.coefficients, 1)
            corrections = corrections.lerp(sample.weights @ corrections / len(sample), 1 - counted**0.5)
        scores = refit.values() + corrections
        done = [replace(record, scores=scores[record.rows]) for record in cast(Sequence[PanelRecord], records)]
        if self.space.classical:
            return list(done)
        # Folds share only that error of θ̂ which the last step leaves. The geometric mean, which is the noise, is kept.
        indices = self.start.index, whole.index, refit.at.expansion.index
        constant, held_out, left = (max(refit.loss.residual_variance(each, slice(None)), TINY) for each in indices)
        seen = (each.training_variance * held_out / (factor * left) for each in done)
        return [
            replace(each, residual_variances=[own / constant, factor * left / constant])
            for each, own in zip(done, seen, strict=True)
        ]

    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        folds, x = self.first_splitting(records, PanelRecord), self.all_rows()
        count_units(self.model.regressors(self.sample.t), self.start.uninformative, findings)
        if not self.space.classical:
            diagnose_training(folds, findings)
            report_standings(folds, findings)
            diagnose_residuals(by_row(folds, folds), self.start.regressors, self.model.slopes, findings)
            diagnose_shared_error(folds, findings)
        cautions = (target.caution(self.model, self.sample.t, findings.parameters, x) for target in self.scored)
        for caution in dict.fromkeys(cautions):
            findings.warn(caution, InferenceWarning, str(caution))
