"""All that a finished fold leaves. It is what ranks exchange, and what an interrupted run keeps."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from lightning_structdl.core.records import Record
from lightning_structdl.core.scratch import release
from lightning_structdl.estimation.variance import Variance
from lightning_structdl.learners.base import History, Standings

Rows = TypeVar("Rows", bound=Tensor | Record)


@dataclass(frozen=True)
class FoldRecord(Record):
    """What every estimator leaves for a fold. Each tensor has a row for each held-out row.

    Attributes:
        rows: Their positions in the sample.
        parameters: θ̂(x), or whatever the model predicts.
        values: H, a column for each mean that the targets need.
        scores: ψ, likewise.
        fitted: The stored weights, from which the run predicts and estimates further targets.
        history: How the training went, if there was any.
    """

    rows: Tensor
    parameters: Tensor
    values: Tensor
    scores: Tensor
    variance: Variance
    fitted: Record
    history: History | None


@dataclass(frozen=True)
class LambdaRecord(Record):
    """Λ̂(x): its least and greatest whitened eigenvalue, the overlap that it implies, and the matrix if it is small.

    `reliance` and `information`, both (rows, k), are what `numerics.scores.demands` gives.
    """

    eigenvalues: Tensor
    overlap: Tensor
    matrices: Tensor | None
    reliance: Tensor | None = None
    information: Tensor | None = None


@dataclass(frozen=True)
class ControlRecord(Record):
    """A control function on the held-out rows.

    Attributes:
        m: What it adds to the index.
        linear: Whether the first stage learned nothing, and gave way to a linear one.
        residuals: The first stage's.
        moved: What the instruments add to the first stage's prediction.
        controls: V, standardised.
        pull: The loss's downward slope in the intercept without m, which V predicts if it is needed.
        held_fixed: The regressors of that test, beside which V varies only through the instruments.
        instruments: The instruments, as the covariates and the exogenous treatments predict them.
    """

    m: Tensor
    linear: bool
    residuals: Tensor
    moved: Tensor
    controls: Tensor
    pull: Tensor
    held_fixed: Tensor
    instruments: Tensor | None = None


@dataclass(frozen=True)
class DerivativeRecord(Record):
    """What each held-out row's scores are made of, in the fold's coordinates, for p parameters and k columns of H.

    Attributes:
        representer: r̂(x), (rows, p, k). `Findings.jacobian` takes its columns to the estimates.
        target_gradient: H_θ at the row's own treatment, (rows, p, k).
        loss_gradient: ℓ_θ, (rows, p).
        hessian: ℓ_θθ, (rows, p, p).
        rows: Their positions in the sample, if they are only a random part of the held-out rows.
    """

    representer: Tensor
    target_gradient: Tensor
    loss_gradient: Tensor
    hessian: Tensor
    rows: Tensor | None = None


@dataclass(frozen=True)
class CurvatureRecord(Record):
    """What the bias from squared errors in θ̂ is estimated from, in the user's units.

    Attributes:
        second_derivatives: The held-out rows' mean ψ_θθ, (k, p, p).
        steps: Each held-out row's Newton step with the mean Hessian, (rows, p).
        seen: The positions of some rows that the fold trained on.
        parameters: Its θ̂(x) for those.
    """

    second_derivatives: Tensor
    steps: Tensor
    seen: Tensor
    parameters: Tensor


@dataclass(frozen=True)
class RelevanceRecord(Record):
    """What makes rows alike in the eyes of a fold's θ̂.

    Attributes:
        covariates: (covariates,), how much each moves it.
        levels: (all rows, equations), its unit-free value along each equation's first parameter. None in a large table.
    """

    covariates: Tensor
    levels: Tensor | None


@dataclass(frozen=True)
class StructuralRecord(FoldRecord):
    """A structural model's fold.

    Attributes:
        losses: At θ̂(x) and at the constant fit.
        regularised: Whether r was trimmed or bounded.
        propensities: (rows, arms), in the order of `arms_of`. None for a dose, and with a first stage.
        derivatives: None if they would be too large to keep.
        relevance: None where no leftover bias is estimated.
        leftover: That bias in each mean score of the splitting, once it has been taken off.
    """

    losses: Tensor
    regularised: Tensor
    lambdas: LambdaRecord | None
    control: ControlRecord | None
    standings: dict[str, Standings] = field(default_factory=dict)
    _: KW_ONLY
    propensities: Tensor | None = None
    derivatives: DerivativeRecord | None = None
    curvature: CurvatureRecord | None = None
    residual_variances: list[float] | None = None
    relevance: RelevanceRecord | None = None
    leftover: list[float] | None = None


@dataclass(frozen=True)
class DrawRecord(Record):
    """The estimates of one bootstrap draw."""

    estimates: Tensor


def by_row(records: Sequence[FoldRecord], parts: Sequence[Rows]) -> Rows:
    """A part of each record of one splitting, joined in the table's order. It is a tensor, or a record of them."""
    return in_order([record.rows for record in records], parts)


def derivative_rows(records: Sequence[StructuralRecord]) -> list[Tensor]:
    """For each record that has derivatives, the positions of their rows."""
    found = ((record.rows, record.derivatives) for record in records)
    return [rows if each.rows is None else each.rows for rows, each in found if each is not None]


def in_order(rows: Sequence[Tensor], parts: Sequence[Rows]) -> Rows:
    """Parts that hold these rows, no row twice, joined in the rows' order."""
    first: Rows = parts[0]
    if not isinstance(first, Tensor):
        names = [name for name, value in vars(first).items() if isinstance(value, Tensor)]
        return replace(first, **{n: in_order(rows, [getattr(part, n) for part in parts]) for n in names})
    count = sum(map(len, rows))
    if any(len(each) and each.max() >= count for each in rows):
        return torch.cat(list(parts))[torch.cat(list(rows)).argsort()]  # type: ignore
    joined = first.new_empty(count, *first.shape[1:])  # Every row is there, so none needs sorting.
    for positions, part in zip(rows, parts, strict=True):
        joined[positions] = part  # type: ignore[assignment]
    release()
    return joined  # type: ignore[return-value]
