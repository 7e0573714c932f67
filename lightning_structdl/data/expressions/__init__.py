"""The small language of `derive` and `where`: arithmetic, comparisons and a few functions on columns.

Expressions are stored in saved runs, so they are interpreted here and never handed to `eval`.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from lightning_structdl.core.exceptions import InputError, require
from lightning_structdl.data import cells, dates
from lightning_structdl.data.expressions import operands
from lightning_structdl.data.expressions.evaluation import Scope, column
from lightning_structdl.data.expressions.syntax import Expression
from lightning_structdl.data.large import rows_of

__all__ = ["column", "derivable", "derived", "evaluate", "mentioned", "needed", "sources"]


def evaluate(expression: str, frame: pd.DataFrame) -> pd.Series:
    """The expression's value for each row. True is 1 and false is 0."""
    return Scope(frame, []).evaluate(expression)


def derived(
    frame: pd.DataFrame, derive: Mapping[str, str], where: str | None = None, notes: list[str] | None = None
) -> pd.DataFrame:
    """`frame` with new columns, each of which may use the ones before it, in the rows for which `where` is true."""
    scope = Scope(frame, [] if notes is None else notes)
    for name, expression in derive.items():
        scope.define(str(name), expression)
    if where is None:
        return scope.frame
    keep = scope.evaluate(where)
    truth = keep.dtype == "float64" and keep.dropna().isin([0, 1]).all()
    require(truth, f"where: {where!r} must be true or false, as 'age >= 18' is.")
    require((keep == 1).any(), " ".join([f"where: {where!r} is true for none of the {len(frame):,} rows.", *scope.own]))
    if keep.hasnans:
        scope.notes.append(f"Dropped {keep.isna().sum():,} rows for which where: {where!r} meets a missing value.")
    kept = (keep == 1).to_numpy()
    rows = rows_of(scope.frame, kept)
    for position, (_, whole) in enumerate(scope.frame.items()):
        if (settled := _settled_by_all_rows(whole, kept)) is not None:
            rows.isetitem(position, settled[kept].array)
    return rows


def _settled_by_all_rows(whole: pd.Series, kept: np.ndarray) -> pd.Series | None:
    """The column with its type, if only the rows that go show that NA is a code, or which way round dates are."""
    if not cells.is_text(whole) or cells.is_array(whole):
        return None
    part = whole[kept]
    if part.astype("string").isin(["NA"]).any():
        labels = cells.as_labels(whole)
        if "NA" in labels.cat.categories and "NA" not in cells.as_labels(part).cat.categories:
            return labels
    if not dates.may_be_ambiguous(str(next(iter(part.dropna().head(1)), ""))):
        return None
    with suppress(InputError):
        cells.interpret(part)
        return None
    with suppress(InputError):
        return operands.of_column(whole, as_written=False).as_column(whole.index)
    return None


def mentioned(expressions: Iterable[str], columns: list[str]) -> list[str]:
    """The names in these expressions. One that cannot be parsed has none, and is refused when it is evaluated."""
    found: set[str] = set()
    for each in expressions:
        with suppress(InputError):
            found |= Expression(each).columns(columns)
    return sorted(found)


def needed(derive: Mapping[str, str], names: list[str], frame: pd.DataFrame) -> dict[str, str]:
    """The part of `derive` that new rows need to get `names`: they may lack the outcome, or bring a column ready."""
    wanted, kept = set(names), {}
    for name, expression in reversed(list(derive.items())):
        used = Expression(expression).columns(frame.columns)
        if name in wanted and (name not in frame.columns or used <= set(frame.columns)):
            kept[name] = expression
            wanted |= used
    return dict(reversed(kept.items()))


def derivable(derive: Mapping[str, str], frame: pd.DataFrame) -> list[str]:
    """The columns of `derive` whose sources `frame` has, or can derive."""
    known: list[str] = []
    for name, expression in derive.items():
        if Expression(expression).columns(frame.columns) <= {*frame.columns, *known}:
            known.append(name)
    return known


def sources(derive: Mapping[str, str], frame: pd.DataFrame) -> dict[str, set[str]]:
    """For each derived column, all the columns that it is computed from, directly or not."""
    found: dict[str, set[str]] = {}
    for name, expression in derive.items():
        used = Expression(expression).columns(frame.columns)
        found[name] = used.union(*(found.get(each, ()) for each in used)) - {name}
    return found
