"""The stored form of a series, which is also its function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import PlainWeights, Reader
from lightning_structdl.series.terms import Member, TermTable, coefficients_of, limited_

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
        values = basis(x)
        low, high = values.amin(1, keepdim=True), values.amax(1, keepdim=True)
        limits = torch.stack([low.lerp(high, -REACH), high.lerp(low, -REACH)])
        return cls(basis, limits, coefficients_of(members, outputs, x.device))

    def __call__(self, x: Tensor) -> Tensor:
        """(columns, rows) → (rows, outputs)."""
        return (self.coefficients @ limited_(self.basis(x), *self.limits)).T


@dataclass(frozen=True)
class SeriesWeights(PlainWeights):
    """A series in the features at `positions` and their `indices` (indices, positions), and one in the controls."""

    positions: Tensor
    indices: Tensor
    covariates: TermSum
    controls: TermSum | None

    def pruned(self) -> "SeriesWeights":
        """The same without the features and the indices that no term uses."""
        features, columns = len(self.positions), self.covariates.basis.columns
        used = torch.zeros(features + len(self.indices), dtype=torch.bool, device=self.device).index_fill_(
            0, columns, True
        )
        indices = self.indices[used[features:]]
        used[:features] |= indices.any(0)
        basis, kept = replace(self.covariates.basis, columns=used.cumsum(0)[columns] - 1), used[:features]
        covariates = replace(self.covariates, basis=basis)
        return replace(self, positions=self.positions[kept], indices=indices[:, kept], covariates=covariates)

    @property
    def device(self) -> torch.device:
        return self.positions.device

    def of_covariates(self, read: Reader) -> Tensor:
        own = read(self.positions)
        return self.covariates(torch.cat([own, self.indices @ own]))

    def control_curve(self, v: Tensor) -> Tensor:
        if self.controls is None:
            return super().control_curve(v)
        return self.controls(v.float().to(self.device).T).to(v.device).double()
