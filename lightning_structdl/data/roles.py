"""Which column plays which part: names as users give them, and patterns that stand for several."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lightning_structdl.core.exceptions import listing, require, unknown


@dataclass(frozen=True)
class Roles:
    """The part that each column of a wide table plays, as `CrossFitDataModule` describes them.

    Attributes:
        clusters: None, one or two. A panel's default is its unit.
        design: The columns that describe the sampling and not the model.
    """

    outcomes: list[str]
    treatments: list[str]
    covariates: list[str]
    instruments: list[str]
    options: list[str]
    selected: str | None
    clusters: list[str]
    unit: str | None
    time: str | None
    weights: str | None
    frequency_weights: str | None
    design: list[str]
    categorical: list[str]
    numeric: list[str]
    baseline: dict[str, bool | int | str]

    @property
    def treatment_columns(self) -> list[str]:
        return [f"{name}_{option}" for name in self.treatments for option in self.options] or self.treatments

    def matched(self, columns: list[str], index: list[Any], exclude: list[str], keys: list[str]) -> "Roles":
        """The same with names in place of patterns, which pass over the index, the `keys` and columns with a part."""
        known = [name for name in columns if name not in index]
        taken = {*self.outcomes, *self.treatments, *self.treatment_columns, *self.design, *keys}
        left_out = set(_matching(exclude, known, set(), "exclude"))
        for name in left_out - set(columns):
            raise unknown("under 'exclude', the column", name, known)
        instruments = _matching(self.instruments, known, taken | {*self.covariates}, "instruments")
        covariates = _matching(self.covariates, known, taken | {*instruments}, "covariates")
        covariates = [name for name in covariates if name not in left_out]
        require(covariates or not self.covariates, "'exclude' leaves no covariate. For none, give covariates: [].")
        categorical, numeric = (_matching(getattr(self, key), known, set(), key) for key in ("categorical", "numeric"))
        both = [name for name in categorical if name in numeric]
        require(not both, f"{listing(both)} is under both 'categorical' and 'numeric'. Keep it under one.")
        return replace(self, covariates=covariates, instruments=instruments, categorical=categorical, numeric=numeric)


def may_be_named(patterns: list[str], columns: list[str]) -> set[str]:
    """The columns that any of these names or patterns could stand for."""
    exact = set(patterns) & set(columns)
    expressions = [_expression(pattern) for pattern in patterns if pattern not in exact]
    return exact | {name for name in columns if any(each.fullmatch(name) for each in expressions)}


def _expression(pattern: str) -> re.Pattern[str]:
    # An atomic group never goes back on a match, so that many stars cost no more than one.
    first, *rest = [re.escape(part).replace(r"\?", ".") for part in pattern.split("*")]
    middle, end = "".join(f"(?>.*?{part})" for part in rest[:-1]), "".join(f".*{part}" for part in rest[-1:])
    return re.compile(first + middle + end, re.DOTALL)


def _matching(patterns: list[str], known: list[str], taken: set[str], argument: str) -> list[str]:
    """As in Stata, * is any text and ? is one character. A column's own name is never a pattern."""
    found, exact = [], set(known)
    for pattern in patterns:
        if pattern in exact or not {"*", "?"} & set(pattern):
            found.append(pattern)
            continue
        expression = _expression(pattern)
        matches = [name for name in known if name not in taken and expression.fullmatch(name)]
        require(
            matches,
            f"under {argument!r}, the pattern {pattern!r} matches no column that is free for it. The table has "
            f"{listing(known, 20)}.",
        )
        found += matches
    return list(dict.fromkeys(found))


def names(given: Any, argument: str) -> list[str]:
    """One name or several, as strings."""
    if given is None:
        return []
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    plain = all(isinstance(each, str | Integral | tuple) for each in listed[:1])
    held = hasattr(given, "to_numpy") or isinstance(given, np.ndarray)
    is_column = held and (not plain or getattr(given, "ndim", 1) > 1 or len(set(listed)) < len(listed))
    require(
        not is_column or isinstance(given, pd.Index),
        f"{argument} takes the names of columns, not their values. Add the values to the table, and name that column.",
    )
    return [str(name) for name in listed]


def name(given: Any, argument: str) -> str | None:
    """One name, alone or in a list."""
    listed = names(given, argument)
    require(len(listed) <= 1, f"{argument} takes the name of one column, not {listing(listed)}.")
    return next(iter(listed), None)
