"""Slips in a table that leave a fit possible and its answer wrong. Each is told in a note."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from lightning_structdl.core.exceptions import listing
from lightning_structdl.data import cells, codes
from lightning_structdl.data.roles import Roles

ROWS = 2_000
"""An exact relation between columns shows in this many rows, spread over the table."""
SAME_RANKS, FUNCTION = 0.9999, 1e-5
"""A rank correlation above the first, or a share of the spread left below the second, is exact but for rounding."""
MAX_RELATED = 12
"""With more treatments, their products are too many to try."""
REPEATED, BEYOND_CHANCE, FINE = 0.05, 10, 0.9
"""Rows are copies if this share repeat, this many times as often as by chance, and a column is this nearly unique."""
MIN_DISTINCT = 20
"""Fewer distinct rows are cells of a cross-table, which repeat by nature."""


def doubts(frame: pd.DataFrame, roles: Roles, sources: dict[str, set[str]]) -> list[str]:
    """The notes for an interpreted table, given the `sources` of its derived columns."""
    some = frame.iloc[:: -(-len(frame) // ROWS)]
    return [*_labels(frame, roles), *_leaks(some, roles, sources), *_ties(some, roles, sources), *_copies(frame, roles)]


def _labels(frame: pd.DataFrame, roles: Roles) -> list[str]:
    notes = []
    for name in dict.fromkeys(roles.outcomes + roles.treatments + roles.instruments + roles.covariates + roles.design):
        if name in frame and frame[name].dtype == "category" and len(levels := frame[name].dropna().unique()) < ROWS:
            if alike := cells.lookalikes(list(map(str, levels))):
                notes.append(f"Column {name!r} has labels that look alike, and are kept apart: {listing(alike, 6)}.")
            book = codes.codebook(frame[name].cat.remove_unused_categories())
            steps = np.diff([code for code in book.values() if not isinstance(code, str)])
            if name in roles.outcomes and name not in roles.categorical and len(steps) == 1 and steps[0] != 1:
                notes.append(
                    f"The two labels of outcome {name!r} count as 0 and 1, and not as their codes "
                    f"{listing(map(codes.label, book.values()))}. To fit the codes, list it under 'numeric'."
                )
    return notes


def _leaks(frame: pd.DataFrame, roles: Roles, sources: dict[str, set[str]]) -> list[str]:
    """Columns that give away the outcome, and covariates that give away a treatment."""
    notes, treatments = [], [] if roles.options else roles.treatments
    for role, names, others in (
        ("outcome", roles.outcomes, roles.covariates + treatments + roles.instruments),
        ("treatment", treatments, roles.covariates),
    ):
        for name in names[:MAX_RELATED]:
            same = _same_as(frame[name], frame[others])
            if found := [other for other in others if other in same or name in sources.get(other, ())]:
                notes.append(
                    f"{listing(found)} is the {role} {name!r} in another form, or is derived from it, so the estimates "
                    "mean little. Leave it out."
                )
    return notes


def _same_as(column: pd.Series, others: pd.DataFrame) -> set[str]:
    """The columns that order the rows as this one does, or that part them into the same groups."""
    others, column = others[column.notna().to_numpy()], column.dropna()
    groups, levels = pd.factorize(column)
    same: set[str] = set()
    if len(levels) < 2 or len(column) < MIN_DISTINCT:
        return same
    if column.dtype == "float64":
        ranks, own = others.select_dtypes("float64").rank(), column.rank().to_numpy()[:, None]
        seen = ranks.notna().to_numpy()
        a, b = (np.where(seen, each, 0.0) for each in (ranks.to_numpy(), own))
        a, b = (seen * (each - each.sum(0) / np.maximum(seen.sum(0), 1)) for each in (a, b))
        close = np.abs((a * b).sum(0)) > SAME_RANKS * np.sqrt((a * a).sum(0) * (b * b).sum(0))
        same |= set(ranks.columns[close & (seen.mean(0) > 0.5)])
    if len(levels) < len(column) / MIN_DISTINCT:
        plain = ((name, values.array) for name, values in others.items() if not cells.is_array(values))
        same |= {str(name) for name, values in plain if np.array_equal(pd.factorize(values)[0], groups)}
    return same


def _ties(frame: pd.DataFrame, roles: Roles, sources: dict[str, set[str]]) -> list[str]:
    """Treatments that cannot stay fixed while another moves, as its square cannot."""
    treatments = [] if roles.options else roles.treatments
    numbers = [name for name in treatments if frame[name].dtype == "float64"]
    for name in reversed(treatments):
        tied = [other for other in treatments if other in sources.get(name, ())]
        others = [other for other in numbers if other != name]
        if not tied and name in numbers and 0 < len(others) < MAX_RELATED and _is_function(frame[name], frame[others]):
            tied = [other for other in others if _is_function(frame[name], frame[[other]])] or others
        if tied:
            return [
                f"Treatment {name!r} is a function of {listing(tied)}, but each effect moves one treatment and holds "
                f"the others fixed. For the whole effect, leave {name!r} out and give the model terms such as "
                f"'{tied[0]}^2' or 'a*b'."
            ]
    return []


def _is_function(column: pd.Series, others: pd.DataFrame) -> bool:
    """Whether powers, products and logarithms of the others give the column."""
    values, y = others.to_numpy(), (column - column.mean()).to_numpy()
    with np.errstate(all="ignore"):
        z = (values - values.mean(0)) / values.std(0)
        products = [a * b for a, b in combinations_with_replacement(z.T, 2)]
        terms = np.column_stack([np.ones(len(z)), z, z**3, *products, np.log(values), np.sqrt(values)])
        terms = terms[:, np.isfinite(terms).all(0)]
        if len(y) < 2 * terms.shape[1] or not 0 < y.std() < np.inf:
            return False
    return bool((y - terms @ np.linalg.lstsq(terms, y)[0]).std() < FUNCTION * y.std())


def _copies(frame: pd.DataFrame, roles: Roles) -> list[str]:
    """Rows that appear again, as after appending a file twice or a merge on the wrong key. A cluster absorbs them."""
    if roles.clusters or roles.frequency_weights is not None:
        return []
    used = roles.outcomes + roles.treatment_columns + roles.covariates + roles.instruments
    for table in (frame[used], frame):
        if count := _count_copies([values for _, values in table.items() if not cells.is_array(values)]):
            return [
                f"{count:,} of {len(frame):,} rows repeat an earlier row, more than chance explains. They count as "
                "independent, which shrinks the errors. Remove them if they are copies, or give 'cluster'."
            ]
    return []


def _count_copies(columns: list[pd.Series]) -> int:
    size, random = len(columns[0]), np.random.default_rng(0)
    groups, shuffled, finest = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
    for column in sorted(columns, key=lambda each: each.dtype.kind != "f"):  # These soonest tell all rows apart.
        if not finest and column.dtype == "float64" and len(np.unique(column)) > (1 - REPEATED) * size:
            return 0  # As below, but sorting is several times as quick as hashing.
        try:
            positions, levels = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # Cells such as dicts.
            continue
        groups, distinct = pd.factorize(groups * len(levels) + positions)
        if len(distinct) > (1 - REPEATED) * size:
            return 0
        shuffled, finest = (
            pd.factorize(shuffled * len(levels) + random.permutation(positions))[0],
            max(finest, len(levels)),
        )
    count, by_chance = (size - 1 - int(each.max()) for each in (groups, shuffled))
    if size - count >= MIN_DISTINCT and finest > FINE * (size - count) and count > BEYOND_CHANCE * by_chance:
        return count
    # In a coarse table only the order tells: it starts all over again.
    for length in (size // times for times in (2, 3) if size % times == 0 and size // times >= MIN_DISTINCT):
        if np.array_equal(groups[length:], groups[:-length]):
            return size - length
    return 0
