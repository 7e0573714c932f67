"""What a cell means: a missing mark, a number as people write it, or a label."""

import numpy as np
import pandas as pd
from pandas.api import types

from lightning_structdl.exceptions import InputError, listing

MISSING_LABELS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})
# These can be real labels ("none" is a fine arm), so they are missing only among numbers.
MISSING_NUMBERS = MISSING_LABELS | {"-", "--", "\u2013", "\u2014", "..", "?", "none", "missing", "n.a.", "\\n"}
_STATA_MISSING = r"\.[a-z]"
_CURRENCY = r"[$€£¥₹]"


def is_text(column: pd.Series) -> bool:
    """Whether the column holds strings or mixed objects, which still have to be interpreted."""
    return types.is_object_dtype(column.dtype) or isinstance(column.dtype, pd.StringDtype) or column.dtype.kind == "U"


def is_array(column: pd.Series) -> bool:
    """Whether each cell holds a vector, such as an embedding."""
    return types.is_object_dtype(column.dtype) and isinstance(
        next(iter(column.dropna()), None), list | tuple | np.ndarray
    )


def trimmed(column: pd.Series) -> pd.Series:
    """Cells as strings, without surrounding space or variant spellings of the same character."""
    return column.astype("string").str.strip().str.normalize("NFC")


def written_with(text: pd.Series, decimal: str) -> pd.Series:
    """Which strings are numbers under this decimal mark, with or without thousands separators."""
    thousands = "[" + (".,".replace(decimal, "")) + " '\u2019\u00a0\u202f]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}})"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return _bare(text).str.fullmatch(rf"[-+]?{number}").fillna(False).astype(bool)


def with_plain_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Rewrite the cells that are numbers under `decimal` as Python writes them, and leave the others."""
    text = trimmed(column)
    plain = _bare(text).str.replace(rf"[^\deE+\-{decimal}]", "", regex=True).str.replace(decimal, ".", regex=False)
    return text.mask(written_with(text, decimal), plain)


def interpret(column: pd.Series, *, categorical: bool = False) -> pd.Series:
    """The column as float64 numbers, as categorical labels, or untouched if it holds arrays."""
    if is_array(column):
        return column
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(column)
    if types.is_datetime64_any_dtype(column.dtype):
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    if types.is_timedelta64_dtype(column.dtype):
        return column / pd.Timedelta(days=1)
    if not is_text(column) and types.is_numeric_dtype(column.dtype):
        return _floats(column)
    text = trimmed(column)
    present = text.notna() & ~text.str.lower().isin(MISSING_NUMBERS) & ~text.str.fullmatch(_STATA_MISSING).fillna(False)
    if text[present].str.lower().isin(["true", "false"]).all():
        return _floats(text.str.lower() == "true").where(present)
    numbers = _floats(pd.to_numeric(text.where(present), errors="coerce"))
    stray = present & numbers.isna()
    if not stray.any():
        return numbers
    looks_numeric = numbers.notna() | text.str.fullmatch("[-+(<>]?[\\d., ]*\\d[\\d., \u00a0]*[%)]?").fillna(False)
    if looks_numeric.sum() <= present.sum() / 2:
        return as_labels(column)
    raise InputError(
        f"column {column.name!r} holds numbers, but {stray.sum():,} of its cells are not plain numbers: "
        f"{listing(text[stray].unique())} (first in row {column.index[stray.to_numpy(bool)].tolist()[0]!r}). "
        "Correct or blank them; set read.decimal to '.' or ',' if they have separators; "
        "or list the column under 'categorical' if its values are labels."
    )


def as_labels(column: pd.Series) -> pd.Series:
    """The column as a categorical of strings, in its own order of categories if it has one."""
    values = column.astype("category").cat.remove_unused_categories()
    names = trimmed(pd.Series([label(value) for value in values.cat.categories], dtype="string"))
    levels = names[~names.str.lower().isin(MISSING_LABELS)].unique()
    codes = np.append(pd.Index(levels).get_indexer(pd.Index(names)), -1)[values.cat.codes.to_numpy()]
    return pd.Series(
        pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=object)), column.index, name=column.name
    )


def label(value: object) -> str:
    """A value as a label. Whole numbers lose their '.0', so that 1 and 1.0 are one level."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def _bare(text: pd.Series) -> pd.Series:
    return text.str.replace("\u2212", "-", regex=False).str.replace(f"[ \u00a0]?{_CURRENCY}[ \u00a0]?", "", regex=True)


def _floats(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(dtype="float64", na_value=np.nan), column.index, name=column.name)
