"""The log odds against a term before any evidence, which is what it must earn to enter.

They are about the logarithm of how many such terms there are to choose from. Covariates and knots that other terms
use are likelier, as in a Pólya urn, so that a table with few that matter is searched almost as if it had no others.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from lightning_structdl.series.terms import STEPS, Factor, Form, Kind, Member, SeriesColumns

WAVE, KINK, STEP, KNOWN_KNOT = 1.3, 2.0, 3.5, 1.0
"""The cost of a factor's form. A step has the most, since it is moved to where it fits best."""
FURTHER_FACTOR = 0.5
"""What each factor after the first adds."""
NEW_INDEX, INDEX_WEIGHT = 2.0, 0.5
"""What the first use of an index adds, and each of its weights. Being fitted to these rows, it flatters itself."""
UNUSED = 1.5
"""The uses that all covariates share before any is used."""


def _form_cost(factor: Factor, columns: SeriesColumns) -> float:
    if factor.form == Form.VALUE:
        return WAVE if columns.kinds[factor.column] == Kind.WAVE else 0.0
    return STEP if factor.form in STEPS else KINK


def costs(members: Sequence[Member], columns: SeriesColumns) -> list[float]:
    """Each member's, given the others. The constant's is −∞."""
    chances = {each.term: each.chance for each in sorted(members, key=lambda each: each.chance)}
    uses: dict[int, float] = defaultdict(float)
    knots: dict[tuple[int, float], float] = defaultdict(float)
    for term, chance in chances.items():
        for factor in term if chance else ():
            uses[columns.sources[factor.column]] += chance
            knots[factor.column, factor.knot] += chance * (factor.form != Form.VALUE)
    total, unused = sum(map(math.sqrt, uses.values())) + UNUSED, UNUSED / len(set(columns.sources))

    @cache
    def cost(factor: Factor, own: float) -> float:
        others, form = max(uses[columns.sources[factor.column]] - own, 0.0), _form_cost(factor, columns)
        form = min(form, KNOWN_KNOT) if knots[factor.column, factor.knot] - own > 1 / 2 else form
        fitted = columns.freedom.get(factor.column)
        new = 0.0 if fitted is None else (NEW_INDEX + INDEX_WEIGHT * fitted) * max(1 - others, 0)
        return math.log(total / (math.sqrt(others) + unused)) + form + new + FURTHER_FACTOR

    # The factors could have been drawn in any order.
    return [
        sum(cost(factor, chances[term]) for factor in term) - math.lgamma(len(term) + 1) - FURTHER_FACTOR
        if (term := each.term)
        else -math.inf
        for each in members
    ]
