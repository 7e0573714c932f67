"""Covariates as features: numbers as a z-score and cosines of their rank, labels as indicators, arrays as they are.

The encoding never looks at outcomes or treatments, so one encoding of all rows serves every fold.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from lightning_structdl.core.exceptions import InputError, listing, require
from lightning_structdl.core.scratch import Scratch, release, require_room
from lightning_structdl.core.threads import mapped
from lightning_structdl.data import cells, codes
from lightning_structdl.data.expressions import column
from lightning_structdl.networks.features import Features, Recipe

MAX_LEVELS = 1_000
"""Each level is a feature. A column with more is probably an identifier."""
RANK_KNOTS = 201
"""Quantiles that are stored to give new rows a rank: one every half percent."""
BULK = (0.01, 0.99)
"""A column is clipped to these quantiles to find its centre and scale, so that outliers set neither."""
MAX_FREQUENCY = 6
"""The highest cosine of the rank: three full waves over the column's range."""
SYMMETRIC = 0.93
"""A z-score with this correlation with the first cosine, as a symmetric column has, already does its work."""
LINEAR_Z, MAX_EXCESS = 3, 30
"""A z-score grows logarithmically beyond the first, and stops after the second more, so that no row dominates."""
MAX_FEATURES = 20_000
"""Each is an input of every network."""
DENSE_CELLS = 32_000_000
"""Up to so many features in all rows, or 128 MB, are made ahead. More are made from their compact form when read."""
BLOCK = 65_536
"""Rows that are encoded at a time, which bounds the temporaries."""
SYMMETRY_ROWS = 262_144
"""So many rows show whether a column is symmetric."""
Array = NDArray[Any]


@dataclass(frozen=True)
class Number:
    """A z-score with compressed tails, then √2·cos(jπu)/j for each frequency j, where u is the rank in (0, 1).

    `dated` says whether the numbers are days since 1970. It is None in runs of format 1, which did not record it.
    """

    name: str
    centre: float
    scale: float
    knots: list[float]
    ranks: list[float]
    frequencies: list[int]
    gaps: bool
    dated: bool | None = None

    @classmethod
    def fit(cls, values: pd.Series) -> "Number":
        seen = np.sort(values.to_numpy())
        seen = seen[: np.searchsorted(seen, np.nan)]  # Gaps sort last.
        knots = np.unique(_quantiles(seen, np.linspace(0, 1, RANK_KNOTS)))
        ranks = (np.searchsorted(seen, knots, "left") + np.searchsorted(seen, knots, "right")) / (2 * len(seen))
        bulk = seen.clip(*_quantiles(seen, np.array(BULK)))
        bulk = bulk if bulk[0] < bulk[-1] else seen
        frequencies = list(range(2, min(MAX_FREQUENCY + 1, len(knots))))
        if frequencies:
            some = np.linspace(0, len(seen) - 1, min(len(seen), SYMMETRY_ROWS)).round().astype(int)
            first_cosine = np.cos(np.pi * np.interp(seen[some], knots, ranks))
            frequencies = [1] * int(np.corrcoef(bulk[some], first_cosine)[0, 1] > -SYMMETRIC) + frequencies
        scale = float(bulk.std()) if bulk[0] < bulk[-1] else 1.0
        return cls(
            str(values.name),
            float(bulk.mean()),
            scale,
            knots.tolist(),
            ranks.tolist(),
            frequencies,
            len(seen) < len(values),
        )

    @property
    def plain(self) -> list[bool]:
        """For each feature, whether it is the column itself or a mark for its gaps, and not a cosine."""
        return [True] + [False] * len(self.frequencies) + [True] * self.gaps

    def standardised(self, values: Array) -> Array:
        z = np.asarray((values - self.centre) / self.scale)
        far = np.abs(z) > LINEAR_Z
        z[far] = np.sign(z[far]) * (LINEAR_Z + np.log1p(np.minimum(np.abs(z[far]) - LINEAR_Z, MAX_EXCESS)))
        return z

    def read(self, raw: pd.Series) -> pd.Series:
        """The column in the units that it had in fitting."""
        if self.dated is not False and (days := codes.period_days(raw)) is not None:
            return days  # Format 1 read periods as days too.
        values, offsets = (cells.as_numbers(raw), None) if raw.dtype == "category" else cells.read(raw)
        kind = "dates" if self.dated else "numbers"
        if values.dtype != "float64":
            found = "arrays" if cells.is_array(values) else listing(values.dropna().unique())
            raise InputError(f"covariate {self.name!r} held {kind} in fitting, but now holds {found}.")
        # A run keeps its own dates as days since 1970, so numbers that fall among them are no mistake.
        if self.dated == (offsets is None) and raw.dtype != "category" and values.count():
            require(
                values.between(self.knots[0], self.knots[-1]).any(),
                f"covariate {self.name!r} held {kind} in fitting, but now holds {listing(raw.dropna().head(3))}. Write "
                "it as it was then, and a date as 2024-01-31.",
            )
        return values

    def recipes(self, start: int) -> list[Recipe]:
        """For each feature, how it follows from the compact form, whose first column is stored at `start`."""
        waves = [Recipe(start + 1, frequency=j) for j in self.frequencies]
        return [Recipe(start), *waves, *[Recipe(start + 1 + bool(waves))] * self.gaps]

    def compact(self, values: pd.Series) -> list[Array]:
        """The z-score, then πu if there are cosines, then the mark for gaps if there is one."""
        missing = np.isnan(numbers := values.to_numpy())
        numbers = np.where(missing, np.interp(0.5, self.ranks, self.knots), numbers) if missing.any() else numbers
        angle = [np.pi * _interpolated(numbers, self.knots, self.ranks).astype(np.float32)] if self.frequencies else []
        return [self.standardised(numbers), *angle, *[missing] * self.gaps]


@dataclass(frozen=True)
class Category:
    """Centred indicators, with one for missing cells. A level that was not seen in fitting is the average level."""

    name: str
    levels: list[str | None]
    shares: list[float]
    codes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def fit(cls, values: pd.Series) -> "Category":
        shares = values.value_counts(normalize=True, dropna=False)
        shares = shares[shares > 0]
        limit = min(MAX_LEVELS, max(len(values) // 2, 2))
        require(
            len(shares) <= limit,
            f"covariate {values.name!r} has {len(shares):,} levels in {len(values):,} rows, such as "
            f"{listing(shares.index[:3])}; the limit is {MAX_LEVELS:,}, and half the rows. If it is an identifier, "
            "leave it out or make it the cluster; else group its levels.",
        )
        # In order of first appearance, so that renaming a level does not change the fit.
        positions, order = pd.factorize(values, use_na_sentinel=False)
        levels = [None if pd.isna(level) else str(level) for level in order]
        return cls(str(values.name), levels, (np.bincount(positions) / len(values)).tolist(), codes.codebook(values))

    @property
    def plain(self) -> list[bool]:
        return [True] * len(self.levels)

    def read(self, raw: pd.Series) -> pd.Series:
        require(not cells.is_array(raw), f"covariate {self.name!r} held labels in fitting, but now holds arrays.")
        return cells.as_labels(raw, self.levels)

    def recipes(self, start: int) -> list[Recipe]:
        return [Recipe(start, level=level, share=share) for level, share in enumerate(self.shares)]

    def compact(self, values: pd.Series) -> list[Array]:
        """Each row's place among the levels, or -1."""
        gap = self.levels.index(None) if None in self.levels else -1
        return [np.array([*codes.find(values.cat.categories, self.levels, self.codes), gap])[values.cat.codes]]

    def unseen(self, values: pd.Series) -> list[str]:
        """A note on any levels that are new."""
        if not (new := (self.compact(values)[0] < 0) & values.notna().to_numpy()).any():
            return []
        return [
            f"Covariate {self.name!r} has levels not seen in fitting in {new.sum():,} rows "
            f"({listing(values[new].unique())}); they are treated as the average level."
        ]


@dataclass(frozen=True)
class Vector:
    """An array in each cell, centred and given one common scale so that its geometry is kept."""

    name: str
    centre: list[float]
    scale: float
    gaps: bool

    @classmethod
    def fit(cls, values: pd.Series) -> "Vector":
        seen = _stacked(values.dropna())
        return cls(str(values.name), seen.mean(0).tolist(), float(np.sqrt(seen.var(0).mean())) or 1.0, values.hasnans)

    @property
    def plain(self) -> list[bool]:
        return [True] * (len(self.centre) + self.gaps)

    def read(self, raw: pd.Series) -> pd.Series:
        return cells.interpret(raw)

    def recipes(self, start: int) -> list[Recipe]:
        return [Recipe(start + k) for k in range(len(self.plain))]

    def compact(self, values: pd.Series) -> list[Array]:
        missing = values.isna().to_numpy()
        encoded = np.zeros((len(values), len(self.centre)), dtype=np.float32)
        if not missing.all():
            seen = _stacked(values[~missing])
            width = len(self.centre)
            require(seen.shape[1] == width, f"covariate {self.name!r} had {width} entries a row, not {seen.shape[1]}.")
            encoded[~missing] = (seen - self.centre) / self.scale
        return [*encoded.T, *[missing] * self.gaps]


def _quantiles(ordered: Array, levels: Array) -> Array:
    """The nearest of the sorted values to each quantile."""
    return np.asarray(ordered[np.around((len(ordered) - 1) * levels).astype(int)])


def _interpolated(values: Array, knots: list[float], heights: list[float]) -> Array:
    """`np.interp`, by a search in which all values take each step together. That is three times as fast."""
    size, x, y = 1 << len(knots).bit_length(), np.array(knots), np.array(heights)
    padded, values = np.pad(x, (0, size - len(x)), constant_values=np.inf), values.clip(x[0], x[-1])
    places = np.zeros(len(values), np.intp)
    while size := size // 2:
        places += (padded[size:].take(places) <= values) * size
    return np.asarray(np.append(np.diff(y) / np.diff(x), 0.0).take(places) * (values - x.take(places)) + y.take(places))


def _stacked(values: pd.Series) -> Array:
    try:
        stacked = np.stack([np.ravel(cell) for cell in values]).astype(np.float64)
    except (ValueError, TypeError) as error:
        raise InputError(f"covariate {values.name!r} must hold arrays of numbers, all of one length.") from error
    refuse_infinite(pd.Series(np.where(np.isfinite(stacked).all(1), 0, np.inf), values.index, name=values.name))
    return stacked


def check_features(features: int) -> None:
    require(
        features <= MAX_FEATURES,
        f"the covariates make {features:,} features; the limit is {MAX_FEATURES:,}. Use fewer covariates or levels.",
    )


def refuse_infinite(values: pd.Series) -> None:
    if values.dtype == "float64" and (infinite := np.isinf(values.to_numpy())).any():
        raise InputError(
            f"column {values.name!r} is infinite in {infinite.sum():,} rows, first in row "
            f"{values.index[infinite].tolist()[0]!r}. Correct those values, or exclude their rows with 'where'."
        )


@dataclass(frozen=True)
class Encoder:
    """The encoding of several columns, which a saved run keeps for new rows."""

    columns: tuple[Number | Category | Vector, ...]

    @classmethod
    def fit(cls, frame: pd.DataFrame, dated: Collection[str] = ()) -> "Encoder":
        """Learn an encoding for each column of `frame`, which `cells.interpret` has read. Some were `dated`."""

        def encoding(values: pd.Series) -> Number | Category | Vector:
            release()
            require(values.notna().any(), f"covariate {values.name!r} is missing in every row. Leave it out.")
            if values.dtype == "float64":
                return replace(Number.fit(values), dated=values.name in dated)
            return (Vector if cells.is_array(values) else Category).fit(values)

        return cls(tuple(mapped(encoding, [values for _, values in frame.items()], "measuring covariates", len(frame))))

    @property
    def names(self) -> list[str]:
        return [encoding.name for encoding in self.columns]

    def encode(self, frame: pd.DataFrame, notes: list[str]) -> Features:
        """Features for the rows of `frame`, matched by column name. What was imputed goes into `notes`."""
        check_features(sum(len(encoding.plain) for encoding in self.columns))
        read, gaps = [], []
        for encoding in self.columns:
            read.append(values := encoding.read(column(frame, encoding.name, "covariate")))
            refuse_infinite(values)
            if values.hasnans:
                gaps.append(f"{encoding.name!r} ({values.isna().sum():,})")
            notes += encoding.unseen(values) if isinstance(encoding, Category) else []
            release()
        if gaps:
            notes.append(f"Missing covariate values were imputed, and their rows kept: {', '.join(gaps)}.")
        return self.features(read, len(frame))

    def features(self, read: Sequence[pd.Series], rows: int) -> Features:
        """Those of columns that have been read and checked."""
        recipes: list[Recipe] = []
        for encoding in self.columns:
            recipes += encoding.recipes(recipes[-1].column + 1 if recipes else 0)
        width, ahead = recipes[-1].column + 1 if recipes else 0, rows * len(recipes) <= DENSE_CELLS
        require_room(4 * rows * width, f"{rows:,} rows of encoded covariates")
        stored = Scratch(0 if ahead else 4 * rows * width).empty((rows, width), np.float32)

        def encode(start: int) -> None:
            pairs = zip(self.columns, read, strict=True)
            parts = [part for each, values in pairs for part in each.compact(values.iloc[start : start + BLOCK])]
            stored[start : start + BLOCK] = np.array(parts, np.float32).T
            release()

        mapped(encode, range(0, rows if width else 0, BLOCK), "encoding", rows)
        sources = tuple(encoding.name for encoding in self.columns for _ in encoding.plain)
        plain = tuple(flag for encoding in self.columns for flag in encoding.plain)
        features = Features(torch.from_numpy(stored), sources, plain, tuple(recipes))
        return features.made_ahead() if ahead else features

    def to_json(self) -> list[dict[str, Any]]:
        return [{"kind": type(encoding).__name__, **vars(encoding)} for encoding in self.columns]

    @classmethod
    def from_json(cls, stored: list[dict[str, Any]]) -> "Encoder":
        kinds = {kind.__name__: kind for kind in (Number, Category, Vector)}
        return cls(tuple(kinds[each["kind"]](**{k: v for k, v in each.items() if k != "kind"}) for each in stored))
