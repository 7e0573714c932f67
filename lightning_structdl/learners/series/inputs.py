"""What one replica's series reads, and what it has found."""

import torch
from torch import Tensor

from lightning_structdl.learners.base import Learned
from lightning_structdl.learners.contest import WIDE, Contest
from lightning_structdl.learners.layers import LayerWeights
from lightning_structdl.learners.series.weights import SeriesWeights, TermSum
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.towers import Structure
from lightning_structdl.numerics.derivatives import jacobian
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.indices import directions, spread_of
from lightning_structdl.series.search import Search
from lightning_structdl.series.terms import Kind, Member, SeriesColumns

MAX_FEATURES, MAX_CELLS = 700, 40_000_000
"""It reads at most so many features, and so many numbers in all."""
SLOPE_ROWS = 256
"""A network's slopes on so many rows show the directions in which it changes."""


class FoldSeries:
    """What the search of one replica reads: the features, indices from the wide network, and the controls."""

    def __init__(self, contest: Contest, replica: int, rows: Tensor, first: Expansion, grows: bool) -> None:
        data, self.contest, self.replica = contest.data, contest, replica
        self.positions = _positions(contest, rows, first.gradient, grows)
        self.features = data.x.at(self.positions)
        weights = first.gradient.new_zeros(0, len(self.positions))
        if grows and (wide := contest.learned(WIDE, replica)) is not None:
            assert isinstance(wide.weights, LayerWeights)
            weights = _directions(wide.weights, data.x[data.thinned(SLOPE_ROWS, rows)])[:, self.positions]
        self.first_control = len(self.positions) + len(weights)
        self.rows = torch.cat([rows, data.validation[replica]])
        self.x = self._read(self.rows)
        x = self.x[:, : len(rows)]
        if len(weights):
            indices = weights @ x[: len(self.positions)]
            spreads = indices.std(1, keepdim=True).clamp_min(TINY_FLOAT32)
            weights, x[len(self.positions) : self.first_control] = weights / spreads, indices / spreads
        columns = _columns(self.features, contest.objective.structure, weights, len(x) - self.first_control)
        self.search = Search(x, columns, weights, contest.clusters(replica, rows), grows=grows)

    def extend(self) -> Tensor:
        """Learn from the validation rows too. Returns the outputs (rows, outputs) that the fit so far has there."""
        return self.search.extend(self.x, self.contest.clusters(self.replica, self.rows)).T

    def _read(self, rows: Tensor) -> Tensor:
        """(columns, rows), with room for the indices."""
        v = self.contest.data.v
        x = self.features.stored.new_empty(self.first_control + (0 if v is None else v.shape[2]), len(rows))
        self.features.columns(rows, out=x[: self.features.width])
        if v is not None:
            x[self.first_control :] = v[self.replica, rows].T
        return x

    def learned(self, members: list[Member]) -> Learned:
        """The function of these members, with the indices as they now stand."""
        fit, first, outputs = self.search.fit, self.first_control, self.contest.outputs
        x, own, controlled = self.search.x, [], []
        for each in members:
            if each.term and each.term[0].column >= first:
                controlled.append(each._replace(term=(each.term[0]._replace(column=each.term[0].column - first),)))
            else:
                own.append(each)
        controls = TermSum.of(controlled, x[first:], outputs) if controlled else None
        positions = torch.tensor(self.positions, dtype=torch.long, device=x.device)
        stored = SeriesWeights(outputs, positions, fit.weights, TermSum.of(own, x, outputs), controls).pruned()
        return Learned(stored, stored)


def _columns(features: Features, structure: Structure, indices: Tensor, controls: int) -> SeriesColumns:
    """For these features, indices with these weights (indices, features), and so many controls."""
    kinds = [Kind.PLAIN if plain else Kind.WAVE for plain in features.plain]
    kinds += [Kind.INDEX] * len(indices) + [Kind.CONTROL] * controls
    firsts = {name: at for at, name in reversed(list(enumerate(features.sources)))}
    sources = [firsts[name] for name in features.sources] + list(range(features.width, len(kinds)))
    read = {name for name, used in zip(features.sources, indices.any(0).tolist(), strict=True) if used}
    seen = [
        [name in own for name in features.sources]
        + [read <= own] * len(indices)
        + [output in structure.controlled] * controls
        for output, own in enumerate(map(set, structure.sees))
    ]
    return SeriesColumns(kinds, sources, seen, dict(enumerate(spread_of(indices).tolist(), features.width)))


def _positions(contest: Contest, rows: Tensor, gradient: Tensor, grows: bool) -> list[int]:
    """The features that some output sees, or those of them that go most with the gradient (outputs, rows)."""
    features, seen = contest.data.x, {name for own in contest.objective.structure.sees for name in own}
    # A series reads at least one, so that it has rows.
    positions = features.positions(seen, plain=not grows) or [0]
    if len(positions) <= MAX_FEATURES:
        return positions
    every = len(rows) * len(positions) // MAX_CELLS + 1
    worth = (gradient[:, ::every] @ features.at(positions)[rows[::every]]).square().sum(0)
    # The plain features come first, since a cosine is of little use without its own.
    worth = worth + worth.max() * worth.new_tensor([features.plain[at] for at in positions])
    return [positions[at] for at in sorted(worth.topk(MAX_FEATURES).indices.tolist())]


def _directions(network: LayerWeights, x: Tensor) -> Tensor:
    """The directions (indices, features) in which a network's widest tower changes, at x (rows, features)."""
    tower = max(network.towers, key=lambda each: 0 if each.positions is None else len(each.positions))
    if tower.positions is None or len(tower.positions) < 2:
        return x[:0]
    slopes = jacobian(tower, x.index_select(1, tower.positions))[1].permute(2, 0, 1)
    found = directions(slopes.nan_to_num(0.0, 0.0, 0.0))
    return found.new_zeros(len(found), x.shape[1]).index_copy_(1, tower.positions, found)
