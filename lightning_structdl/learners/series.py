"""The candidates that are fitted by Newton's method: the linear model, and a series that chooses its own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import Learned, PlainWeights
from lightning_structdl.learners.contest import SERIES, WIDE, Contest
from lightning_structdl.learners.layers import LayerWeights
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.rows import padded
from lightning_structdl.numerics.derivatives import jacobian
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.expansion import Expansion, UnitEffects, row_hessians
from lightning_structdl.series.indices import directions, spread_of
from lightning_structdl.series.search import Search
from lightning_structdl.series.terms import Basis, Columns, Kind, Member, coefficients_of

LEAST_ROWS, ROWS_FACTOR, ROWS_POWER = 12_000, 8, 2 / 3
"""A series learns from so many rows, or from so many times this power of all. Its squared error then falls faster
than the standard error."""
MAX_FEATURES, MAX_CELLS = 700, 40_000_000
"""It reads at most so many features, and so many numbers in all."""
ROUNDS = 12
"""Most searches settle in three. Deep rules and nearly noiseless outcomes take more."""
MAX_OUTPUTS = 16
"""Each row's Hessian has the square of the outputs. With more than this they are left to the other candidates."""
PROBE = 0.1
"""Curvature is a difference of gradients over this distance, which suits kinks too."""
REACH = 0.5
"""In a new row, a term may pass the range that it had in training by this share of that range."""
SLOPE_ROWS = 256
"""A network's slopes on so many rows show the directions in which it changes."""
UNMOVED = 1e-3
"""An output has unit effects if raising it in all rows moves the gradient by less than this."""


@dataclass(frozen=True)
class Terms(Record):
    """A sum of terms, each kept within limits (2, terms, 1), with coefficients (outputs, terms)."""

    basis: Basis
    limits: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, members: Sequence[Member], x: Tensor, outputs: int) -> "Terms":
        basis = Basis.of([each.term for each in members], x.device)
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
    covariates: Terms
    controls: Terms | None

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


@dataclass(frozen=True)
class Series:
    """`grows` says whether it may have more than straight lines. Beside the series, the linear model has one round."""

    name: str
    prior: float
    grows: bool

    def enter(self, contest: Contest) -> Stages[None]:
        yield from ()
        if contest.outputs > MAX_OUTPUTS or not contest.data.x.width:
            return
        data = contest.data
        most = max(LEAST_ROWS, round(ROWS_FACTOR * data.count**ROWS_POWER))
        most = min(most, MAX_CELLS // min(data.x.width, MAX_FEATURES))
        derivatives = RowDerivatives(contest, [data.thinned(most, rows) for rows in data.train])
        found = derivatives([None] * contest.size)
        folds = [FoldSeries(contest, at, derivatives.rows[at], found[at][1], self.grows) for at in range(contest.size)]
        searches, trial = [each.search for each in folds], SERIES in contest.entries
        for _ in range(ROUNDS):
            for search, (loss, around) in zip(searches, found, strict=True):
                if not search.finished:
                    search.improve(loss, around)
            if trial or all(search.finished for search in searches):
                break
            found = derivatives([search.fit.outputs for search in searches])
        pairs = zip(searches, data.validation, strict=True)
        outputs = [search.fit.outputs[:, -len(rows) :].T for search, rows in pairs]
        if not trial:  # Now that it has been judged, it learns from the validation rows too.
            for search, (_, around) in zip(
                searches, derivatives([each.fit.outputs for each in searches], judged=True), strict=True
            ):
                search.polish(around)
        contest.add(self.name, [each.learned() for each in folds], self.prior, outputs)


class RowDerivatives:
    """The loss and its expansion on some training rows of each replica, and then on its validation rows."""

    def __init__(self, contest: Contest, train: list[Tensor]) -> None:
        data, size, self.counts = contest.data, contest.outputs, list(map(len, train))
        rows = [torch.cat(both) for both in zip(train, data.validation, strict=True)]
        index = padded(rows)
        self.rows, self.at = rows, contest.derivatives(index, centred=False)
        self.weights = (data.weights[index] / data.mean_weight).float()
        self.zeros = self.weights.new_zeros(len(index), size, index.shape[1])
        self.probes = PROBE * torch.eye(size + 1, dtype=torch.float32, device=index.device)[:, None, 1:]
        self.signs = self.weights.new_ones(index.shape[1])
        self.effects: list[UnitEffects | None] = [None] * len(rows)
        self.absorbed: list[int] = []
        if data.units is not None:
            gradients = self._probed(self.zeros)[1]
            changes = (gradients[0, 1:] - gradients[0, :1])[..., : len(rows[0])].abs().mean((1, 2)) / PROBE
            self.absorbed = (changes < UNMOVED).nonzero()[:, 0].tolist()
            self.signs[1::2] = -1  # Unit effects absorb a probe of all rows alike.
            units = (data.units[own].unique_consecutive(return_inverse=True)[1] for own in rows)
            self.effects = [UnitEffects(each, self.absorbed) for each in units]

    def __call__(self, outputs: Sequence[Tensor | None], *, judged: bool = False) -> list[tuple[float, Expansion]]:
        """At each replica's outputs (outputs, rows), or at the constant fit. Validation rows count once `judged`."""
        u, found = self.zeros.clone(), []
        for own, each in zip(u, outputs, strict=True):
            if each is not None:
                own[:, : each.shape[1]] = each
        for rows, count, effects, *padded_ in zip(
            self.rows, self.counts, self.effects, self.weights, *self._probed(u), strict=True
        ):
            weights, losses, gradients = (each[..., : len(rows)] for each in padded_)
            weights = weights if judged else pad(weights[:count], (0, len(rows) - count))
            # A row that does not count may have any loss.
            losses, gradients = (
                (each * weights).where(weights > 0, 0.0) for each in (losses[0], gradients.contiguous())
            )
            changes = (gradients[1:] - gradients[0]) * (self.signs[: len(rows)] / PROBE)
            around = Expansion(gradients[0], row_hessians(changes, self.absorbed), effects).convex(weights)
            found.append((float(losses.sum()), around))
        return found

    def _probed(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Losses (replicas, 1 + outputs, rows) and gradients (…, outputs, rows): at u, and with each output moved."""
        losses, gradients = self.at(u.mT[:, None] + self.probes * self.signs[:, None])
        return losses, gradients.mT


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
            weights = weights / (weights @ x).std(1, keepdim=True).clamp_min(TINY_FLOAT32)
            read = {name for name, used in zip(features.sources, weights.any(0).tolist(), strict=True) if used}
        v = x[:0] if data.v is None else data.v[replica, rows].T
        for output, own in enumerate(seen):
            own += [read <= set(structure.sees[output])] * len(weights) + [output in structure.controlled] * len(v)
        kinds += [Kind.INDEX] * len(weights) + [Kind.CONTROL] * len(v)
        sources = [firsts[name] for name in features.sources] + list(range(len(x), len(kinds)))
        freedom = dict(enumerate(spread_of(weights).tolist(), len(x)))
        x, self.first_control = torch.cat([x, weights @ x, v]), len(kinds) - len(v)
        self.search = Search(
            x, Columns(kinds, sources, seen, freedom), weights, contest.clusters(replica, rows), grows=grows
        )

    def learned(self) -> Learned:
        fit, first = self.search.fit, self.first_control
        x, own, controlled = self.search.inputs(fit.weights), [], []
        for each in fit.members:
            if each.term and each.term[0].column >= first:
                controlled.append(replace(each, term=(each.term[0]._replace(column=each.term[0].column - first),)))
            else:
                own.append(each)
        controls = Terms.of(controlled, x[first:], self.outputs) if controlled else None
        positions = torch.tensor(self.positions, dtype=torch.long, device=x.device)
        stored = SeriesWeights(self.outputs, positions, fit.weights.clone(), Terms.of(own, x, self.outputs), controls)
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


LINEAR = Series("linear", prior=0.5, grows=False)
"""The classical model, with each parameter linear in the covariates."""
ADAPTIVE = Series(SERIES, prior=8.0, grows=True)
