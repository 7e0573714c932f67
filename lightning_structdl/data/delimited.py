"""CSV files as people save them: any encoding, separator and decimal mark, with titles above the header."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lightning_structdl.data import cells
from lightning_structdl.exceptions import InputError, require

OPENERS: dict[str, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 2000


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, where the file itself leaves it open.

    Args:
        encoding: The text encoding, such as cp1250.
        separator: The character between cells.
        decimal: The decimal mark, '.' or ','.
        header: The line that holds the column names, counted from 1.
        sheet: The Excel sheet's name.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        require(self.decimal in (None, ".", ","), f"read.decimal must be '.' or ',', not {self.decimal!r}.")
        require(self.header is None or self.header >= 1, f"read.header counts from 1, but is {self.header}.")
        require(len(self.separator or ",") == 1, f"read.separator must be one character, not {self.separator!r}.")


def read_delimited(path: Path, options: ReadOptions, guesses: list[str]) -> pd.DataFrame:
    """Read a delimited text file, and add to `guesses` whatever had to be guessed."""
    with OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
        raw = file.read()
    encoding = options.encoding or _encoding(raw, guesses)

    def text() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(raw), encoding=encoding, newline=None)

    lines = list(islice(text(), _SAMPLE_LINES))
    declared = re.fullmatch(r"sep=(.)\n", lines[0]) if lines else None
    separator = options.separator or (declared[1] if declared else _separator(lines))
    if separator != "," and not options.separator:
        guesses.append(f"cells are separated by {separator!r} (read.separator)")
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    header = header_row(rows, options, guesses)
    sample = pd.DataFrame(rows[header + 1 :], dtype="string")
    decimal = options.decimal or decimal_mark(sample, guesses)
    if (
        decimal is None
        and separator != ";"
        and not sample.apply(lambda c: c.str.fullmatch(r"[-\d,]+,\d+")).any(axis=None)
    ):
        decimal = "."
    body = text()
    for _ in islice(csv.reader(body, delimiter=separator, skipinitialspace=True), header + 1):
        pass
    # The fast parser reads '1.234' as a fraction, so it may see numbers only once the mark is known to be a point.
    parsing: dict[str, Any] = {"float_precision": "round_trip"} if decimal == "." else {"dtype": str}
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            body,
            sep=separator,
            names=range(len(rows[header])),
            index_col=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            **parsing,
        )
    return tidy_sheet(frame, rows[header], decimal, guesses)


def header_row(rows: Sequence[Sequence[Any]], options: ReadOptions, guesses: list[str]) -> int:
    """The position of the first row that is about as full as the table: titles and notes above it are sparser."""
    filled = [sum(pd.notna(cell) and str(cell).strip() != "" for cell in row) for row in rows]
    require(any(filled), "the file is empty.")
    if options.header:
        require(options.header <= len(rows), f"read.header is {options.header}, beyond the end of the file.")
        return options.header - 1
    usual = Counter(count for count in filled if count).most_common(1)[0][0]
    header = next(at for at, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))
    if any(filled[:header]):
        guesses.append(f"the column names are on line {header + 1} (read.header)")
    return header


def decimal_mark(sample: pd.DataFrame, guesses: list[str]) -> str | None:
    """The mark that the number columns prove, as '0,5' and '1.234,5' do and '1,234' does not."""
    votes: Counter[str] = Counter()
    for _, column in sample.items():
        text = cells.trimmed(column).dropna()
        point, comma = cells.written_with(text, "."), cells.written_with(text, ",")
        if (point | comma).sum() > (text != "").sum() / 2:
            votes.update({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})
    if not votes.total():
        return None
    if votes[","] <= votes["."]:
        return "."
    guesses.append("the decimal mark is a comma (read.decimal)")
    return ","


def tidy_sheet(frame: pd.DataFrame, header: Sequence[Any], decimal: str | None, guesses: list[str]) -> pd.DataFrame:
    """Name the columns, put numbers in plain form, and leave out the rows that are layout and not data."""
    names = cells.trimmed(pd.Series([cells.label(name) if pd.notna(name) else "" for name in header])).tolist()
    text = [at for at in frame.columns if cells.is_text(frame[at])]
    for at in text:
        frame[at] = _plain(frame[at], decimal)
    frame = frame.dropna(how="all")
    if len(text) == len(names) and (repeated := (frame == names).fillna(False).all(axis=1)).any():
        guesses.append(f"{repeated.sum()} rows repeat the header, and are left out")
        frame = frame[~repeated]
    if len(frame) and text:
        is_total = frame[text].tail(100).apply(lambda c: c.str.fullmatch(r"(?i)(grand )?(totals?|sum):?")).any(axis=1)
        if is_total.iloc[-1] and is_total.sum() == 1:
            guesses.append("the last row holds totals, and is left out")
            frame = frame.iloc[:-1]
    while len(names) > 2 and len(frame) and _is_note(frame.iloc[-1]):
        guesses.append(f"the last line, {frame.iloc[-1, 0]!r}, is a note, and is left out")
        frame = frame.iloc[:-1]
    frame.columns = pd.Index([name or f"column {at + 1}" for at, name in enumerate(names)])
    return frame.reset_index(drop=True)


def _is_note(row: pd.Series) -> bool:
    return isinstance(row.iloc[0], str) and " " in row.iloc[0] and bool(row.iloc[1:].isna().all())


def _plain(column: pd.Series, decimal: str | None) -> pd.Series:
    text = cells.trimmed(column).replace("", None)
    if decimal is None:
        # '1.234' may be a thousand: keep it from reading as a number, so that using the column asks for read.decimal.
        return text.mask(cells.written_with(text, ",") & text.str.contains(".", regex=False, na=False), text + ",")
    numeric = cells.written_with(text, decimal)
    if decimal == ".":
        return cells.with_plain_numbers(text, decimal) if numeric.sum() > text.count() / 2 else text
    # A workbook's true numbers are already plain, whatever mark its text cells use.
    typed = column.map(lambda cell: isinstance(cell, str)).astype(bool)
    return text.mask(typed, cells.with_plain_numbers(text, decimal)) if numeric.any() else text


def _encoding(raw: bytes, guesses: list[str]) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        guess = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif 0 in head:
        raise InputError("it is not text. Tables are read from CSV, Stata (.dta), Parquet and Excel (.xlsx) files.")
    elif raw.isascii() or _decodes(raw, "utf-8"):
        return "utf-8"
    elif _decodes(raw, "cp1252") and not re.search(rb"[\x80-\xff]{4}", raw):
        # Detectors confuse the Latin code pages on a table's few words; the Western one is the likeliest.
        guess = "cp1252"
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(raw).best()
        guess = best.encoding if best else "latin-1"
    guesses.append(f"the encoding is {guess} (read.encoding)")
    return guess


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _separator(lines: list[str]) -> str:
    """The candidate that splits most lines alike. The comma comes late because it may be a decimal mark."""
    for separator in "\t;|, ":
        widths = Counter(len(row) for row in csv.reader(lines[:200], delimiter=separator, skipinitialspace=True) if row)
        if widths and widths.most_common(1)[0][0] > 1:
            return separator
    return ","
