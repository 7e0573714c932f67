"""Tables whose numbers are kept out of memory if they are many. They are built a column at a time."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lightning_structdl.core.scratch import Scratch, is_large

CELL_BYTES = 8


def table_of(columns: Iterable[pd.Series], index: pd.Index, width: int) -> pd.DataFrame:
    """A table with copies of so many columns, under their own names."""
    size = len(index) * width * CELL_BYTES
    scratch, names, arrays = Scratch(size), [], []
    for values in columns:
        plain = is_large(size) and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        kept = scratch.copy(values.to_numpy()) if plain else values.array.copy()
        arrays.append(pd.Series(kept, dtype=values.dtype, copy=False))
        names.append(values.name)
    # Unless told not to copy, pandas joins the columns of one type in memory.
    table = pd.DataFrame(dict(enumerate(arrays)), pd.RangeIndex(len(index)), copy=not is_large(size))
    table.index, table.columns = index, pd.Index(names)
    return table


def rows_of(frame: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    """The rows that a mask marks."""
    if not is_large(frame.size * CELL_BYTES):
        return frame[kept]
    columns = (values.reset_index(drop=True)[kept] for _, values in frame.items())
    return table_of(columns, frame.index[kept], frame.shape[1])
