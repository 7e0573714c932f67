"""From a table to a sample: columns are interpreted, incomplete rows dropped, and the rest checked and encoded."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import listing, require, unknown
from lightning_structdl.core.progress import tracked
from lightning_structdl.core.scratch import memory, release, trim
from lightning_structdl.data import cells, checks, codes
from lightning_structdl.data.clusters import identifier_notes, read_clusters
from lightning_structdl.data.covariates import Encoder, check_features, refuse_infinite
from lightning_structdl.data.doubts import doubts
from lightning_structdl.data.expressions import column
from lightning_structdl.data.large import CELL_BYTES, rows_of, table_of
from lightning_structdl.data.layout import MAX_ARMS, Layout, ordered_levels
from lightning_structdl.data.panel import Panel
from lightning_structdl.data.roles import Roles
from lightning_structdl.data.sample import Sample

MAX_OBSERVATIONS = 50_000_000
"""Frequency weights repeat rows in memory, and this many take several GB."""
TALLY = 0.1
"""In a cross-table more than this share of the rows have the treatments and covariates of an earlier one."""


def prepare(table: pd.DataFrame, roles: Roles, sources: dict[str, set[str]], notes: list[str]) -> Sample:
    """Turn a table into a checked `Sample`. What is dropped, imputed or doubtful goes into `notes`.

    `sources` has the columns that each derived column comes from.
    """
    check_features(len(roles.covariates))
    frame, dated = _interpreted(table, roles, notes)
    frame = _complete(frame, roles, notes)
    frame, originals = _repeated(frame, roles)
    layout = _layout(frame, roles)
    checks.check_width(layout)
    t = torch.cat([layout.treatment_tensor(frame), layout.encode(frame, roles.instruments)], dim=1)
    if not roles.options:
        checks.check_rank(t[:, : len(layout.columns)], layout.columns, "treatments")
    encoder = Encoder.fit(frame[roles.covariates], dated)
    notes += doubts(frame, roles, sources)
    weights = np.ones(len(frame)) if roles.weights is None else frame[roles.weights].to_numpy()
    panel = None if roles.unit is None else Panel.read(frame, roles.unit, roles.time, dated=roles.time in dated)
    clusters = read_clusters(frame, roles, panel, notes)
    first, second, *_ = *clusters.values(), None, None
    selected = None if roles.selected is None else torch.from_numpy(frame[roles.selected].to_numpy(copy=True))
    y, x, weights = _outcome_tensor(frame, layout), encoder.encode(frame, notes), weights / weights.mean()
    w = torch.from_numpy(weights)
    sample = Sample(frame, layout, encoder, y, t, x, w, first, selected, notes, originals, panel, second)
    notes += identifier_notes(frame, roles, dict(list(clusters.items())[: 1 + sample.is_crossed]))
    trim()
    return sample


def _interpreted(frame: pd.DataFrame, roles: Roles, notes: list[str]) -> tuple[pd.DataFrame, set[str]]:
    """The table with each column that has a part as numbers or as labels, and the names of those that were dates."""
    weights = [name for name in (roles.weights, roles.frequency_weights) if name is not None]
    by_role = {
        "outcome": roles.outcomes,
        "treatment": roles.treatment_columns,
        "covariate": roles.covariates,
        "instrument": roles.instruments,
        "column": [*filter(None, [roles.selected]), *weights, *roles.categorical, *roles.numeric],
    }
    labelled = {*roles.categorical, *(roles.outcomes if roles.options else [])}
    quantities = {*roles.numeric, *weights, *(roles.treatment_columns if roles.options else [])}
    found: dict[str, pd.Series] = {}
    dated = set()
    for role, name in ((role, name) for role, names in by_role.items() for name in names if name not in found):
        raw = column(frame, name, role)
        require(role == "covariate" or not cells.is_array(raw), f"{role} {name!r} cannot hold arrays.")
        if name in quantities:
            found[name] = cells.as_numbers(raw)
            require(found[name].dtype == "float64", f"{role} {name!r} must be numbers, but holds labels with no codes.")
            continue
        # True and false are two arms, so that the output names the baseline and the user can choose it.
        arms = role in ("outcome", "treatment") and not roles.options and cells.is_boolean(raw)
        found[name], offsets = cells.read(raw, categorical=arms or name in labelled)
        dated |= set() if offsets is None else {name}
    for name in roles.design:
        raw = column(frame, name)
        require(not cells.is_array(raw), f"column {name!r} cannot hold arrays.")
        found.setdefault(name, cells.as_labels(raw) if cells.is_text(raw) or codes.labels_of(raw) else raw)
    for name, values in tracked(found.items(), "checking columns"):
        refuse_infinite(values)
        release()
        notes += cells.readings_of_na(frame[name], values)
    for name in dict.fromkeys(filter(None, [roles.unit, *roles.clusters])):
        checks.check_identifiers(found[name], "unit" if name == roles.unit else "cluster")
    if roles.selected is not None:
        found[roles.selected] = _selection(found[roles.selected], roles)
    for name in weights:
        _check_weights(found[name])
    if roles.options:
        found[roles.outcomes[0]] = codes.relabelled(found[roles.outcomes[0]], roles.options, {})
    others = frame.drop(columns=list(found)).reset_index(drop=True)
    columns = (values.rename(name) for name, values in tracked(found.items(), "storing columns"))
    interpreted = table_of(columns, others.index, len(found))
    return pd.concat([interpreted, others], axis=1).set_axis(frame.index), dated


def _repeated(frame: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Tensor | None]:
    """Each row as often as its frequency weight says and, if copies stay together, the number of their original.

    The first copy keeps the weight and the others get 0, so that the result stands for the same rows as `frame`.
    """
    if (name := roles.frequency_weights) is None:
        return frame, None
    frame = frame[(frame[name] > 0).to_numpy()]
    counts = frame[name].to_numpy()
    require(len(frame), f"frequency_weights {name!r} are zero in every row.")
    require(
        not (counts % 1).any(),
        f"frequency_weights {name!r} must be whole numbers, but hold {listing(counts[counts % 1 > 0][:3])}. "
        "Sampling weights go under 'weights'.",
    )
    require(
        counts.sum() <= MAX_OBSERVATIONS,
        f"frequency_weights {name!r} add up to {counts.sum():,.0f} observations; the limit is {MAX_OBSERVATIONS:,}. "
        "If they scale a sample up to a population, they go under 'weights'.",
    )
    require(
        counts.sum() * frame.shape[1] * CELL_BYTES <= memory(),
        f"frequency_weights {name!r} make {counts.sum():,.0f} rows of {frame.shape[1]:,} columns, which do not fit in "
        "memory. Keep the columns that you use.",
    )
    originals = np.arange(len(frame)).repeat(counts.astype(np.int64))
    first = np.diff(originals, prepend=-1)
    repeated = frame.iloc[originals].assign(**{name: counts[originals] * first})
    return repeated, None if _is_tally(frame, roles) else torch.from_numpy(originals)


def _is_tally(frame: pd.DataFrame, roles: Roles) -> bool:
    """Whether the rows are cells of a cross-table, so that the copies of one are different people.

    Holding such a cell out whole would leave the networks only the other outcomes of like people: a large bias.
    """
    names = roles.treatment_columns + roles.covariates
    return not any(cells.is_array(frame[name]) for name in names) and frame.duplicated(names).mean() > TALLY


def _selection(marks: pd.Series, roles: Roles) -> pd.Series:
    if marks.dtype != "float64" and len(levels := ordered_levels(marks, roles.baseline)) == 2:
        marks = (marks == levels[1]).astype(float).where(marks.notna())
    found = marks.dropna().unique()
    require(set(found) == {0, 1}, f"selected {marks.name!r} must hold both 0 and 1, but holds {listing(found)}.")
    return marks


def _check_weights(weights: pd.Series) -> None:
    require(
        not (weights < 0).any(),
        f"weights {weights.name!r} are negative in {(weights < 0).sum():,} rows, down to {weights.min():g}. "
        "Correct them, or exclude those rows with 'where'.",
    )


def _complete(frame: pd.DataFrame, roles: Roles, notes: list[str]) -> pd.DataFrame:
    """Drop the rows with a zero weight, or a missing value in any column but a covariate, and note how many."""
    treatments = roles.treatment_columns
    missing = frame[list(dict.fromkeys(roles.outcomes + treatments + roles.instruments + roles.design))].isna()
    if roles.options:
        partial = Layout(roles.outcomes, roles.treatments, options=roles.options).treatment_tensor(frame).isnan().any(1)
        missing = missing.drop(columns=treatments).assign(**{"/".join(roles.treatments): partial.numpy()})
    if roles.selected is not None:
        unseen = (frame[roles.selected] == 0).to_numpy()
        for name in roles.outcomes:
            frame[name], missing[name] = frame[name].mask(unseen), missing[name].mask(unseen, False)
    drop = missing.any(axis=1).to_numpy()
    counts = ", ".join(f"{name!r} ({count:,})" for name, count in missing.sum().items() if count)
    require(not drop.all(), f"no row is complete. Missing values by column: {counts}.")
    if drop.any():
        notes.append(f"Dropped {drop.sum():,} of {len(frame):,} rows for missing values in {counts}.")
    if roles.weights is not None and (zero := (frame[roles.weights] == 0).to_numpy() & ~drop).any():
        notes.append(f"Dropped {zero.sum():,} rows whose weight {roles.weights!r} is zero.")
        drop = drop | zero
        require(not drop.all(), f"weights {roles.weights!r} are zero in every row.")
    return rows_of(frame, ~drop) if drop.any() else frame


def _layout(frame: pd.DataFrame, roles: Roles) -> Layout:
    treatments, outcome = [] if roles.options else roles.treatments, roles.outcomes[0]
    by_role = {"treatment": treatments, "outcome": roles.outcomes, "instrument": roles.instruments}
    for role, names in {**by_role, "cluster": roles.clusters}.items():
        for name in names:
            checks.check_varies(frame[name], role)
    text = [name for names in by_role.values() for name in names if frame[name].dtype != "float64"]
    for name in roles.baseline.keys() - {*text, roles.selected}:
        require(name not in frame, f"a baseline needs labels, but {name!r} holds numbers. List it under 'categorical'.")
        raise unknown("under 'baseline', the column", name, text)
    levels = {name: ordered_levels(frame[name], roles.baseline) for name in text}
    binary = [name for name in treatments if name not in levels and frame[name].isin([0, 1]).all()]
    if options := roles.options:
        stray = set(levels[outcome]) - set(options)
        require(not stray, f"outcome {outcome!r} holds {listing(stray)}, not among the options {listing(options)}.")
        first = levels[outcome][0] if outcome in roles.baseline else options[0]
        levels[outcome] = options = [first, *(option for option in options if option != first)]
    categories = {label: float(code) for code, label in enumerate(levels.get(outcome, ()))}
    if outcome not in levels and not checks.has_more_values(frame[outcome], MAX_ARMS):
        categories = {cells.label(value): float(value) for value in np.sort(frame[outcome].dropna().unique())}
    layout = Layout(roles.outcomes, roles.treatments, roles.instruments, levels, categories, binary, options)
    books = {name: {k: v for k, v in codes.codebook(frame[name]).items() if k in levels[name]} for name in text}
    numbers = (name for name in treatments if name not in [*levels, *binary])
    pairs = {
        name: sorted(frame[name].unique().tolist()) for name in numbers if not checks.has_more_values(frame[name], 2)
    }
    marks = frame[binary].to_numpy(np.float64)
    together = marks.T @ marks
    rivals = [[binary[a], binary[b]] for a, b in combinations(range(len(binary)), 2) if not together[a, b]]
    return replace(layout, codes={name: book for name, book in books.items() if book}, pairs=pairs, rivals=rivals)


def _outcome_tensor(frame: pd.DataFrame, layout: Layout) -> Tensor:
    """Numbers as they are, and labels by their place among the levels."""
    columns = [
        frame[name].cat.set_categories(layout.levels[name]).cat.codes.clip(lower=0)
        if name in layout.levels
        else frame[name]
        for name in layout.outcomes
    ]
    return torch.from_numpy(np.column_stack(columns).astype(np.float64)).nan_to_num()
