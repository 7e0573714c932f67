"""Random typed tables survive every format that can hold them, and random input gives a result or a refusal."""

import os
import signal
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import lightning_structdl as sd
from lightning_structdl.data import cells
from lightning_structdl.data.expressions import evaluate
from lightning_structdl.data.files.tables import read_table

ROWS, LONG = 80, 4_100_000_000_000_000_000
WORDS = ["M", "F", "North", "none", "Köln", "a, b", 'say "x"', "x=1", "A;B", "東京"]
CPU_SECONDS, BYTES = 5, 50 * 2**20


def seeded(examples):
    examples *= int(os.environ.get("STRUCTDL_FUZZ", "1"))  # For a longer search.
    checks, phases = list(HealthCheck), [Phase.generate]
    return settings(max_examples=examples, derandomize=True, deadline=None, suppress_health_check=checks, phases=phases)


def random_table(random):
    """A table with gaps, the labels of its column `kind`, and filters with the rows that each keeps."""
    labels = dict(
        zip(sorted(random.choice(50, 4, replace=False).tolist()), random.permutation(WORDS).tolist()[:4], strict=True)
    )
    zone = random.choice(["Europe/Paris", "America/New_York", "Asia/Kolkata", "UTC"])
    start = pd.Timestamp("1950-01-01") + pd.Timedelta(days=int(random.integers(30_000)))
    table = pd.DataFrame(
        {
            "y": random.normal(size=ROWS).round(6),
            "t": random.normal(size=ROWS).round(6),
            "kind": random.choice(list(labels), ROWS).astype(float),
            "share": (random.integers(1, 10, ROWS) / 10).astype("float32"),
            "day": start + pd.to_timedelta(random.integers(60, size=ROWS), "D"),
            "at": pd.Timestamp("2024-03-29", tz=zone) + pd.to_timedelta(random.integers(96, size=ROWS), "h"),
            "id": pd.array(LONG + random.integers(30, size=ROWS), "Int64"),
            "country": random.choice(["NA", "ZA", "KE"], ROWS),
        }
    )
    table = table.mask(random.random(table.shape) < 0.02)
    code, day, tenths = random.choice(list(labels)), start + pd.Timedelta(days=10), random.integers(6, 9)
    filters = {
        f"kind != '{labels[code]}'": table.kind.notna() & (table.kind != code),
        f"share <= 0.{tenths}": (table.share * 10).round() <= tenths,
        f"day >= '{day:%Y-%m-%d}'": table.day >= day,
        "at != '2024-03-31'": table["at"].notna() & (table["at"].dt.day != 31),
        "id % 7 != 3": (table.id % 7 != 3).fillna(False).astype(bool),
        "country in ['NA', 'KE']": table.country.isin(["NA", "KE"]),
    }
    return table, labels, filters


def written(table, labels, form, folder):
    """The table in a format. What that has no type for goes as text, as its users would store it."""
    worded = table.assign(kind=table.kind.map(labels))
    texts = {name: table[name].astype("string").fillna("").astype(object) for name in ("at", "id", "country")}
    path = folder / f"table.{form}"
    match form:
        case "csv" | "csv.gz":
            worded.to_csv(path, index=False, **({"sep": ";", "decimal": ","} if form == "csv" else {}))
        case "parquet":
            worded.to_parquet(path)
        case "xlsx":
            worded.assign(**texts, share=table.share.astype(float).round(1)).to_excel(path, index=False)
        case "dta":
            options = {"value_labels": {"kind": labels}, "convert_dates": {"day": "td"}, "version": 118}
            table.assign(**texts).to_stata(path, **options)
        case "sav" | "xpt":
            pyreadstat = pytest.importorskip("pyreadstat")
            plain = (table if form == "sav" else worded).assign(**texts, share=table.share.astype(float).round(1))
            if form == "sav":
                pyreadstat.write_sav(plain, str(path), variable_value_labels={"kind": labels})
            else:
                pyreadstat.write_xport(plain, str(path))
        case "polars":
            return pytest.importorskip("polars").from_pandas(worded)
        case "arrow":
            return pa.table(worded).replace_schema_metadata()
    return worded if form == "pandas" else path


@pytest.mark.parametrize("form", ["pandas", "csv", "csv.gz", "parquet", "xlsx", "dta", "sav", "xpt", "polars", "arrow"])
@seeded(2)
@given(seed=st.integers(0, 2**32))
def test_a_typed_table_gives_the_same_fit_from_every_format(fit, tmp_path, form, seed):
    import statsmodels.formula.api as smf

    random = np.random.default_rng([seed, *form.encode()])
    table, labels, filters = random_table(random)
    source = written(table, labels, form, tmp_path)
    read, _ = read_table(source)
    for where, kept in filters.items():
        assert (evaluate(where, read) == 1).tolist() == kept.tolist(), where
    chosen = random.permutation(list(filters))[:2]
    rows = table[filters[chosen[0]] & filters[chosen[1]]].dropna(subset=["y", "t", "day", "id"])
    rows = rows.assign(days=(rows.day - rows.day.min()).dt.days)
    reference = smf.ols("y ~ t + days", rows).fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows.id)[0]})
    result = fit(source, treatment=["t", "day"], cluster="id", where=" and ".join(chosen))
    assert result.scores.index.equals(rows.index)
    expected = np.column_stack([reference.params, reference.bse])[1:]
    np.testing.assert_allclose(result.tidy()[["estimate", "std_error"]], expected, rtol=1e-5)


@contextmanager
def result_or_refusal():
    """Within a cap on CPU time, which also ends an endless loop, and on what Python and NumPy allocate."""
    previous = signal.signal(signal.SIGPROF, lambda *_: pytest.fail(f"still busy after {CPU_SECONDS} CPU seconds"))
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    tracemalloc.start()
    try:
        with suppress(sd.InputError):
            yield
        assert tracemalloc.get_traced_memory()[1] < BYTES
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


ATOMS = [
    *(
        "y",
        "kind",
        "share",
        "day",
        "at",
        "id",
        "country",
        "quarter",
        "vector",
        "empty",
        "rank",
        "`a b`",
        "True",
        "None",
    ),
    *("0", "-1", "0.5", "1e308", "1e999", "2024", "9" * 19, "9" * 60, "9" * 400, "1j", "[]", "b'x'"),
    *("''", "'NA'", "'7'", "'2024-03-31'", "'2024-03-31 12:00Z'", "'1/2/24'", "'2024q1'", "'0000-01-01'", "'\\ud800'"),
]
OPERATORS = ["+", "-", "*", "/", "//", "%", "^", "==", "!=", "<", ">=", "and", "|", "in", "is"]
FUNCTIONS = ["abs", "floor", "log", "exp", "year", "day", "missing", "-", "not ", "+"]
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner),
        st.builds(str.format, st.sampled_from(["min({}, {})", "{} in [{}, 1]"]), inner, inner),
    ),
    max_leaves=4,
)
CHARACTERS = st.characters(exclude_categories=["Cs"])  # Those of UTF-8, without the seconds it takes to try each.
SCRAPS = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *"()[],.'\"`\\#\n\0"]) | st.text(CHARACTERS, max_size=2)).map(
    "".join
)


@pytest.fixture(scope="module")
def typed(tmp_path_factory):
    table, labels, _ = random_table(np.random.default_rng(0))
    path = tmp_path_factory.mktemp("typed") / "table.dta"
    coded = table[["kind"]].assign(quarter=table.day)
    coded.to_stata(path, value_labels={"kind": labels}, convert_dates={"quarter": "tq"}, version=118)
    rank = pd.Categorical(table.country, ordered=True)
    return table.assign(**read_table(path)[0], vector=[[1, 2]] * ROWS, empty=None, rank=rank)[:12]


@seeded(200)
@given(text=EXPRESSIONS | SCRAPS)
def test_any_expression_gives_a_column_or_a_refusal(typed, text):
    with result_or_refusal():
        values = evaluate(text, typed)
        assert values.index.equals(typed.index)
        cells.interpret(values)


CELLS = [
    *("", "y", "1", "01", "-2.5", "1,5", "1.234", "1e999", "9" * 25, "NA", '"NA"', '"', '"a,b"', " ", "Total", "$3"),
    *("2024-02-30", "1/13/24", "10aug2024 25:00", "true", "sep=;", "é", "\0", "\r", "\ufeff", "# a note", "١٢"),
]
TEXTS = st.builds(
    lambda rows, separator, encoding: "\n".join(map(separator.join, rows)).encode(encoding, "replace"),
    st.integers(1, 4).flatmap(
        lambda k: st.lists(st.lists(st.sampled_from(CELLS), min_size=k, max_size=k + 1), max_size=6)
    ),
    st.sampled_from(",;\t |"),
    st.sampled_from(["utf-8", "utf-16", "utf-16-be", "cp1252"]),
)


@seeded(30)
@given(content=TEXTS | st.binary(max_size=60))
def test_any_text_file_gives_a_table_or_a_refusal(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    with result_or_refusal():
        table, _ = read_table(tmp_path / "table.csv")
        for _, values in table.items():
            with suppress(sd.InputError):
                assert len(cells.interpret(values)) == len(table)
