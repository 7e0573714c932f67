"""The checked rows of a table, as tensors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InputError, require, unknown
from lightning_structdl.data import cells, codes
from lightning_structdl.data.covariates import Encoder, refuse_infinite
from lightning_structdl.data.expressions import column
from lightning_structdl.data.layout import Layout
from lightning_structdl.data.panel import Panel
from lightning_structdl.networks.features import Features


class ColumnNeeded(InputError):
    """A target reads a column that the sample lacks. If it was only left unread, the fit starts again with it."""

    column = ""


@dataclass(frozen=True)
class Sample:
    """The rows that a fit uses, as a table and as tensors.

    Attributes:
        frame: The rows that are used, on the input's index, with derived columns.
        y: (rows, outcomes), float64. Zero where the outcome is not seen.
        t: (rows, columns), float64, as `layout` describes.
        x: The encoded covariates.
        weights: (rows,), with mean 1.
        clusters: (rows,), numbered from 0; None without clusters. In a panel each holds whole units.
        selected: (rows,), 1 where the outcome is seen; None without selection.
        notes: What was dropped, imputed or guessed.
        originals: (rows,), the row of the table that each is a copy of, from 0; None if no copies must stay together.
        panel: Each row's unit and period; None if the table is no panel.
        second_clusters: (rows,), numbered from 0; None unless the clusters have two dimensions.
        unread: The columns of a large file that nothing needed.
    """

    frame: pd.DataFrame
    layout: Layout
    encoder: Encoder
    y: Tensor
    t: Tensor
    x: Features
    weights: Tensor
    clusters: Tensor | None
    selected: Tensor | None
    notes: list[str]
    originals: Tensor | None = None
    panel: Panel | None = None
    second_clusters: Tensor | None = None
    unread: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.y)

    @property
    def clustering(self) -> Tensor | None:
        """What a covariance is clustered by: (rows,), or (rows, 2) in two dimensions."""
        if self.clusters is None or self.second_clusters is None:
            return self.clusters
        return torch.stack([self.clusters, self.second_clusters], dim=1)

    @property
    def cluster_count(self) -> int | None:
        """How many clusters there are, in the dimension that has fewer."""
        return None if self.clustering is None else int(self.clustering.amax(0).min()) + 1

    def cluster_correction(self, coefficients: int) -> float:
        """The usual factor on a clustered covariance, G/(G − 1)·(N − 1)/(N − K); 1 without clusters."""
        if (clusters := self.cluster_count) is None:
            return 1.0
        return clusters / (clusters - 1) * (len(self) - 1) / max(len(self) - coefficients, 1)

    @property
    def is_crossed(self) -> bool:
        """Whether folds are blocks of two dimensions of clusters. They are not where that would part a unit's rows."""
        second = self.second_clusters
        return second is not None and (self.panel is None or not self.panel.straddling(second).any())

    @property
    def blocks(self) -> Tensor | None:
        """(rows,), numbered from 0: the rows that no split may part. They are a cluster, or the copies of one row."""
        return self.originals if self.clusters is None else self.clusters

    @property
    def firsts(self) -> np.ndarray:
        """(rows,): whether each is a row of the table, and not a further copy of one."""
        originals = np.arange(len(self)) if self.originals is None else self.originals.cpu().numpy()
        return np.diff(originals, prepend=-1) > 0

    @property
    def loss_weights(self) -> Tensor:
        return self.weights if self.selected is None else self.weights * self.selected

    def for_inference(self, device: torch.device) -> "Sample":
        """The same on the device where networks train, or on the CPU if that has no float64."""
        device = torch.device("cpu") if device.type == "mps" else device
        movable = Tensor | Features | Panel
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, movable)}
        return replace(self, **moved)  # type: ignore[arg-type]


class Columns:
    """The table's columns for some rows, as a target sees them: `x["income"]` is a float64 tensor in the user's units.

    `used` collects the names that were asked for. `propensities` are a fold's arms (arms, columns of t) and their
    chances (all rows, arms).
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Tensor,
        used: dict[str, pd.Series] | None = None,
        propensities: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self._frame, self._rows, self._propensities = frame, rows, propensities
        self.used = {} if used is None else used

    def __getitem__(self, name: str) -> Tensor:
        values = self._column(name)
        if (numbers := codes.numbers(values)) is not None:
            values = numbers
        require(values.dtype == "float64", f"a target needs column {name!r} as a number, but it holds labels.")
        require(not values.hasnans, f"a target needs column {name!r}, which has gaps. Exclude them with 'where'.")
        return self._tensor(values)

    def groups(self, name: str) -> tuple[Tensor, list[str]]:
        """Each row's group as a number, and the groups' labels. Missing cells are a group of their own."""
        values, raw = self._column(name), self._frame[name]
        # As numbers, long integers would run together.
        values = cells.as_labels(raw if raw.dtype.kind in "iu" else values)
        labels = [*values.cat.categories, *["missing"] * values.hasnans]
        return self._tensor(values.cat.codes.astype(int) % len(labels)), labels

    def first(self, count: int) -> "Columns":
        """The columns of the first `count` rows."""
        return Columns(self._frame, self._rows[:count], self.used, self._propensities)

    def chances(self) -> tuple[Tensor, Tensor] | None:
        """The arms and these rows' estimated chances of each (rows, arms); None where none were learned."""
        return None if self._propensities is None else (self._propensities[0], self._propensities[1][self._rows])

    def holds_labels(self, name: str) -> bool:
        return bool(self._column(name).dtype != "float64")

    def _column(self, name: str) -> pd.Series:
        if name not in self._frame.columns:
            error = ColumnNeeded(*unknown("column", name, self._frame.columns).args)
            error.column = name
            raise error
        if name not in self.used:
            self.used[name] = cells.interpret(column(self._frame, name))
            refuse_infinite(self.used[name])
        return self.used[name]

    def _tensor(self, values: pd.Series) -> Tensor:
        return torch.as_tensor(values.to_numpy()[self._rows.cpu().numpy()], device=self._rows.device)
