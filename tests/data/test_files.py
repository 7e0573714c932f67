"""Files as people save them give the clean table, or a message that names the cause."""

import gzip
import io
import runpy
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import lightning_structdl as sd
from lightning_structdl.data import cells
from lightning_structdl.data.files.tables import read_table

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "région": RANDOM.choice(["Île de France", "Köln", "New York, NY"], 40),
        "income": RANDOM.uniform(900, 25_000, 40).round(2),
        "staff": RANDOM.integers(1_000, 9_000, 40),
        "rate": RANDOM.uniform(-0.5, 0.9, 40).round(3),
        "arm": RANDOM.choice(["yes", "no"], 40),
        "y": RANDOM.normal(size=40).round(4),
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CLEAN.splitlines(keepends=True)


def grouped(thousands, decimal, separator):
    marks = str.maketrans(",.", thousands + decimal)
    written = {
        name: TABLE[name].map(lambda value: f"{value:,}".translate(marks)) for name in TABLE.select_dtypes("number")
    }
    return TABLE.assign(**written).to_csv(index=False, sep=separator)


def sample(table, **options):
    return sd.CrossFitDataModule(table, "y", ["arm", "rate"], ["région", "income", "staff"], **options).sample


def assert_clean(found):
    clean = sample(TABLE)
    assert torch.equal(found.y, clean.y) and torch.equal(found.t, clean.t) and found.encoder == clean.encoder
    assert torch.equal(found.x.dense(), clean.x.dense()) and found.frame.index.equals(TABLE.index)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


FORMS = {
    "clean": (CLEAN, None),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), None),
    "UTF-16": (CLEAN.encode("utf-16"), None),
    "UTF-16 unmarked": (CLEAN.encode("utf-16-le"), "utf-16-le"),
    "Windows code page": (CLEAN.encode("cp1252"), "cp1252"),
    "one stray byte": (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "stray"),
    "decomposed accents": (unicodedata.normalize("NFD", CLEAN), None),
    "NUL padding": (CLEAN.replace("yes", "yes\0"), None),
    "Windows line ends": (CLEAN.replace("\n", "\r\n"), None),
    "Mac line ends": (CLEAN.replace("\n", "\r"), None),
    "all quoted": (TABLE.to_csv(index=False, quoting=1), None),
    "padded cells": (CLEAN.replace(",yes,", ", yes ,").replace("rate", " rate "), None),
    "tabs": (TABLE.to_csv(index=False, sep="\t"), "separated by"),
    "spaces": (TABLE.to_csv(index=False, sep=" "), "separated by ' '"),
    "declared separator": ("sep=|\n" + TABLE.to_csv(index=False, sep="|"), "line 2"),
    "decimal commas": (TABLE.to_csv(index=False, sep=";", decimal=","), "mark is a comma"),
    "quoted decimal commas": (TABLE.to_csv(index=False, decimal=","), "mark is a comma"),
    "thousands commas": (grouped(",", ".", ","), "commas separate thousands in 'income', 'staff'"),
    "thousands points": (grouped(".", ",", ";"), "mark is a comma"),
    "thousands spaces": (grouped("\u00a0", ",", "\t"), "mark is a comma"),
    "currency": (TABLE.assign(income=TABLE["income"].map("${}".format)).to_csv(index=False), None),
    "typographic minus": (CLEAN.replace("-", "\u2212"), None),
    "title": ("Survey of 2024\n\n" + CLEAN, "line 3"),
    "wide note above": ("Made,by,us,on,Monday\n" + CLEAN, "line 2"),
    "blank lines": (HEADER + "\n" + "".join(LINES) + ",,,,,\n\n", None),
    "blank row": (HEADER + LINES[0] + ",,,,,\n" + "".join(LINES[1:]), "1 rows with no values"),
    "repeated header": (HEADER + LINES[0] + HEADER + "".join(LINES[1:]), "repeat the header"),
    "totals and a note": (CLEAN + "Total,1,2,3,,4\nSource: our survey\n", "note.*totals"),
    "trailing separator": (CLEAN.replace("\n", ",\n"), None),
    "index column": (TABLE.to_csv(), None),
    "row names from R": (TABLE.to_csv(sep="\t").removeprefix("\t"), "row names"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_csv_gives_the_clean_table_and_reports_its_guesses(saved, form):
    content, guess = FORMS[form]
    found = sample(saved(content))
    assert_clean(found)
    assert pd.Series(found.notes).str.contains(guess).any() if guess else not found.notes


def test_compressed_parquet_and_excel_files(saved, tmp_path):
    assert_clean(sample(saved(gzip.compress(CLEAN.encode()), "table.CSV.gz")))
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as zipped:
        zipped.writestr("table.csv", CLEAN)
    assert_clean(sample(saved(archive.getvalue(), "table.zip")))
    assert_clean(sample(saved(TABLE.to_parquet(), "table.parquet")))
    mixed = TABLE.astype({"rate": object})
    mixed.loc[:5, "rate"] = [str(value).replace(".", ",") for value in TABLE["rate"][:6]]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["See the next sheet"]}).to_excel(book, sheet_name="Notes", index=False)
        mixed.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Survey of 2024"
    found = sample(tmp_path / "book.xlsx")
    assert_clean(found)
    assert "sheet, 'Data'" in found.notes[0] and "line 3" in found.notes[0]
    with pytest.raises(sd.InputError, match="Did you mean 'Data'"):
        sample(tmp_path / "book.xlsx", read={"sheet": "data"})


def test_stata_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame({"arm": np.int8([1, 2, 1, 2]), "age": np.int8([30, 77, 50, 99])})
    frame.to_stata(
        path := tmp_path / "t.dta", write_index=False, value_labels={"arm": {1: "old", 2: "new"}, "age": {99: "top"}}
    )
    path.write_bytes(path.read_bytes().replace(bytes([2, 77]), bytes([2, 102])))  # 102 is .a for a byte.
    table, notes = read_table(path)
    assert table["arm"].tolist() == ["old", "new"] * 2 and table["arm"].cat.categories[0] == "old"
    np.testing.assert_array_equal(cells.interpret(table["age"]), [30, np.nan, 50, 99])
    assert "99 = top" in notes[0]


@pytest.mark.parametrize(
    "content", ["a;b\n1.234;1\n12.500;2\n", "a\tb\n1,234\t1\n12,500\t2\n", 'a,b\n"1,234",1\n"12,500",2\n']
)
def test_a_mark_that_could_be_either_asks_for_the_option(saved, content):
    with pytest.raises(sd.InputError, match=r"column 'a' holds '1.234'.*Set read\.decimal"):
        read_table(saved(content))
    mark, other = (".", ",") if "." in content else (",", ".")
    assert read_table(saved(content), sd.ReadOptions(decimal=mark))[0]["a"].tolist() == [1.234, 12.5]
    assert read_table(saved(content), sd.ReadOptions(decimal=other))[0]["a"].tolist() == [1234, 12500]


def test_each_column_keeps_the_mark_that_it_proves(saved):
    table, notes = read_table(saved("a;b\n0,5;0.5\n1,234;1.234\n"))
    assert table.to_dict("list") == {"a": [0.5, 1.234], "b": [0.5, 1.234]} and "comma in 'a'" in notes[0]


def test_the_mark_may_show_only_late_in_a_file(saved):
    table, _ = read_table(saved("a;b\n" + "1.234;1\n" * 3000 + "7;0,5\n"))
    assert (table["a"][0], table["b"].iloc[-1]) == (1234, 0.5)


def test_one_column_keeps_its_gaps_and_its_decimal_commas(saved):
    np.testing.assert_array_equal(read_table(saved("age\n30\n\n50\n\n"))[0]["age"], [30, np.nan, 50])
    assert read_table(saved("rate\n0,5\n1,5\n"))[0].to_dict("list") == {"rate": [0.5, 1.5]}
    assert read_table(saved("city\nNew York\nLe Mans\n"))[0]["city"].tolist() == ["New York", "Le Mans"]


def test_a_short_line_is_reported(saved):
    assert "line 3" in read_table(saved("a,b,c\n1,2,3\n4,6\n7,8,9\n"))[1][0]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        (HEADER, "t.csv", "no rows"),
        (CLEAN + "Bonn, DE,1,2,3,no,4\n", "t.csv", "line 42 has 7 cells"),
        (bytes(range(256)) * 9, "t.rds", "not text"),
        (bytes(range(256)) * 9, "t.sav", "kind of file that its name says"),
        (CLEAN, "t.parquet", "cannot be read"),
        (CLEAN, "t.dta", "cannot be read"),
        (CLEAN, "t.xlsx", "cannot be read"),
        (gzip.compress(CLEAN.encode())[:-30], "t.csv.gz", "cannot be read"),
        ("," * 60_000 + "a\n", "t.csv", "limit is 50,000"),
        (CLEAN.replace("staff", "income"), "t.csv", "'income' appears 2 times"),
        (CLEAN.replace("région", "Größe").encode("cp1252"), "t.csv", "does not exist.*guessed that the encoding"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_file_that_cannot_be_used_says_why(saved, content, name, message):
    with pytest.raises(sd.InputError, match=message):
        sample(saved(content, name))


def test_a_missing_file_or_example(tmp_path):
    with pytest.raises(sd.InputError, match="does not exist"):
        sample(tmp_path / "absent.csv")
    with pytest.raises(sd.InputError, match="Did you mean '401k'"):
        sample("example:401K")


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d%b%Y"])
def test_dates_are_days_since_1970(style):
    dates = pd.Series(pd.to_datetime(["1970-01-31", "1971-02-01", None]))
    for column in (dates, dates.dt.strftime(style), dates.dt.date):
        np.testing.assert_array_equal(cells.interpret(column), [30, 396, np.nan])


def test_dates_that_could_be_either_way_round_are_refused():
    with pytest.raises(sd.InputError, match="before or after the month"):
        cells.interpret(pd.Series(["01/02/2024", "03/04/2024"]))


def test_the_reading_benchmark_runs(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "reading.py"))["main"](200)
    assert capsys.readouterr().out.count(" 200 rows in") == 2
