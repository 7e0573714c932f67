"""What a cell means: a missing mark, a number, a date or a label."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api import types

from lightning_structdl.core.exceptions import InputError, listing
from lightning_structdl.data import codes, dates
from lightning_structdl.data.codes import Label, label

MISSING_LABELS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})
# These can be real labels ("none" is a fine arm), so they are missing only among numbers.
MISSING_NUMBERS = MISSING_LABELS | {"-", "--", "\u2013", "\u2014", "..", "?", "none", "missing", "n.a.", "\\n"}
_MEANINGFUL = MISSING_NUMBERS | {"true", "false", "inf", "infinity"}
_BOOLEAN_SAMPLE = 50
"""Distinct cells to look at: more than the ways to spell true, false and missing."""
_STATA_MISSING = r"\.[a-z]"
_NUMBER = r"-?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)"
_NEARLY_A_NUMBER = "[-+(<>~\u2212$€£¥₹ ]*[\\d.,' \u00a0]*\\d[\\d.,' \u00a0]*[-%)*$€£¥₹]*"
EXACT = 2**53
"""From here on float64 skips whole numbers."""
_LOOKALIKES = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")


def is_text(column: pd.Series) -> bool:
    """Whether the column holds strings or mixed objects, which still have to be interpreted."""
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)


def is_array(column: pd.Series) -> bool:
    """Whether each cell holds a vector, such as an embedding."""
    if not is_text(column) or isinstance(column.dtype, pd.StringDtype):
        return False
    return isinstance(next(iter(column.dropna()), None), list | tuple | np.ndarray)


def is_boolean(column: pd.Series) -> bool:
    """Whether the column holds only true and false, as values or as words, and gaps."""
    if not is_text(column) or is_array(column):
        return types.is_bool_dtype(column.dtype)
    text = trimmed(pd.Series(column.unique()[:_BOOLEAN_SAMPLE]))
    return set(text[~is_missing_number(text)].str.lower()) == {"true", "false"}


def is_missing_number(text: pd.Series) -> pd.Series:
    """Which trimmed strings stand for a missing number."""
    return text.isna() | text.str.lower().isin(MISSING_NUMBERS) | _matches(text, _STATA_MISSING)


def trimmed(column: pd.Series) -> pd.Series:
    """Cells as strings, without surrounding space or variant spellings of the same character."""
    return column.astype("string").str.strip().str.normalize("NFC")


def parsed(text: pd.Series) -> pd.Series:
    """Strings as float64, correctly rounded, and NaN for those that are not plain numbers."""
    plain = text.str.lower().str.removeprefix("+")
    return _floats(plain.where(_matches(plain, _NUMBER)).astype("string[pyarrow]").astype("float64[pyarrow]"))


def are_identifiers(text: pd.Series, numbers: pd.Series) -> bool:
    """Whether these are strings of digits that their `numbers` lose: long ones, or 01 beside 1."""
    digits = text.dropna().str.strip()
    return bool(_matches(digits, "-?[0-9]+").all()) and (
        bool((numbers.abs() >= EXACT).any()) or numbers.nunique() < digits.nunique()
    )


def interpret(column: pd.Series, *, categorical: bool = False) -> pd.Series:
    """The column as float64 numbers, as categorical labels, or untouched if it holds arrays. Dates become days."""
    return read(column, categorical=categorical)[0]


def as_numbers(column: pd.Series) -> pd.Series:
    """`interpret` where a number is needed: a column with codes and labels gives its codes."""
    if (numbers := codes.numbers(column)) is not None:
        return numbers
    return interpret(column.astype("string") if isinstance(column.dtype, pd.CategoricalDtype) else column)


def read(column: pd.Series, *, categorical: bool = False) -> tuple[pd.Series, np.ndarray | None]:
    """`interpret`, and for dates alone each clock's offset from UTC in days, which is NaN with no time zone."""
    if is_array(column):
        return column, None
    if not categorical and codes.is_quantity(column):
        return codes.numbers(column), None
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(column), None
    if column.dtype.kind == "M":
        moments = dates.from_moments(column)
        return pd.Series(moments["days"].to_numpy(), column.index, name=column.name), moments["offset"].to_numpy()
    if column.dtype.kind == "m":
        return _floats(column / pd.Timedelta(days=1)), None
    if column.dtype.kind in "biuf":
        return _floats(column), None
    return _read_text(column)


def _are_words(cells: Collection[str]) -> bool:
    """A shortcut for the usual labels: whether every cell is letters that could mean nothing else."""
    return len(cells) > 0 and all(
        each.isalpha() and each.isascii() and each.lower() not in _MEANINGFUL for each in cells
    )


def _read_text(column: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    positions, distinct = pd.factorize(column.astype("string"))
    if _are_words(distinct):
        return as_labels(column), None
    text = trimmed(pd.Series(distinct, name=column.name))
    text, counts = text.mask(is_missing_number(text)), np.bincount(positions[positions >= 0], minlength=len(text))
    present, moments = text.notna(), None
    if text[present].str.lower().isin(["true", "false"]).all():
        numbers = _floats(text.str.lower() == "true")
    elif (numbers := parsed(text))[present].hasnans and (moments := dates.from_text(text, counts)) is not None:
        numbers = moments["days"]
    stray = present & numbers.isna()
    if not stray.any():
        offsets = None if moments is None else np.append(moments["offset"], np.nan)[positions]
        return pd.Series(np.append(numbers, np.nan)[positions], column.index, name=column.name), offsets
    if counts[numbers.notna() | _matches(text, _NEARLY_A_NUMBER)].sum() <= counts[present].sum() / 2:
        return as_labels(column), None
    first = column.index[np.append(stray, False)[positions]].tolist()[0]
    raise InputError(
        f"column {column.name!r} holds {'numbers' if moments is None else 'dates'}, but {counts[stray].sum():,} of its "
        f"cells are not plain ones: {listing(text[stray])} (first in row {first!r}). Correct or blank them, or list "
        "the column under 'categorical' if its values are labels."
    )


def as_labels(column: pd.Series, fitted: Collection[str | None] | None = None) -> pd.Series:
    """The column as a categorical of strings, in its own order of categories if it has one. Codes are kept.

    For new rows, the `fitted` labels say whether a word such as NA is one of them or a gap.
    """
    values = column.astype("category").cat.remove_unused_categories()
    categories = values.cat.categories
    if codes.is_quantity(column):
        named = [each if isinstance(each, codes.Period) else _numeral(each) for each in categories]
        return codes.categorical(values.cat.codes, named, column)
    vouched = {str(each): each for each in codes.labels_of(values)}
    names = trimmed(pd.Series(categories if types.is_string_dtype(categories) else list(map(label, categories))))
    marks = names.str.lower().isin(MISSING_LABELS)
    if names.isin(["NA"]).any() and _are_two_letter_codes(names[~marks]):
        vouched.setdefault("NA", Label("NA"))
    missing = marks & ~names.isin(list(vouched if fitted is None else filter(None, fitted)))
    names = names.mask(missing)
    if names.dropna().str.lower().isin(["true", "false"]).all():
        names = names.str.capitalize()
        vouched = {name.capitalize(): Label(name.capitalize(), each.code, each.text) for name, each in vouched.items()}
    positions, levels = pd.factorize(names)
    levels = [vouched.get(level, level) for level in levels] if vouched else levels
    return codes.categorical(np.append(positions, -1)[values.cat.codes], levels, column)


def _numeral(category: object) -> Label:
    """A value of a partly labelled column, which goes by its code."""
    if isinstance(category, Label):
        return Label(label(category.code), category.code, category.text)
    return Label(label(category), category)  # type: ignore[arg-type]


def _are_two_letter_codes(others: pd.Series) -> bool:
    """Among these, NA is Namibia or North America."""
    return len(others) > 1 and bool(_matches(others, "[A-Z]{2}").all())


def readings_of_na(raw: pd.Series, values: pd.Series) -> list[str]:
    """A note on what the text NA was taken for in a column of labels, where it may be a gap or a code."""
    if not is_text(raw) or values.dtype != "category":
        return []
    if "NA" in values.cat.categories:
        return [f"In {raw.name!r}, NA is taken for a code like the others. If it marks a gap, blank those cells."]
    if values.hasnans and (count := trimmed(raw[values.isna().to_numpy()]).isin(["NA"]).sum()):
        return [f"In {raw.name!r}, NA is taken for a gap in {count:,} rows. If it is a label, spell it another way."]
    return []


def lookalikes(labels: list[str]) -> list[str]:
    """The labels that differ only in case, spacing, width, leading zeros, a last point, or quotes and dashes."""
    groups = defaultdict(list)
    for each in labels:
        plain = unicodedata.normalize("NFKC", each).casefold().translate(_LOOKALIKES)
        groups[" ".join(plain.split()).lstrip("0").removesuffix(".")].append(each)
    return [each for group in groups.values() if len(group) > 1 for each in group]


def _matches(text: pd.Series, pattern: str) -> pd.Series:
    return text.str.fullmatch(f"(?:{pattern})").fillna(False).astype(bool)


def _floats(column: pd.Series) -> pd.Series:
    if column.dtype == np.float64:  # A copy would bring a large table into memory.
        return column.copy(deep=False)
    return pd.Series(column.to_numpy(dtype="float64", na_value=np.nan), column.index, name=column.name)
