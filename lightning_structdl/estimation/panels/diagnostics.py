"""Which units a panel's slopes come from, and whether the covariates leave them enough to go on."""

from torch import Tensor

from lightning_structdl.core.exceptions import OverlapWarning, listing
from lightning_structdl.estimation.panels.constant import panel_of
from lightning_structdl.estimation.panels.stages import PanelRecord
from lightning_structdl.numerics.units import Units
from lightning_structdl.specification.findings import Findings

LITTLE_LEFT, BOUNDED_ROWS = 0.05, 0.05
"""A run warns if the covariates leave less than this share of a treatment's variance, or bound this share of rows."""


def count_units(regressors: Tensor, uninformative: Tensor, findings: Findings) -> None:
    """The topic "fixed_effects". `uninformative` marks the rows of units whose outcome tells nothing."""
    sample, panel = findings.sample, panel_of(findings.sample)
    units = Units(panel.units, sample.weights)
    single, moving = units.sizes == 1, units.varies(regressors.T).any(0)
    kinds = {
        "informative_units": moving & ~uninformative,
        "singletons": single,
        "units_with_fixed_treatment": ~moving & ~single,
        "units_with_fixed_outcome": moving & uninformative,
    }
    counts = {name: round(float((rows / units.sizes).sum())) for name, rows in kinds.items()}
    findings.values["fixed_effects"] = {"units": units.count, "periods": len(panel.period_labels), **counts}


def diagnose_residuals(whole: PanelRecord, regressors: Tensor, names: list[str], findings: Findings) -> None:
    """`regressors` are net of unit and period effects, and the record's residuals of the covariates too."""
    weights, bounded = findings.sample.weights, int(whole.regularised.sum())
    left = weights @ whole.residuals.square() / (weights @ regressors.square())
    findings.values["within"] = {"share_of_variance_left": float(left.min()), "rows_bounded": bounded}
    determined = listing(name for name, share in zip(names, left, strict=True) if share < LITTLE_LEFT)
    findings.warn(
        determined,
        OverlapWarning,
        f"Within units, the covariates nearly determine {determined}: they leave {left.min():.1%} of the variance. "
        "Leave out covariates that predict only the treatment.",
    )
    findings.warn(
        bounded > BOUNDED_ROWS * len(weights),
        OverlapWarning,
        f"Overlap is poor: for {bounded:,} of {len(weights):,} rows, units with such covariates hardly change their "
        "treatment, so slopes rest on extrapolation. Restrict the sample with 'where', or hold slopes constant.",
    )
