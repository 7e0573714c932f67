"""The terms that a round tries: single factors, the strongest terms times one more, and variants of those terms."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from torch import Tensor

from lightning_structdl.series.cells import best_rules
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.interactions import find_interactions
from lightning_structdl.series.knots import Knot, knot_of, steps_instead
from lightning_structdl.series.screen import Screen
from lightning_structdl.series.terms import (
    MAX_ORDER,
    SHARP,
    STEPS,
    Factor,
    Form,
    Kind,
    Member,
    SeriesColumns,
    Term,
    selected,
    times,
)

TRIED = 24
"""The single factors that a round tries, and the products, and the variants."""
PARENTS, LINE_PARENTS = 18, 12
"""The terms that are multiplied further, and the straight lines among them."""
CURVES = 6
"""The smooth curves for which a round tries a step instead."""
NEAR = 0.35
"""A new step within so many standard deviations of a known one is also tried there."""
Proposal = tuple[Term, int]
"""A term and its output."""


class Proposals:
    """Those of one fold's series, on its rows x (columns, rows), from the expansion at the constant fit."""

    def __init__(self, x: Tensor, columns: SeriesColumns, ordered: Callable[[int], Tensor], first: Expansion) -> None:
        centred = first.gradient - first.gradient.mean(1, keepdim=True)
        own, sources = (centred @ x.T).square().sum(0), x.new_tensor(columns.sources).long()
        self.x, self.columns, self.ordered = x, columns, ordered
        self.screen = Screen(x, columns, own.new_zeros(len(x)).index_add_(0, sources, own))
        self.waves: dict[int, list[int]] = defaultdict(list)
        for at in columns.of_kind(Kind.WAVE):
            self.waves[columns.sources[at]].append(at)
        self.tried: set[Proposal] = set()
        self.parents: list[Term] = []
        self.rounds = 0

    def __call__(self, members: Sequence[Member], around: Expansion) -> list[Proposal]:
        self.rounds += 1
        if self.rounds == 1:  # Products wait until the single factors have taken what they can.
            return self.screen.best([], around, TRIED)
        ranked = [each for each in members if each.term and self.columns.kinds[each.term[-1].column] != Kind.CONTROL]
        ranked.sort(key=lambda each: -each.statistic)
        strong = [each for each in ranked if each.chance > 1 / 2]
        self.parents = self._parents(ranked, strong)
        found = self.screen.best(self.parents, around, TRIED) + self._steps(strong, around)
        knots = list(dict.fromkeys(knot_of(own) for each in strong for own in each.term if own.form in STEPS))
        found += [(_snapped(term, knots), output) for term, output in found if knots]
        # The weakest come first, as the likeliest to stand in for something else.
        variants = ((term, each.output) for each in reversed(strong) for term in self._variants(each.term, knots))
        found += [each for each in dict.fromkeys(variants) if each not in self.tried][: 2 * TRIED]
        found += [each for each in best_rules(knots, members, self.x, around) if self.columns.permit(*each)]
        self.tried.update(found)
        return list(dict.fromkeys(found + self._interactions(around) if self.rounds == 2 else found))

    def _parents(self, ranked: Sequence[Member], strong: Sequence[Member]) -> list[Term]:
        used = dict.fromkeys(self.columns.sources[own.column] for each in ranked for own in each.term)
        lines = [each.term[0].column for each in ranked if self.columns.is_line(each.term)]
        firsts = list(dict.fromkeys([*list(used)[: LINE_PARENTS // 2], *lines]))[:LINE_PARENTS]
        terms = [*((Factor(column),) for column in firsts), *(term for each in strong for term in _kin(each.term))]
        # Those that waited in the last round come first.
        terms = [term for term in dict.fromkeys(terms) if 0 < len(term) < MAX_ORDER]
        return sorted(terms, key=set(self.parents).__contains__)[:PARENTS]

    def _steps(self, strong: Sequence[Member], around: Expansion) -> list[Proposal]:
        """A step in place of each of the strongest smooth curves."""
        curves: dict[tuple[Term, int, int], list[Member]] = {}
        for each in strong:
            for column in dict.fromkeys(map(self._column, each.term)):
                rest = tuple(own for own in each.term if self._column(own) != column)
                if not any(own.form in STEPS for own in each.term if own not in rest):
                    curves.setdefault((rest, each.output, column), []).append(each)
        bent = [key for key, own in curves.items() if len(own) > 1 or len(own[0].term) > 2][:CURVES]
        knots = steps_instead({key: curves[key] for key in bent}, self.x, self.ordered, around) if bent else []
        return [
            (term, output)
            for (rest, output, column), knot in zip(bent, knots, strict=True)
            for term in (rest, *_stepped(rest, (column, knot, SHARP)))
        ]

    def _column(self, factor: Factor) -> int:
        return self.columns.covariate(factor.column)

    def _variants(self, term: Term, knots: Collection[Knot]) -> Iterator[Term]:
        """The term without each factor in turn, or with a line, a known step or a lone cosine in its place."""
        for place, factor in enumerate(() if self.columns.is_line(term) else term):
            column, rest = self._column(factor), term[:place] + term[place + 1 :]
            yield from (rest, times(rest, Factor(column)))
            yield from (each for knot in knots if knot[0] == column for each in _stepped(rest, knot))
            if not rest:
                yield from ((Factor(at),) for at in self.waves[column])

    def _interactions(self, around: Expansion) -> list[Proposal]:
        plain = self.columns.of_kind(Kind.PLAIN)
        products = find_interactions(selected(self.x, plain), around.gradient)
        terms = [tuple(sorted(Factor(plain[place]) for place in each)) for each in products]
        outputs = range(len(around.gradient))
        return [(term, output) for term in terms for output in outputs if self.columns.permit(term, output)]


def _stepped(term: Term, knot: Knot) -> list[Term]:
    """The term times each form of a step. Beside the constant, one form does for all."""
    column, place, width = knot
    return [times(term, Factor(column, form, place, width)) for form in (STEPS if term else STEPS[:1])]


def _kin(term: Term) -> Iterator[Term]:
    """The term, and the same without each factor in turn, or with a step turned round."""
    yield term
    for place, factor in enumerate(term):
        yield (rest := term[:place] + term[place + 1 :])
        if factor.form in (Form.ABOVE, Form.BELOW):
            yield times(rest, factor._replace(form=Form.BELOW if factor.form == Form.ABOVE else Form.ABOVE))


def _snapped(term: Term, knots: Collection[Knot]) -> Term:
    """The term with each step at the nearest known knot, if one is near."""

    def snap(factor: Factor) -> Factor:
        near = [(abs(knot - factor.knot), knot, width) for column, knot, width in knots if column == factor.column]
        if factor.form not in STEPS or not near or min(near)[0] > NEAR:
            return factor
        return Factor(factor.column, factor.form, *min(near)[1:])

    return tuple(sorted(map(snap, term)))
