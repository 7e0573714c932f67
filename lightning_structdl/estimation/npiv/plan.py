"""The plan of an NPIV fit."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_structdl.core.components import describe
from lightning_structdl.core.exceptions import listing, require
from lightning_structdl.core.records import Record
from lightning_structdl.data.folds import Fold, ThreeWay
from lightning_structdl.data.sample import Columns, Sample
from lightning_structdl.estimation.endogeneity.linear import report_linear
from lightning_structdl.estimation.endogeneity.strength import report_strength
from lightning_structdl.estimation.npiv.curve import CurveRecord
from lightning_structdl.estimation.npiv.diagnostics import diagnose_curve, diagnose_errors, diagnose_sieve
from lightning_structdl.estimation.npiv.function import FunctionPredictor
from lightning_structdl.estimation.npiv.method import Method
from lightning_structdl.estimation.npiv.stages import NPIVPass
from lightning_structdl.estimation.npiv.targets import Derivative, Height, quantities
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.estimation.records import DrawRecord
from lightning_structdl.numerics.distance import Projection
from lightning_structdl.numerics.instruments import Strength, effective_f
from lightning_structdl.specification.findings import Findings
from lightning_structdl.targets.base import Target
from lightning_structdl.targets.points import moved

COLLINEAR = 1e-11
"""The share of a treatment's variance, left by the covariates, that is only rounding."""
SIEVE_CELLS, NETWORK_CELLS, CELLS_PER_UNIT = 60, 200, 10
"""About how many numbers a fit holds for each row: with a sieve, with a network, and for each of its hidden units."""


class NPIVPlan(Plan[Method]):
    def make_folds(self) -> list[Fold]:
        model, data, sample, seed = self.model, self.data, self.sample, self.seed
        self._check_data(sample)
        for target in self.targets:
            self.try_target(target, self.all_rows())
        self.wanted = [each for target in self.targets for each in quantities(target, sample.layout, self.all_rows())]
        problem = model.problem(sample)
        self.roles, self.spaces = problem.roles, model.spaces_for(problem, sample.weights)
        self.strength = self._first_stage(sample, problem.inputs)
        if model.network is not None:
            model.architecture(problem)
        require(
            not model.bootstrap or sample.second_clusters is None,
            "NPIV's bootstrap redraws clusters of one kind, and takes no two-way clusters. Leave bootstrap unset.",
        )
        has_derivatives = any(isinstance(each, Derivative) for each in self.wanted)
        draws = [Fold(0, 0, seed, None, draw) for draw in range(model.bootstrap * has_derivatives)]
        if not any(each.cross_fitted for each in self.model.estimators):
            return [Fold(0, 0, seed, None), *draws]
        require(
            data.splitting.holds_out and not isinstance(data.splitting, ThreeWay),
            f"NPIV's cross-fitted estimators cannot use {type(data.splitting).__name__}. Leave data.splitting unset.",
        )
        return data.plan(seed) + draws

    def _check_data(self, sample: Sample) -> None:
        layout, outcome = sample.layout, sample.layout.outcomes[0]
        require(sample.selected is None, "NPIV takes no 'selected'. Use a structural model, such as Linear.")
        require(not layout.options, "NPIV takes no 'options'. Use ConditionalLogit.")
        require(len(layout.outcomes) == 1, f"NPIV takes one outcome, not {listing(layout.outcomes)}. Fit each in turn.")
        labels = layout.levels.get(outcome, [])
        if len(labels) > 2:
            layout.require_quantity(
                outcome, f"outcome {outcome!r} has {len(labels)} labels, but NPIV needs numbers or two labels."
            )
        instruments = layout.expanded(layout.instruments)
        require(
            len(instruments) >= len(layout.columns),
            f"there are too few instruments: NPIV needs one for each endogenous treatment ({listing(layout.columns)}), "
            f"but data.instruments gives {listing(instruments) or 'none'}. Add instruments, or make an exogenous "
            "treatment a covariate.",
        )

    def _first_stage(self, sample: Sample, inputs: Tensor) -> dict[str, Strength]:
        """Each treatment's F, after refusing one that cannot be told from the covariates."""
        t, weights = inputs[:, : len(self.roles.treatments)], sample.weights / len(sample)
        controls = Projection(self.spaces[False].controls(inputs), weights)
        left = (t - controls(t)) / t.std(0)
        require(
            torch.linalg.eigvalsh(left.T @ left / len(left))[0] > COLLINEAR,
            f"the covariates determine a treatment, or a combination of {listing(sample.layout.columns)}, so its "
            "effect cannot be told from theirs. Leave out the covariates that do.",
        )
        strengths = effective_f(t, self.spaces[False].excluded(inputs), controls, sample.clustering)
        return dict(zip(sample.layout.columns, strengths, strict=True))

    def try_target(self, target: Target, x: Columns) -> tuple[list[str], int]:
        sample, chosen = self.sample, self.model.estimators
        wanted = quantities(target, sample.layout, x)
        for each in wanted:
            moved(sample.layout, sample.t[:1], each.point)
        suffixes = [f": {each.name}" for each in chosen] if len(chosen) > 1 else [""]
        labels = [each.label + suffix for each in wanted for suffix in ([""] if isinstance(each, Height) else suffixes)]
        return labels, len(labels)

    def cells_per_row(self) -> int:
        network = self.model.network
        return SIEVE_CELLS if network is None else NETWORK_CELLS + CELLS_PER_UNIT * network.width * network.depth

    def begin_pass(self, folds: list[Fold], device: torch.device) -> NPIVPass:
        return NPIVPass(self, self.spaces, folds, device)

    def predictor(self, fitted: dict[str, Any]) -> FunctionPredictor:
        model, encoder, key = self.model, self.sample.encoder, self.model.estimators[0].stored_under
        columns, layout = model.layout.treatments + encoder.names, describe(model.layout)
        return FunctionPredictor(columns, model.parameter_names, encoder.to_json(), fitted, layout, key)

    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        report_strength(
            findings, self.strength, "Find stronger instruments, or use fewer or a smaller instrument_basis."
        )
        report_linear(findings)
        diagnose_sieve(self.spaces[self.model.estimators[0].optimal], self.roles, self.wanted, findings)
        # What gives each estimate: an estimator of a derivative, or a point of the curve.
        sources = [
            source for each in self.wanted for source in ([each] if isinstance(each, Height) else self.model.estimators)
        ]
        estimators = {k: each for k, each in enumerate(sources) if not isinstance(each, Height)}
        diagnose_errors(self.model, estimators, self.first_splitting(records, DrawRecord), findings)
        heights = {findings.labels[k]: each for k, each in enumerate(sources) if isinstance(each, Height)}
        band = next((each.band for each in self.first_splitting(records, CurveRecord)), None)
        diagnose_curve(heights, band, self.spaces[False], self.roles, findings)
