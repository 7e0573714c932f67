"""How far an omitted confounder could move a run's estimates: bounds, robustness values and benchmarks."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import pandas as pd

from lightning_structdl.core.exceptions import InferenceWarning, StructDLWarning, listing, require, unknown
from lightning_structdl.core.notices import warn
from lightning_structdl.estimation.predictor import Predictor
from lightning_structdl.estimation.structural.predictor import ParameterPredictor
from lightning_structdl.estimation.structural.sensitivity import is_intercept
from lightning_structdl.numerics.sensitivity import Exposure, strength
from lightning_structdl.results.facts import Facts
from lightning_structdl.targets.base import Target

TOPIC = "sensitivity"
_LIMITS = ["lower", "upper", "ci_low", "ci_high"]


def require_exogenous(run: Facts, predictor: Predictor, analysis: str) -> None:
    """Refuse a run whose estimates rest on anything but the covariates."""
    data = run.config["data"]
    designs = {"instruments": run.layout.instruments, "selected": data.get("selected"), "unit": data.get("unit")}
    given = [f"data.{name}" for name, value in designs.items() if value]
    require(
        not given and isinstance(predictor, ParameterPredictor),
        f"{analysis} is not available for {run.model}{f' with {listing(given)}' * bool(given)}. It needs a model "
        "whose treatment is as good as random given the covariates: no instruments, selection, panel or NPIV.",
    )


@dataclass(frozen=True)
class Sensitivity:
    """A run whose diagnostics hold the scale of each estimate's bias."""

    run: Facts

    @classmethod
    def of(cls, run: Facts, predictor: Predictor, rescored: Callable[[], Facts]) -> "Sensitivity":
        """A run that an earlier release saved gets its scales from being scored again. Its estimates stay its own."""
        require_exogenous(run, predictor, "sensitivity analysis")
        require(
            any(map(is_intercept, predictor.names)),
            f"sensitivity analysis is not available for this {run.model}: a confounder acts through a parameter named "
            f"'intercept', and it has only {listing(predictor.names)}.",
        )
        source = run if TOPIC in run.diagnostics else rescored()
        require(
            TOPIC in source.diagnostics,
            f"sensitivity analysis is not available for {listing(run.labels)}. It needs a target that reads the "
            "parameters and that the fit itself does not define, such as Contrast or MarginalEffect. A large run "
            "with very many estimates must be asked for fewer at once, with `estimate`.",
        )
        return cls(replace(run, diagnostics=run.diagnostics | {TOPIC: source.diagnostics[TOPIC]}))

    @property
    def exposures(self) -> dict[str, Exposure]:
        """By label, for the estimates that have a bound."""
        run, terms = self.run, self.run.diagnostics[TOPIC]["terms"]
        return {
            label: Exposure(run.estimates[k], abs(run.covariance[k][k]) ** 0.5, **terms[label])
            for k, label in enumerate(run.labels)
            if label in terms
        }

    @property
    def featured(self) -> str:
        """The estimate that stands for the run: the first effect, since nobody asks whether a level could be zero."""
        labels = [label for label, each in self.exposures.items() if each.scale > 0]
        return min(labels, key=lambda label: ("MeanOutcome(" in label or "intercept" in label, " | " in label))

    def critical(self, level: float) -> float:
        """Each limit is one-sided: the truth cannot be both below the lower bound and above the upper one."""
        require(isinstance(level, Real) and 0.5 < level < 1, f"level must lie between 0.5 and 1, not {level!r}.")
        return float(self.run.reference_distribution(level).ppf(level))

    def sentence(self) -> str:
        value = self.exposures[self.featured].robustness_value(1.0, 0.0)
        return (
            f"To bring {self.featured} to zero, an omitted confounder would have to explain at least {value:.1%} of "
            "what the covariates leave unexplained in both the outcome and the treatment."
        )

    def bounds(self, outcome: float, treatment: float, rho: float, level: float, null: float) -> pd.DataFrame:
        """The table of `Result.sensitivity`."""
        for name, share in (("outcome", outcome), ("treatment", treatment)):
            require(
                isinstance(share, Real) and 0 <= share < 1,
                f"{name} is the share that a confounder explains, from 0 to below 1 as 0.03 is, not {share!r}.",
            )
        check_scenario(rho, null)
        critical = self.critical(level)
        rows = {
            label: [
                *_limits(each, strength(outcome, treatment, rho), critical),
                *(each.robustness_value(rho, null, margin) for margin in (0.0, critical)),
            ]
            for label, each in self.exposures.items()
        }
        return self._table(rows, [*_LIMITS, "robustness_value", "robustness_value_ci"])

    def benchmark(
        self, model: Any, data: Any, targets: list[Target], named: str | Sequence[str], rho: float | None, level: float
    ) -> pd.DataFrame:
        """The table of `Result.sensitivity_benchmark`, given fresh copies of the run's model, data and targets."""
        names = [named] if isinstance(named, str) else list(named)
        check_scenario(1.0 if rho is None else rho, 0.0)
        critical, short = self.critical(level), self._without(model, data, targets, names)
        long_fit, short_fit = (each.run.diagnostics[TOPIC] for each in (self, short))
        # Twice the fall in the loss is, to second order, the residual variance that the covariates explain.
        outcome = max(2 * (short_fit["loss"] - long_fit["loss"]) / long_fit["dispersion"], 0.0)
        rows, others = {}, short.exposures
        for label, each in self.exposures.items():
            if label in others and others[label].scale > 0:
                treatment = max((each.scale / others[label].scale) ** 2 * (1 + outcome) - 1, 0.0)
                shift = others[label].estimate - each.estimate
                worst = each.scale * math.sqrt(outcome * treatment / (1 + treatment))
                own = shift / max(worst, abs(shift)) if shift else 0.0
                size = strength(min(outcome, 1), treatment, own if rho is None else rho) if treatment < 1 else None
                limits = [-math.inf, math.inf] * 2 if size is None else _limits(each, size, critical)
                rows[label] = [min(outcome, 1), min(treatment, 1), own, shift, *limits]
        table = self._table(rows, ["outcome", "treatment", "own_rho", "shift", *_LIMITS])
        table.insert(1, "benchmark", ", ".join(names))
        return table

    def _without(self, model: Any, data: Any, targets: Sequence[Target], names: list[str]) -> "Sensitivity":
        """The same fit, on the same rows and folds, with these covariates left out."""
        require(names, "name the covariates that the confounder is to be compared with.")
        for name in set(names) - set(data.covariates):
            raise unknown("the benchmark must be among the run's covariates, and the covariate", name, data.covariates)
        require(model.loss_terms == 1, "a benchmark compares one outcome's residuals. Fit each outcome by itself.")

        def others(columns: list[str]) -> list[str]:
            return [name for name in columns if name not in names]

        data.covariates, data.categorical, data.numeric = map(others, (data.covariates, data.categorical, data.numeric))
        data.baseline = {name: level for name, level in data.baseline.items() if name not in names}
        model.restrictions = {
            name: replace(rule, covariates=others(rule.covariates)) if rule.covariates else rule
            for name, rule in model.restrictions.items()
        }
        config, bounded = self.run.config, [target for target in targets if not target.depends_on_fit]
        limits = {name: each for name, each in config.get("trainer", {}).items() if name.startswith("max_")}
        with warnings.catch_warnings():  # This fit is confounded on purpose, and its intervals are not reported.
            warnings.simplefilter("ignore", StructDLWarning)
            run = model.cross_fit(data, bounded, config["seed_everything"], limits, {})._facts
        require(TOPIC in run.diagnostics, f"the fit without {listing(names)} has no bound to compare with.")
        return Sensitivity(run)

    def _table(self, rows: dict[str, list[float]], columns: list[str]) -> pd.DataFrame:
        if lacking := [label for label in self.run.labels if label not in rows]:
            reason = "A quantity that the fit itself defines would change with the confounder."
            warn(InferenceWarning(f"There is no bound for {listing(lacking)}, whose rows are left empty. {reason}"))
        table = pd.DataFrame(list(rows.values()), list(rows), columns, float).reindex(self.run.labels)
        table.insert(0, "estimate", self.run.estimates)
        return table.rename_axis("target").reset_index()


def check_scenario(rho: float, null: float) -> None:
    require(isinstance(rho, Real) and abs(rho) <= 1, f"rho is a correlation, from -1 to 1, not {rho!r}.")
    require(isinstance(null, Real) and math.isfinite(null), f"null must be a finite number, not {null!r}.")


def _limits(exposure: Exposure, size: float, critical: float) -> list[float]:
    return [exposure.limit(size, side, margin) for margin in (0.0, critical) for side in (-1, 1)]
