"""Tables that are already typed: those of pandas, polars, Arrow and NumPy, and Parquet and Arrow files."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lightning_structdl.core.exceptions import InputError, require
from lightning_structdl.core.progress import tracked
from lightning_structdl.core.scratch import is_large, require_room
from lightning_structdl.data import cells
from lightning_structdl.data.large import CELL_BYTES, table_of

Selection = Callable[[list[str]], list[str]]
"""The names of a large table's columns → those to read."""


def as_frame(table: Any) -> pd.DataFrame:
    """Any table in memory as a pandas DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    try:
        if isinstance(table, np.ndarray):
            require(table.ndim == (1 if table.dtype.names else 2), "a NumPy table must have rows and columns.")
            named = {name: table[name] for name in table.dtype.names} if table.dtype.names else dict(enumerate(table.T))
            return _from_arrays(named)
        if isinstance(table, Mapping):
            return _from_arrays(table)
        return _from_arrow(table if isinstance(table, pa.Table) else _to_arrow(table))
    except InputError:
        raise
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"table must be a path, a pandas, polars or Arrow table, a NumPy array or a dict of arrays. This "
            f"{type(table).__name__} cannot be read as one: {str(error).splitlines()[0]}"
        ) from error


def _from_arrays(arrays: Mapping[Any, Any]) -> pd.DataFrame:
    """A matrix `x` gives the columns x0, x1 and so on."""
    columns = []
    for name, values in arrays.items():
        values = values if isinstance(values, pd.Series | np.ndarray) else np.asarray(values)
        parts = [values] if values.ndim != 2 else list(values.T)
        for number, part in enumerate(parts):
            part = part.astype(str) if part.dtype.kind == "S" else part
            columns.append(pd.Series(part, name=f"{name}{number if len(parts) > 1 else ''}").reset_index(drop=True))
    require(len({len(each) for each in columns}) == 1, "the table's arrays must all have the same number of rows.")
    return pd.concat(columns, axis=1)


def _to_arrow(table: Any) -> pa.Table:
    import narwhals

    if isinstance(table, pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(table)
    frame = narwhals.from_native(table)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    # Unlike an Enum, a Categorical of polars has no order of its own.
    return frame.with_columns(narwhals.selectors.categorical().cast(narwhals.String)).to_arrow()


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas()
    for name, values in zip(table.column_names, table.columns, strict=True):
        # With gaps, integers arrive as floats.
        floated = pa.types.is_integer(values.type) and values.null_count and list(frame.columns).count(name) == 1
        if floated and (frame[name].abs() >= cells.EXACT).any():
            frame[name] = pd.arrays.ArrowExtensionArray(values)
    return frame


def read_arrow(path: Path, select: Selection | None) -> pd.DataFrame:
    """An Arrow IPC or Feather file."""
    from pyarrow import dataset, fs

    return _read(
        dataset.dataset(str(path.absolute()), format="ipc", filesystem=fs.LocalFileSystem(use_mmap=True)), select
    )


def read_parquet(path: Path, select: Selection | None) -> pd.DataFrame:
    """One file, or a folder of parts in the order of their numbers. Folders such as year=2020 give a column."""
    from pyarrow import dataset

    files = [str(path)]
    if path.is_dir():
        visible = (each for each in path.rglob("*") if not any(p[0] in "._" for p in each.relative_to(path).parts))
        files = sorted((str(each) for each in visible if each.is_file() and _is_parquet(each)), key=_numbered)
        require(files, "it is a folder with no Parquet files. Name one file in it.")
    where = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    parts = dataset.dataset(files, format="parquet", **where)
    if path.is_dir():  # Left alone, Arrow would read only the columns and the types of the first part.
        schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        parts = dataset.dataset(files, schema, format="parquet", **where)
    return _read(parts, select)


def _read(parts: Any, select: Selection | None) -> pd.DataFrame:
    """A large table is read a column at a time, so that it is never in memory as a whole."""
    rows, names = parts.count_rows(), parts.schema.names
    if not is_large(rows * len(names) * CELL_BYTES):
        frame = _from_arrow(parts.to_table()).copy()  # Not a view of a mapped file, which may change.
    else:
        labels = [each for each in (parts.schema.pandas_metadata or {}).get("index_columns", ()) if each in names]
        names = [name for name in names if name not in labels]
        require_room(rows * CELL_BYTES, f"its {rows:,} rows")
        index = _from_arrow(parts.to_table(columns=labels)).index.copy(deep=True)
        if select is not None:
            chosen = set(select([*names, *(str(name) for name in index.names if name is not None)]))
            names = [name for name in names if name in chosen]
        require_room(rows * len(names) * CELL_BYTES, f"{rows:,} rows of {len(names):,} columns")
        frame = table_of((_column(parts, name) for name in tracked(names, "reading")), index, len(names))
        pa.default_memory_pool().release_unused()
    if stored := (parts.schema.metadata or {}).get(b"PANDAS_ATTRS"):
        frame.attrs = json.loads(stored)
    return frame


def _column(parts: Any, name: str) -> pd.Series:
    """On one thread, since Arrow keeps what each of its threads has once used."""
    pa.default_memory_pool().release_unused()
    table = parts.to_table(columns=[name], use_threads=False, memory_pool=pa.system_memory_pool())
    return _from_arrow(table).iloc[:, 0]


def _is_parquet(file: Path) -> bool:
    """By its name too, so that a damaged part is an error and is not passed over."""
    with file.open("rb") as content:
        return file.suffix.lower() in (".parquet", ".pq") or content.read(4) == b"PAR1"


def _numbered(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
