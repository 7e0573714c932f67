"""The variance that cross-fitting hides when the residuals are more θ̂'s error than noise.

A row's held-out error depends on which other rows were drawn, and theirs on it. So the folds' means are correlated,
and that part of the scores' variance counts up to twice (as for cross-validation: Bengio and Grandvalet 2004).
"""

import math
from collections.abc import Sequence

import torch

from lightning_structdl.core.exceptions import InferenceWarning
from lightning_structdl.estimation.fold import FoldFit
from lightning_structdl.estimation.records import StructuralRecord
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.specification.findings import Findings

LEAST_SHARE = 0.2
"""Below this the error comes mostly from the training rows' noise, which does not count twice."""
NOISELESS = 0.02
"""With less than this share of the constant fit's residual variance left, an outcome counts as having no noise."""
MAX_ROWS = 10_000
"""So many rows give a mean square closely enough."""


def residual_variances(fit: FoldFit) -> list[float]:
    """The mean squared gradient of the loss on the fold's training rows, and on its held-out rows.

    At the constant fit both are about 1.
    """
    found = []
    for part in (fit.train.rows, fit.test):
        rows = part[:: len(part) // MAX_ROWS + 1]
        weights, squares = (
            fit.sample.loss_weights[rows],
            fit.loss_gradient(fit.batch(rows), fit.theta_at(rows)).square(),
        )
        found.append(float(weights @ squares.mean(1).where(weights > 0, 0.0) / weights.sum().clamp_min(TINY)))
    return found


def shared_error(records: Sequence[StructuralRecord]) -> float:
    """θ̂'s share of the held-out residuals' variance, or zero if that is small.

    Fitting noise lowers the residuals of the training rows about as much as it raises those of others, so the noise is
    taken as the geometric mean of the two. Where there is almost no noise, the training rows' residuals are θ̂'s too.
    """
    parts = [record.residual_variances for record in records if record.residual_variances is not None]
    if not parts:
        return 0.0
    seen, held_out = (sum(each) / len(parts) for each in zip(*parts, strict=True))
    share = 1 - math.sqrt(seen / max(held_out, TINY))
    return 0.0 if share <= LEAST_SHARE else 1.0 if held_out < NOISELESS else share


def diagnose_shared_error(records: Sequence[StructuralRecord], findings: Findings) -> None:
    """A bias is the product of the errors in θ̂ and r̂, so it rivals a standard error that is itself θ̂'s error."""
    if share := shared_error(records):
        findings.values["shared_error"] = {"share": share}
        scores, values = (torch.cat([getattr(record, name) for record in records]) for name in ("scores", "values"))
        findings.warn(
            share == 1 and ((scores - values).var(0) > values.var(0)).any(),
            InferenceWarning,
            f"The covariates leave under {NOISELESS:.0%} of the outcome's variance, and that is mostly error in θ(x), "
            "not noise. The estimate is precise, but its bias may be as large as its standard error, which was raised "
            "by up to 41%. Read the interval as rough, and derive any columns that you know to matter.",
        )
