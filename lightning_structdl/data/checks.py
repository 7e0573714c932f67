"""Refusals that need only the data: what no model could identify, and what no splitting could serve."""

import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InputError, listing, require
from lightning_structdl.data.cells import EXACT
from lightning_structdl.data.layout import Layout
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.newton import INVOLVED

MAX_FOLDS, MAX_REPEATS = 50, 1_000
"""More would cost time and change no estimate, so a larger number is taken for a slip."""
MAX_COLUMNS = 200
"""Slopes in a model. The memory for Λ grows with their square."""
MIN_ROWS, MIN_CLUSTERS, MIN_ROWS_PER_VALUE = 20, 4, 5
"""The least that can still be split into training, validation and held-out rows."""
FIRST_LOOK = 2_000
"""So many rows mostly show that a column has many values, without counting all."""
COLLINEAR = 1e-6
"""Unit columns with a smaller singular value are dependent, up to the rounding of a file stored in float32."""


def check_roles(roles: dict[str, list[str]]) -> None:
    """Refuse a column that has two roles, such as treatment and covariate."""
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            require(name not in seen, f"column {name!r} is listed as {seen.get(name)} and again as {role}. Keep one.")
            seen[name] = role


def check_width(layout: Layout) -> None:
    """Refuse too many slopes: each row gets a matrix Λ with a side of about the treatments times the outcomes."""
    treatments = layout.treatments if layout.options else layout.columns
    require(
        len(treatments) * len(layout.outcomes) <= MAX_COLUMNS,
        f"{len(treatments):,} treatment columns (an arm is one) for {len(layout.outcomes):,} outcomes exceed the limit "
        f"of {MAX_COLUMNS} slopes. Fit fewer at a time; a column that is only to be controlled for is a covariate.",
    )


def has_more_values(values: pd.Series, count: int) -> bool:
    """Whether the column has more distinct values than this."""
    return bool(values.head(FIRST_LOOK).nunique() > count or values.nunique() > count)


def check_varies(values: pd.Series, role: str) -> None:
    if not has_more_values(values, 1):
        raise InputError(
            f"{role} {values.name!r} is constant ({listing(values.dropna().unique())} in all {values.count():,} rows "
            "used), so the model is not identified. Check the column and any 'where' filter."
        )


def check_identifiers(values: pd.Series, role: str) -> None:
    """Refuse floating-point identifiers so long that neighbours have been rounded to one number."""
    if values.dtype.kind == "f":
        require(
            not (values.abs() >= (2**24 if values.dtype.itemsize == 4 else EXACT)).any(),
            f"{role} {values.name!r} has numbers too long to be told apart. Store it as text, or number it afresh.",
        )


def check_rank(values: Tensor, names: list[str], role: str) -> None:
    """Refuse columns of which one is a constant plus a combination of the others."""
    centred = values - values.mean(0)
    _, singular, directions = torch.linalg.svd(centred / centred.norm(dim=0).clamp_min(TINY), full_matrices=False)
    if len(values) <= len(names) or singular[-1] < COLLINEAR:
        involved = [name for name, loading in zip(names, directions[-1], strict=True) if loading.abs() > INVOLVED]
        raise InputError(
            f"the {role} {listing(involved)} are collinear or constant, so their effects are not identified. "
            "Leave one out."
        )


def check_folds(sample: Sample, folds: int) -> None:
    """Refuse a sample too small to split: every training set needs each arm and each binary outcome."""
    units = len(sample) if sample.blocks is None else int(sample.blocks.max()) + 1
    kind = "rows" if sample.clusters is None else "clusters"
    require(folds <= units, f"{folds:,} folds exceed the {units:,} {kind}. Use at most {min(units, MAX_FOLDS)} folds.")
    require(folds <= MAX_FOLDS, f"{folds:,} folds exceed the limit of {MAX_FOLDS}. Use fewer.")
    require(
        len(sample) >= MIN_ROWS and units >= (MIN_ROWS if sample.clusters is None else MIN_CLUSTERS),
        f"{units} {kind} are too few to learn θ(x): it takes {MIN_ROWS} rows and, if clustered, "
        f"{MIN_CLUSTERS} clusters. Use covariates: [] for the classical model.",
    )
    layout = sample.layout
    for name in layout.outcomes + ([] if layout.options else layout.treatments):
        if name in layout.levels or not has_more_values(sample.frame[name], 2):
            counts = sample.frame[name][sample.firsts].value_counts()
            counts = counts[counts > 0]
            shown = ", ".join(f"{level!r}: {count:,}" for level, count in counts.items())
            require(
                counts.min() >= max(folds, MIN_ROWS_PER_VALUE),
                f"column {name!r} has a value too rare for {folds} stratified folds (rows by value: {shown}). "
                f"Each value needs a row in every fold, and {MIN_ROWS_PER_VALUE} rows at least: merge or exclude it, "
                "or use fewer folds.",
            )
