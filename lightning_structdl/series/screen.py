"""Score tests of many terms at once: each of some parents, times each factor on offer."""

from collections import Counter
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.prior import KINK, STEP, WAVE
from lightning_structdl.series.terms import (
    BLOCK_CELLS,
    SHARP,
    STEPS,
    Factor,
    Form,
    Kind,
    SeriesColumns,
    Term,
    evaluate,
    times,
)

QUANTILES = (0.06, 0.2, 0.35, 0.5, 0.65, 0.8, 0.94)
"""Where steps and kinks are tried. A step then finds its own place."""
QUANTILE_ROWS, MAX_KNOTTED = 500, 32
"""So many rows place those well enough. They are tried along so many columns: the most promising."""
LEAST_ROWS = 5.0
"""Rows' worth of curvature that is added to a term's own, so that a few outliers earn no place on the list."""
NEIGHBOURS = 2
"""A parent's best so many knots along a column are listed. More would crowd out the others."""
KEPT_BLOCKS = 2
"""The factors' values are kept if they make so few blocks. More are sooner made again than read from memory."""


def offered(x: Tensor, columns: SeriesColumns, promise: Tensor) -> tuple[list[Factor], list[Factor]]:
    """The steps and the kinks along the columns of x (columns, rows) that are not cosines."""
    numbers = columns.of_kind(Kind.PLAIN, Kind.INDEX, Kind.CONTROL)
    values = x[numbers, :: x.shape[1] // QUANTILE_ROWS + 1].sort(dim=1).values
    below = values[:, [int(level * values.shape[1]) for level in QUANTILES]].contiguous()
    # A knot lies between two values. Where the quantile is the greatest value, it lies just under that.
    after = torch.searchsorted(values, below, right=True)
    after = after.where(after < values.shape[1], torch.searchsorted(values, below)).clamp_min(1)
    knots = ((values.gather(1, after - 1) + values.gather(1, after.clamp(max=values.shape[1] - 1))) / 2).tolist()
    steps, kinks, knotted = [], [], 0
    for place in promise[numbers].argsort(descending=True, stable=True).tolist():
        column, own = numbers[place], sorted(set(knots[place]))
        if (knotted := knotted + (len(own) > 2)) > MAX_KNOTTED:
            own = own[len(own) // 2 :][:1]
        if columns.kinds[column] != Kind.CONTROL:
            steps += [Factor(column, Form.ABOVE, knot, SHARP) for knot in own]
        if len(own) > 2:  # Each kink points outwards, so that it is zero in most rows.
            kinks += [Factor(column, Form.FALL if 2 * at < len(own) - 1 else Form.RISE, k) for at, k in enumerate(own)]
    return steps, kinks


class Screen:
    """Every column of one fold's rows x (columns, rows), and steps and kinks. `promise` (columns,) ranks them."""

    def __init__(self, x: Tensor, columns: SeriesColumns, promise: Tensor) -> None:
        steps, kinks = offered(x, columns, promise)
        self.x, self.columns, self.factors = x, columns, [*map(Factor, range(len(x))), *steps, *kinks]
        self.counts, self.block = [len(x), len(steps), len(kinks)], BLOCK_CELLS // len(self.factors) + 1
        self.read = torch.tensor([each.column for each in self.factors], device=x.device)
        self.knots = x.new_tensor([each.knot for each in self.factors[len(x) :]])[:, None]
        self.tilts = _tilts(x[:, :: x.shape[1] // QUANTILE_ROWS + 1], kinks)
        kinds = self.read.new_tensor(columns.kinds)[self.read]
        self.seen, self.alone = kinds.new_tensor(columns.seen).bool()[:, self.read], kinds == Kind.CONTROL
        self.costs = x.new_tensor([0.0] * len(x) + [STEP] * len(steps) + [KINK] * len(kinks)) + WAVE * (
            kinds == Kind.WAVE
        )
        self.kept = list(self._blocks()) if x.shape[1] <= KEPT_BLOCKS * self.block else None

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
        for parent, output, number in [*self._leading(worth, 0, 1, count), *self._leading(worth, 1, None, count)]:
            factor = self.factors[number]
            if parents[parent] and factor.form == Form.ABOVE:
                form = _side(above[parent, output, number], total[parent, output, 0], share[parent, 0, number])
                factor = factor._replace(form=form)
            found |= {(times(parents[parent], factor), output): None, (parents[parent], output): None}
        return list(found)

    def _leading(self, worth: Tensor, first: int, last: int | None, count: int) -> Iterator[tuple[int, int, int]]:
        """The places in (parents, outputs, factors) that are worth most, among a range of the parents."""
        worth = worth[first:last]
        top, taken = worth.flatten().topk(min(3 * count, worth.numel())), Counter[tuple[int, int, Form]]()
        outputs = worth.shape[1]
        for place in top.indices[top.values > 0].tolist():
            pair, number = divmod(place, len(self.factors))
            taken[kind := (pair, *self.factors[number][:2])] += 1
            if taken[kind] <= NEIGHBOURS and (count := count - 1) >= 0:
                yield first + pair // outputs, pair % outputs, number

    def _permitted(self, parents: Sequence[Term]) -> Tensor:
        """(parents, outputs, factors)."""
        own = [[self.columns.permit(term, output) for output in range(len(self.seen))] for term in parents]
        multiplied = self.seen.new_tensor([bool(term) for term in parents])[:, None, None]
        return self.seen.new_tensor(own)[..., None] & self.seen & ~(multiplied & self.alone)

    def _sums(self, both: Tensor) -> tuple[Tensor, Tensor]:
        """Over the rows: `both` (parents, k, rows) times each factor, and its last times each factor's square."""
        sums, squares = [], []
        for (x, knotted), part in zip(self.kept or self._blocks(), both.split(self.block, 2), strict=True):
            flat, last, kinks = part.flatten(0, 1), part[:, -1], knotted[self.counts[1] :]
            own = torch.cat([flat @ x.T, flat @ knotted.T], dim=1).unflatten(0, both.shape[:2])
            steps = own[:, -1].split(self.counts, 1)[1]  # A step is its own square.
            sums.append(own)
            squares.append(torch.cat([last @ x.square().T, steps, last @ kinks.square().T], dim=1))
        return sum(sums[1:], sums[0]), sum(squares[1:], squares[0])

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The columns' values, and those of the steps and kinks: (factors, rows) each."""
        for x in self.x.split(self.block, 1):
            knotted = x.index_select(0, self.read[len(x) :]).sub_(self.knots)
            steps, kinks = knotted.split(self.counts[1:])
            steps.gt_(0)
            torch.addcmul(kinks.relu(), kinks, self.tilts, value=-1, out=kinks)
            yield x, knotted


def _tilts(x: Tensor, kinks: Sequence[Factor]) -> Tensor:
    """The slope (kinks, 1) of the line that best follows each kink, if it rose. One that falls differs by a line.

    Straight lines are in the series already, so a kink is tested on what it adds to one.
    """
    lines = x[[each.column for each in kinks]] - x.new_tensor([each.knot for each in kinks])[:, None]
    centred = lines - lines.mean(1, keepdim=True)
    return (lines.relu() * centred).sum(1, keepdim=True) / centred.square().sum(1, keepdim=True).clamp_min(TINY_FLOAT32)


def _side(above: float, total: float, share: float) -> Form:
    """The form of a step that explains most alone, from the gradient's sums above it and in all."""
    inside, outside = (
        abs(above) / max(share, TINY_FLOAT32) ** 0.5,
        abs(total - above) / max(1 - share, TINY_FLOAT32) ** 0.5,
    )
    gains = inside, outside, abs(2 * above - total)
    return STEPS[gains.index(max(gains))]
