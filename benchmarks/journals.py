"""Lets a study's journal keep figures other than a result's usual table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import pandas as pd

import lightning_structdl as sd
from lightning_structdl.simulation.study import Trial


@dataclass
class _Tabled:
    table: pd.DataFrame
    warnings: list[sd.StructDLWarning]

    def tidy(self) -> pd.DataFrame:
        return self.table


def keeping(table: Callable[[sd.Result], pd.DataFrame], trial: Trial) -> Trial:
    """The trial, with this table of its result in place of `tidy()`."""

    def tabled(seed: int) -> sd.Result:
        result = trial(seed)
        return cast(sd.Result, _Tabled(table(result), list(result.warnings)))

    return tabled
