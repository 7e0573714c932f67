"""The stored form of a series, which is also its function."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import PlainWeights
from lightning_structdl.series.terms import Member, TermTable, coefficients_of

REACH = 0.5
"""In a new row, a term may pass the range that it had in training by this share of that range."""


@dataclass(frozen=True)
class TermSum(Record):
    """A sum of terms, each kept within limits (2, terms, 1), with coefficients (outputs, terms)."""

    basis: TermTable
    limits: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, members: Sequence[Member], x: Tensor, outputs: int) -> "TermSum":
        basis = TermTable.of([each.term for each in members], x.device)
        low, high = basis(x).aminmax(dim=1, keepdim=True)
        limits = torch.stack([low.lerp(high, -REACH), high.lerp(low, -REACH)])
        return cls(basis, limits, coefficients_of(members, outputs, x.device))

    def __call__(self, x: Tensor) -> Tensor:
        """(columns, rows) → (rows, outputs)."""
        return (self.coefficients @ self.basis(x).clamp(*self.limits)).T


@dataclass(frozen=True)
class SeriesWeights(PlainWeights):
    """A series in the features at `positions` and their `indices` (indices, positions), and one in the controls."""

    positions: Tensor
    indices: Tensor
    covariates: TermSum
    controls: TermSum | None

    @property
    def device(self) -> torch.device:
        return self.positions.device

    def of_covariates(self, x: Tensor) -> Tensor:
        own = x.T.index_select(0, self.positions)
        return self.covariates(torch.cat([own, self.indices @ own]))

    def control_curve(self, v: Tensor) -> Tensor:
        if self.controls is None:
            return super().control_curve(v)
        return self.controls(v.float().to(self.device).T).to(v.device).double()
