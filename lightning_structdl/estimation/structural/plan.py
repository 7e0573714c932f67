"""The plan of a structural model's fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InferenceWarning, InputError, OverlapWarning, listing, require
from lightning_structdl.core.progress import tracked
from lightning_structdl.core.records import Record
from lightning_structdl.core.scratch import trim
from lightning_structdl.data.covariates import Encoder
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.data.folds import Fold
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.endogeneity.fallback import FirstStages
from lightning_structdl.estimation.endogeneity.linear import split_treatments
from lightning_structdl.estimation.endogeneity.slopes import slope_multiples
from lightning_structdl.estimation.plan import Pass, Plan
from lightning_structdl.estimation.records import FoldRecord, StructuralRecord
from lightning_structdl.estimation.structural.curvature import curvature_bias
from lightning_structdl.estimation.structural.diagnostics import diagnose_training
from lightning_structdl.estimation.structural.leftover import diagnose_leftover, without_leftover
from lightning_structdl.estimation.structural.method import Method
from lightning_structdl.estimation.structural.missed import diagnose_missed
from lightning_structdl.estimation.structural.overlap import diagnose_overlap
from lightning_structdl.estimation.structural.predictor import ParameterPredictor
from lightning_structdl.estimation.structural.sensitivity import measure_sensitivity
from lightning_structdl.estimation.structural.shared_error import diagnose_shared_error, shared_error
from lightning_structdl.estimation.structural.stages import StructuralPass
from lightning_structdl.estimation.structural.standings import report_standings
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.model import Specification
from lightning_structdl.targets.base import Target

TRIAL_ROWS = 32
"""The loss and the targets are tried on so many rows before anything is trained."""


class StructuralPlan(Plan[Specification]):
    def __init__(
        self, model: Specification, method: Method, data: Dataset, targets: Sequence[Target], seed: int
    ) -> None:
        self.method = method
        super().__init__(model, data, targets, seed)

    def make_folds(self) -> list[Fold]:
        model, method, covariates = self.model, self.method, self.sample.x.names
        model.check_data(self.sample)
        self._try_loss()
        controls = 0 if method.control is None else method.control.check(model, self.sample, self.targets)
        curved = method.control is not None and method.control.curved(model, covariates)
        self.space = space = model.space(covariates, controls, curved=curved)
        if method.lambda_estimator is not None:
            method.lambda_estimator.check(space)
        require(
            not (method.adversary and space.classical), "an adversary perturbs covariates, but no parameter has any."
        )
        return [Fold(0, 0, self.seed, None)] if space.classical else self.data.plan(self.seed)

    def _try_loss(self) -> None:
        model, name, seen = self.model, type(self.model).__name__, self.sample.loss_weights > 0
        y, t = self.sample.y[seen], self.sample.t[seen]
        start, names = model.starts(y, t), model.parameter_names
        require(start.shape == (len(names),), f"{name}.start must return a value for each of {listing(names)}.")
        shape = model.losses(y[:TRIAL_ROWS], t[:TRIAL_ROWS], start[None], model.tunings(y, t)).shape
        require(
            shape == (len(y[:TRIAL_ROWS]), model.loss_terms),
            f"{name}.loss must return one value a row, and not their mean or sum.",
        )

    def try_target(self, target: Target, x: Columns) -> tuple[list[str], int]:
        model, t = self.model, self.sample.t[:TRIAL_ROWS]
        try:
            labels = target.labels(model, x)
            means = target.columns(model, t, t.new_ones(len(t), len(model.parameter_names)), x.first(len(t))).mean(0)
        except InputError as error:
            raise InputError(f"{type(model).__name__} cannot supply {type(target).__name__}: {error}") from error
        count = len(target.combine(means.detach()))
        labels = [f"{labels[0]}[{number}]" for number in range(count)] if len(labels) == 1 < count else labels
        require(len(labels) == count, f"{type(target).__name__} has {len(labels)} labels for {count} estimates.")
        return labels, len(means)

    def begin_pass(self, folds: list[Fold], device: torch.device) -> Pass:
        return StructuralPass(self, self.method, self.space, folds, device)

    def predictor(self, fitted: dict[str, Any]) -> ParameterPredictor:
        encoder, names = Encoder(()) if self.space.classical else self.sample.encoder, self.model.parameter_names
        return ParameterPredictor(encoder.names, names, encoder.to_json(), fitted, self.space.bounds)

    def completed(self, records: Sequence[FoldRecord]) -> Sequence[FoldRecord]:
        control, folds = self.method.control, cast(Sequence[StructuralRecord], records)
        if control is None:
            return without_leftover(folds, self.space, self.sample)
        if self.space.classical or not control.may_fall_back(self.model, self.sample):
            return records
        stages = FirstStages(folds, self.sample, control.names(self.sample))
        return records if stages.supported else stages.partially_linear(slope_multiples(self))

    def bias(self, records: Sequence[FoldRecord]) -> Tensor:
        return curvature_bias(cast(Sequence[StructuralRecord], records), self.sample.weights)

    def shared_error(self, records: Sequence[FoldRecord]) -> float:
        return shared_error(cast(Sequence[StructuralRecord], records))

    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        folds, x = self.first_splitting(records, StructuralRecord), self.all_rows()
        if not self.space.classical:
            checks: list[Callable[[], None]] = [
                lambda: diagnose_training(folds, findings),
                lambda: report_standings(folds, findings),
                lambda: diagnose_shared_error(folds, findings),
                lambda: diagnose_leftover(folds, findings),
                lambda: diagnose_overlap(folds, self.model.parameter_names, findings),
                lambda: diagnose_missed(folds, self.space, findings),
            ]
            for check in tracked(checks, "checking the fit"):
                check()
                trim()
        if self.method.control is not None:
            splittings = cast(list[list[StructuralRecord]], self.splittings(records))
            self.method.control.diagnose_instruments(splittings, self.model, findings, self.space.classical)
            self.method.control.diagnose(folds, findings)
            if findings.values["first_stage"].get("partially_linear") and self._only_endogenous_slopes():
                # Partially linear IV weights rows by how much their instruments vary, so it needs no overlap.
                findings.warnings[:] = [each for each in findings.warnings if not isinstance(each, OverlapWarning)]
        measure_sensitivity(self, records, self.space, findings)
        cautions = (target.caution(self.model, self.sample.t, findings.parameters, x) for target in self.scored)
        for caution in dict.fromkeys(cautions):
            findings.warn(caution, InferenceWarning, str(caution))

    def _only_endogenous_slopes(self) -> bool:
        control = self.method.control
        endogenous, _ = split_treatments(self.sample, None if control is None else control.endogenous)
        return bool(slope_multiples(self)[endogenous].any(0).all())
