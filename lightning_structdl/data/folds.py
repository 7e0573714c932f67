"""Folds: the held-out rows, the rows that train each function, and each fold's own random numbers."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_structdl.core.components import Component
from lightning_structdl.core.exceptions import require
from lightning_structdl.data.sample import Sample

Rows = NDArray[np.int64]
ENOUGH_ROWS, ENOUGH_SHARE, ENOUGH_RARE = 250_000, 0.25, 10_000
"""The constant fit and Λ use so many training rows, or this share if that is more, with so many of any rare value.
Their errors reach an estimate only as products with θ̂'s, and each row that Λ uses needs θ̂ evaluated."""


@dataclass(frozen=True)
class Part:
    """Rows that can be split further at random, keeping clusters whole and strata in proportion.

    Attributes:
        rows: (rows,), positions in the sample.
        places: (rows,), random numbers in (0, 1) that order the rows for a split. A cluster's rows share one.
    """

    rows: Tensor
    places: Tensor

    def split(self, share: float) -> tuple["Part", "Part"]:
        """About `share` of the rows and the rest, neither empty."""
        distinct = self.places.unique()
        cut = distinct[min(max(round(share * len(distinct)), 1), len(distinct) - 1)]
        first = self.places < cut
        return Part(self.rows[first], self.places[first]), Part(self.rows[~first], self.places[~first])


@dataclass(frozen=True)
class Fold:
    """One fold of one repetition, or one bootstrap draw. `split` finds its rows only when they are needed.

    Attributes:
        repeat: Which repetition of the splitting it belongs to.
        number: Its number within the repetition.
        seed: The run's seed.
        assignment: Each row's fold in this repetition; None when nothing is held out.
        draw: Its number as a bootstrap draw, if it is one.
        side: With two-way clusters, the K of K × K blocks. A block's number is K times its row plus its column.
    """

    repeat: int
    number: int
    seed: int
    assignment: Rows | None
    draw: int | None = None
    side: int | None = None

    @property
    def name(self) -> str:
        if self.draw is not None:
            return f"draw_{self.draw}"
        return f"repeat_{self.repeat}_" * (self.repeat > 0) + f"fold_{self.number}"

    def seed_for(self, purpose: str) -> int:
        """A seed that depends on nothing but the run's seed, this fold and what it is for."""
        entropy = [self.seed, zlib.crc32(f"{self.name}/{purpose}".encode())]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    @property
    def trains_on(self) -> NDArray[np.bool_] | slice:
        """Which rows are for training. A block's share no cluster with it, in either dimension."""
        if self.assignment is None:
            return slice(None)
        if self.side is None:
            return np.not_equal(self.assignment, self.number)
        (rows, columns), (row, column) = np.divmod(self.assignment, self.side), divmod(self.number, self.side)
        return np.logical_and(rows != row, columns != column)

    def split(self, sample: Sample) -> tuple[Part, Tensor]:
        """The training rows and the held-out rows. With no splitting, both are all rows."""
        everyone = np.arange(len(sample))
        train = everyone[self.trains_on]
        test = everyone if self.assignment is None else everyone[self.assignment == self.number]
        random = np.random.default_rng(self.seed_for("places"))
        if sample.blocks is None:
            group = strata(sample, train)
            counts = np.bincount(group)
            ranks = np.empty(len(train))
            ranks[_shuffled(group, random)] = np.arange(len(train)) - np.repeat(counts.cumsum() - counts, counts)
            places = (ranks + random.random(len(train))) / counts[group]
        else:
            blocks = sample.blocks.cpu().numpy()
            places = random.random(blocks.max() + 1)[blocks[train]]
        rows, place, held_out = (torch.as_tensor(each, device=sample.y.device) for each in (train, places, test))
        return Part(rows, place), held_out

    def thinned(self, part: Part, share: float, units: Tensor | None = None) -> Part:
        """Each row of the part with this chance, or each of the `units` (all rows,), so that clusters keep some."""
        if share >= 1:
            return part
        count = len(part.rows) if units is None else int(units.max()) + 1
        chances = np.random.default_rng(self.seed_for("thinning")).random(count, np.float32)
        chances = chances if units is None else chances[units[part.rows].cpu().numpy()]
        kept = torch.as_tensor(np.flatnonzero(chances < share), device=part.rows.device)
        return Part(part.rows[kept], part.places[kept])


def enough_share(sample: Sample, rows: float) -> float:
    """The share of a fold's training rows, of which there are about so many, that the constant fit and Λ use."""
    if rows <= ENOUGH_ROWS:
        return 1.0
    counted = sample.loss_weights > 0
    columns = (each[counted] for each in (*sample.t.T, *sample.y.T))
    unusual = [int((each != each[:: len(each) // ENOUGH_RARE + 1].median()).sum()) for each in columns]
    if sample.layout.outcomes[0] in sample.layout.levels:
        unusual += sample.y[counted, 0].long().bincount().tolist()
    weights = sample.loss_weights  # Uneven weights make rows worth less.
    effective = rows * float(weights.sum() ** 2 / weights.square().sum()) / len(weights)
    return min(max(ENOUGH_SHARE, ENOUGH_ROWS / effective, ENOUGH_RARE / min(filter(None, unusual))), 1.0)


def strata(sample: Sample, rows: Rows) -> Rows:
    """A number for each combination of two-valued treatments, outcomes and selection, and of a text outcome."""
    selected = [] if sample.selected is None else [sample.selected]
    group = np.zeros(len(rows), dtype=np.int64)
    for values in [*sample.t.T, *selected, *sample.y.T]:
        column = values.cpu().numpy()[rows]
        low, high = column == column.min(), column == column.max()
        if (low != high).all():
            group = 2 * group + high
            group = ((np.bincount(group) > 0).cumsum() - 1)[group]
    if sample.layout.outcomes[0] in sample.layout.levels:
        group = group * len(sample.layout.categories) + sample.y[:, 0].cpu().numpy()[rows].astype(np.int64)
    return group


def assign_folds(sample: Sample, folds: int, random: np.random.Generator) -> Rows:
    """Each row's fold. Rows are dealt out stratum by stratum, or blocks whole in order of their mean stratum."""
    group = strata(sample, np.arange(len(sample)))
    units = np.arange(len(sample)) if sample.blocks is None else sample.blocks.cpu().numpy()
    order = _shuffled(np.bincount(units, group) / np.bincount(units), random)
    assignment = np.empty(len(order), dtype=np.int64)
    assignment[order] = np.arange(len(order)) % folds
    return assignment[units]


def block_folds(sample: Sample, folds: int, repeat: int, seed: int) -> list[Fold]:
    """K × K blocks of two-way clusters (Chiang, Kato, Ma and Sasaki 2022), for the least K with K² ≥ folds."""
    side, random = math.ceil(math.sqrt(folds)), np.random.default_rng([seed, repeat])
    require(
        (count := sample.cluster_count or 0) >= side,
        f"one of the two clusters has only {count} values, too few for {side} × {side} folds. Use fewer folds, or "
        "cluster by the other alone.",
    )
    rows, columns = (
        assign_folds(replace(sample, clusters=each), side, random) for each in (sample.clusters, sample.second_clusters)
    )
    assignment = side * rows + columns
    blocks = [Fold(repeat, int(number), seed, assignment, side=side) for number in np.unique(assignment)]
    fewest = min(len(np.unique(np.asarray(sample.clusters)[block.trains_on])) for block in blocks)
    require(
        fewest >= 2,
        f"a fold has only {fewest} clusters to learn from, once those that it shares in either dimension are set "
        "aside. Use more folds, one cluster, or covariates: [].",
    )
    return blocks


def _shuffled(group: NDArray[np.generic], random: np.random.Generator) -> Rows:
    """Positions sorted by group, and at random within a group."""
    order = random.permutation(len(group))
    return order if group.min() == group.max() else order[np.argsort(group[order], kind="stable")]


class Splitting(Component):
    """How a fold's rows are shared between θ, Λ and the scores."""

    holds_out = True

    def parts(self, train: Part) -> tuple[Part, Part]:
        """The rows that θ is fitted on, and those that Λ is."""
        return train, train


class TwoWay(Splitting):
    """θ and Λ are fitted on all the other folds. The default."""


class ThreeWay(Splitting):
    """θ is fitted on half of the other folds and Λ on the other half, as the theory asks when Λ depends on θ."""

    def parts(self, train: Part) -> tuple[Part, Part]:
        return train.split(0.5)


class NoSplitting(Splitting):
    """Everything is fitted and scored on all rows. Overfitting can then make intervals too narrow."""

    holds_out = False
