"""Score tests of many terms at once: each of some parents, times each factor on offer.

A factor is taken as constant within each quantile bin of its column, so the rows are summed once for all the factors of
a covariate. The terms that this proposes are then tested exactly, so an index may keep its first bins as it turns.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lightning_structdl.numerics.bins import BINS, Bins
from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.prior import KINK, STEP, WAVE
from lightning_structdl.series.terms import (
    SHARP,
    STEPS,
    Factor,
    Form,
    Kind,
    SeriesColumns,
    Term,
    evaluate,
    selected,
    times,
)

KNOTS = [round(share * BINS) - 1 for share in (0.06, 0.2, 0.35, 0.5, 0.65, 0.8, 0.94)]
"""The cuts at which steps and kinks are tried. A step then finds its own place."""
MAX_KNOTTED = 32
"""They are tried along so many columns: the most promising."""
LEAST_ROWS = 5.0
"""Rows' worth of curvature that is added to a term's own, so that a few outliers earn no place on the list."""
NEIGHBOURS = 2
"""A parent's best so many knots along a column are listed. More would crowd out the others."""


def offered(knots: dict[int, list[float]], columns: SeriesColumns) -> tuple[list[Factor], list[Factor]]:
    """The steps and the kinks at some columns' knots. The most promising columns come first."""
    steps, kinks, knotted = [], [], 0
    for column, places in knots.items():
        own = sorted(set(places))
        if (knotted := knotted + (len(own) > 2)) > MAX_KNOTTED:
            own = own[len(own) // 2 :][:1]
        if columns.kinds[column] != Kind.CONTROL:
            steps += [Factor(column, Form.ABOVE, knot, SHARP) for knot in own]
        if len(own) > 2:  # Each kink points outwards, so that it is zero in most rows.
            kinks += [Factor(column, Form.FALL if 2 * at < len(own) - 1 else Form.RISE, k) for at, k in enumerate(own)]
    return steps, kinks


class Screen:
    """Every column of one fold's rows x (columns, rows), and steps and kinks. `promise` (columns,) ranks them.

    Attributes:
        table: (factors, bins − 1), each factor's value in the bins of its column, less that in the first.
        places: The same shape: where those bins stand among the bins of all columns.
    """

    def __init__(self, x: Tensor, columns: SeriesColumns, promise: Tensor) -> None:
        ranked = promise.argsort(descending=True, stable=True).tolist()
        binned = {column: at for at, column in enumerate(dict.fromkeys(map(columns.covariate, ranked)))}
        self.x, self.columns, self.bins = x, columns, Bins(selected(x, list(binned)))
        knots = ((self.bins.below + self.bins.above) / 2)[:, KNOTS].tolist()
        steps, kinks = offered(dict(zip(binned, knots, strict=True)), columns)
        self.factors, counts = [*map(Factor, range(len(x))), *steps, *kinks], [len(x), len(steps), len(kinks)]
        read = torch.tensor([each.column for each in self.factors], device=x.device)
        along = read.new_tensor([binned[columns.covariate(column)] for column in range(len(x))])[read]
        table = x[read[:, None], self.bins.middles[along]] - x.new_tensor([each.knot for each in self.factors])[:, None]
        _, stepped, kinked = table.split(counts)
        stepped.gt_(0)
        kinked.copy_(_bent(kinked, self.bins.sizes[along.split(counts)[2]] / x.shape[1]))
        self.table = table[:, 1:] - table[:, :1]
        self.places = (BINS - 1) * along[:, None] + torch.arange(BINS - 1, device=x.device)
        kinds = read.new_tensor(columns.kinds)[read]
        self.seen, self.alone = read.new_tensor(columns.seen).bool()[:, read], kinds == Kind.CONTROL
        self.costs = x.new_tensor([0.0, STEP, KINK]).repeat_interleave(read.new_tensor(counts))
        self.costs += WAVE * (kinds == Kind.WAVE)

    def best(self, parents: Sequence[Term], around: Expansion, count: int) -> list[tuple[Term, int]]:
        """About so many promising factors, and so many products with a parent, each with its output."""
        parents = [(), *parents]
        values = evaluate(parents, self.x)
        both = values.new_empty(len(parents), len(around.gradient) + 1, values.shape[1])
        torch.mul(values[:, None], around.gradient, out=both[:, :-1])
        sizes = torch.mul(values.square_(), around.curvature, out=both[:, -1])
        sums, squares = self._sums(both)
        totals = both.sum(2, keepdim=True)
        means = sums[:, -1:] / totals[:, -1:].clamp_min(TINY_FLOAT32)
        typical = (sizes.square().sum(1) / totals[:, -1, 0].clamp_min(TINY_FLOAT32)).clamp(max=1)
        spread = (squares[:, None] - means * sums[:, -1:]).clamp_min(0) + LEAST_ROWS * typical[:, None, None]
        statistics = (sums - means * totals)[:, :-1].square() / (spread * around.noise[:, None])
        worth = (statistics.nan_to_num_(0.0, 0.0) - self.costs).where(self._permitted(parents), 0.0)
        found: dict[tuple[Term, int], None] = {}
        above, total, share = (each.cpu().numpy() for each in (sums, totals, means))
        alone, multiplied = (islice(self._leading(worth, a, b, count), count) for a, b in ((0, 1), (1, None)))
        for parent, output, number in [*alone, *multiplied]:
            factor = self.factors[number]
            if parents[parent] and factor.form == Form.ABOVE:
                form = _side(above[parent, output, number], total[parent, output, 0], share[parent, 0, number])
                factor = factor._replace(form=form)
            found |= {(times(parents[parent], factor), output): None, (parents[parent], output): None}
        return list(found)

    def _leading(self, worth: Tensor, first: int, last: int | None, count: int) -> Iterator[tuple[int, int, int]]:
        """The places in (parents, outputs, factors) that are worth most, among a range of the parents."""
        worth = worth[first:last]
        top, outputs = worth.flatten().topk(min(3 * count, worth.numel())), worth.shape[1]
        taken: dict[tuple[int, int, Form], int] = defaultdict(int)
        for place in top.indices[top.values > 0].tolist():
            pair, number = divmod(place, len(self.factors))
            taken[kind := (pair, *self.factors[number][:2])] += 1
            if taken[kind] <= NEIGHBOURS:
                yield first + pair // outputs, pair % outputs, number

    def _permitted(self, parents: Sequence[Term]) -> Tensor:
        """(parents, outputs, factors)."""
        own = [[self.columns.permit(term, output) for output in range(len(self.seen))] for term in parents]
        multiplied = self.seen.new_tensor([bool(term) for term in parents])[:, None, None]
        return self.seen.new_tensor(own)[..., None] & self.seen & ~(multiplied & self.alone)

    def _sums(self, both: Tensor) -> tuple[Tensor, Tensor]:
        """Over the rows: `both` (parents, k, rows) times each factor, and its last times each factor's square."""
        by_bin = self.bins.sums(both.flatten(0, 1).T.contiguous()).flatten(0, 1)
        sums, squares = (
            embedding_bag(self.places, by_bin, per_sample_weights=each, mode="sum").T.unflatten(0, both.shape[:2])
            for each in (self.table, self.table.square())
        )
        return sums.contiguous(), squares[:, -1].contiguous()


def _bent(lines: Tensor, shares: Tensor) -> Tensor:
    """Kinks that rise where these lines (kinks, bins) pass zero, less the lines that best follow them.

    Straight lines are in the series already, so a kink is tested on what it adds to one. So is one that falls.
    """
    centred = (lines - (lines * shares).sum(1, keepdim=True)) * shares
    tilts = (lines.relu() * centred).sum(1) / (lines * centred).sum(1).clamp_min(TINY_FLOAT32)
    return lines.relu() - tilts[:, None] * lines


def _side(above: float, total: float, share: float) -> Form:
    """The form of a step that explains most alone, from the gradient's sums above it and in all."""
    inside, outside = (
        abs(above) / max(share, TINY_FLOAT32) ** 0.5,
        abs(total - above) / max(1 - share, TINY_FLOAT32) ** 0.5,
    )
    gains = inside, outside, abs(2 * above - total)
    return STEPS[gains.index(max(gains))]
