"""The dates at which covariates are read. Each has one fit of the trend and one of the cohorts, for all its cells."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.did.adoption import Adoption, Cell


@dataclass(frozen=True)
class Vintage:
    """The cells that share their covariates.

    Attributes:
        suffix: What tells its fits from the other vintages'.
        anchors: (units,), the row that has each unit's covariates; -1 for a unit that takes no part.
    """

    suffix: str
    anchors: Tensor
    cells: list[Cell]

    @property
    def window(self) -> slice:
        """The periods that its cells span."""
        ends = [period for cell in self.cells for period in (cell.base, cell.period)]
        return slice(min(ends), max(ends) + 1)


def vintages(adoption: Adoption, sample: Sample) -> list[Vintage]:
    """One if no covariate changes within a unit. Otherwise one for each base period, of its untreated units."""
    rows, cohorts, x = adoption.rows, adoption.cohorts, sample.x.stored
    firsts = rows.masked_fill(rows < 0, len(sample)).amin(1)
    if torch.equal(x, x[firsts[adoption.panel.units]]):
        return [Vintage("", firsts.masked_fill(cohorts < 0, -1), adoption.cells)]
    return [
        Vintage(
            f" from {adoption.label(base)}",
            rows[:, base].masked_fill(cohorts <= base + adoption.anticipation, -1),
            [cell for cell in adoption.cells if cell.base == base],
        )
        for base in sorted({cell.base for cell in adoption.cells})
    ]
