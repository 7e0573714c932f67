"""What one replica's series reads, and what it has found."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_structdl.learners.base import Learned
from lightning_structdl.learners.contest import WIDE, Contest
from lightning_structdl.learners.layers import LayerWeights
from lightning_structdl.learners.series.weights import SeriesWeights, TermSum
from lightning_structdl.numerics.derivatives import jacobian
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.indices import directions, spread_of
from lightning_structdl.series.search import Search
from lightning_structdl.series.terms import Kind, SeriesColumns

MAX_FEATURES, MAX_CELLS = 700, 40_000_000
"""It reads at most so many features, and so many numbers in all."""
SLOPE_ROWS = 256
"""A network's slopes on so many rows show the directions in which it changes."""


class FoldSeries:
    """What the search of one replica reads: the features, indices from the wide network, and the controls."""

    def __init__(self, contest: Contest, replica: int, rows: Tensor, first: Expansion, grows: bool) -> None:
        data, structure = contest.data, contest.objective.structure
        self.outputs, self.positions = contest.outputs, _positions(contest, rows, first.gradient, grows)
        features = data.x.at(self.positions)
        x = features[rows].T
        kinds = [Kind.PLAIN if plain else Kind.WAVE for plain in features.plain]
        firsts = {name: features.sources.index(name) for name in features.names}
        seen = [[name in own for name in features.sources] for own in map(set, structure.sees)]
        weights, read = x.new_zeros(0, len(x)), set()
        if grows and (wide := contest.learned(WIDE, replica)) is not None:
            assert isinstance(wide.weights, LayerWeights)
            weights = _directions(wide.weights, data.x[data.thinned(SLOPE_ROWS, rows)])[:, self.positions]
            weights = weights / (weights @ x).std(1, keepdim=True).clamp_min(TINY_FLOAT32) if len(weights) else weights
            read = {name for name, used in zip(features.sources, weights.any(0).tolist(), strict=True) if used}
        v = x[:0] if data.v is None else data.v[replica, rows].T
        for output, own in enumerate(seen):
            own += [read <= set(structure.sees[output])] * len(weights) + [output in structure.controlled] * len(v)
        kinds += [Kind.INDEX] * len(weights) + [Kind.CONTROL] * len(v)
        sources = [firsts[name] for name in features.sources] + list(range(len(x), len(kinds)))
        freedom = dict(enumerate(spread_of(weights).tolist(), len(x)))
        x, self.first_control = torch.cat([x, weights @ x, v]), len(kinds) - len(v)
        self.search = Search(
            x, SeriesColumns(kinds, sources, seen, freedom), weights, contest.clusters(replica, rows), grows=grows
        )

    def learned(self) -> Learned:
        fit, first = self.search.fit, self.first_control
        x, own, controlled = self.search.inputs(fit.weights), [], []
        for each in fit.members:
            if each.term and each.term[0].column >= first:
                controlled.append(replace(each, term=(each.term[0]._replace(column=each.term[0].column - first),)))
            else:
                own.append(each)
        controls = TermSum.of(controlled, x[first:], self.outputs) if controlled else None
        positions = torch.tensor(self.positions, dtype=torch.long, device=x.device)
        stored = SeriesWeights(self.outputs, positions, fit.weights.clone(), TermSum.of(own, x, self.outputs), controls)
        return Learned(stored, stored)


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
    slopes = jacobian(tower, x)[1].index_select(1, tower.positions).permute(2, 0, 1)
    found = directions(slopes.nan_to_num(0.0, 0.0, 0.0))
    return found.new_zeros(len(found), x.shape[1]).index_copy_(1, tower.positions, found)
