"""What a large table gets, tried on small ones by lowering the sizes from which it applies."""

import mmap
import threading

import numpy as np
import pandas as pd
import pytest
import torch

import lightning_structdl as sd
from lightning_structdl.core import scratch, threads
from lightning_structdl.data.covariates import Encoder

ROWS, COVARIATES = 600, ["x", "skewed", "kind", "flag", "vector"]


@pytest.fixture
def table(rng):
    x, t = rng.normal(size=(2, ROWS))
    columns = {
        "y": np.where(np.arange(ROWS) % 50, x + 2 * t + rng.normal(size=ROWS), np.nan),
        "t": t + x,
        "x": x,
        "skewed": np.where(rng.random(ROWS) < 0.9, rng.lognormal(size=ROWS), np.nan),
        "kind": pd.Categorical(rng.choice(["a", "b", "c", None], ROWS)),
        "flag": rng.integers(2, size=ROWS),
        "vector": list(rng.normal(size=(ROWS, 2))),
        "region": rng.choice(["north", "south"], ROWS),
        "age": rng.integers(90, size=ROWS),
        "unused": rng.normal(size=ROWS),
    }
    return pd.DataFrame(columns, pd.Index(rng.permutation(ROWS), name="person"))


@pytest.fixture
def enlarge(monkeypatch):
    def lower_the_sizes():
        monkeypatch.setattr(scratch, "LARGE", 1000)
        for name, value in {"DENSE_CELLS": 0, "BLOCK": 301}.items():
            monkeypatch.setattr(f"lightning_structdl.data.covariates.{name}", value)
        monkeypatch.setattr("lightning_structdl.networks.features.CACHED_CELLS", 1000)

    return lower_the_sizes


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


def test_threads_encode_as_one_does_and_leave_none_behind(table, sample, enlarge, monkeypatch):
    enlarge()
    alone, running = sample(table, covariates=COVARIATES), threading.active_count()
    monkeypatch.setattr(threads, "FEWEST_ROWS", 0)
    with threads.allowing(3):
        assert threading.get_ident() not in threads.mapped(lambda _: threading.get_ident(), range(4), "trying", 1)
        shared = sample(table, covariates=COVARIATES)
        with pytest.raises(sd.InputError, match="'x' is missing in every row"):
            sample(table.assign(x=np.nan, skewed=np.nan), covariates=COVARIATES)
    assert shared.encoder == alone.encoder and torch.equal(shared.x.stored, alone.x.stored)
    assert threading.active_count() == running


def test_features_on_demand_are_those_made_ahead(table, sample, enlarge):
    encoder = sample(table, covariates=COVARIATES).encoder
    new = table.assign(kind=table.kind.cat.rename_categories({"c": "unseen"}))
    ahead, other = encoder.encode(new, []), Encoder.fit(table[["x"]]).encode(table, [])
    enlarge()
    later, rows = encoder.encode(new, []), torch.arange(ROWS).flip(0).view(3, -1)
    assert ahead.recipes is None and later.stored.shape[1] < later.width / 2
    for change in (
        lambda x: x,
        lambda x: x.only(["skewed", "kind"], plain=True),
        lambda x: x.only([]),
        lambda x: x.beside(other),
        lambda x: other.beside(x).at_means(["kind", "x"]),
        lambda x: x.of_rows(rows.flatten()),
    ):
        assert torch.equal(change(later)[rows], change(ahead)[rows])
    for features in (ahead, later):
        assert torch.equal(features.columns(rows[0], torch.tensor([9, 2])), ahead[rows[0]].T[[9, 2]])
    number, kind = encoder.columns[0], encoder.columns[2]
    rank, j = np.interp(table.x, number.knots, number.ranks)[:, None], np.array(number.frequencies)
    np.testing.assert_allclose(later.only(["x"]).dense()[:, 1:], 2**0.5 * np.cos(np.pi * j * rank) / j, atol=1e-5)
    marks = [table.kind.isna() if level is None else table.kind == level for level in kind.levels]
    centred = (np.column_stack(marks) - np.array(kind.shares)) * (table.kind != "c").to_numpy()[:, None]
    np.testing.assert_allclose(later.only(["kind"]).dense(), centred, atol=1e-6)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_a_large_file_gives_the_same_run_from_the_columns_it_needs(table, data, enlarge, tmp_path, suffix):
    (table.to_parquet if suffix == "parquet" else table.to_feather)(path := tmp_path / f"table.{suffix}")
    model = sd.Linear(sd.MLP(), sd.Training(steps=20))
    targets = [sd.AverageParameter("t"), sd.ByGroup(sd.AverageParameter("t"), "region")]

    def fitted():
        roles = {"covariates": "*", "exclude": ["un*", "age", "region"], "where": "age > 5", "folds": 2}
        with pytest.warns(sd.DataWarning):
            return sd.fit(model, data(path, **roles), targets)

    small = fitted()
    enlarge()
    large = fitted()
    assert data(path, covariates="x").sample.frame.columns.tolist() == ["y", "t", "x", "person"]
    assert is_mapped(large._tables["rows"]["x"].to_numpy()) and is_mapped(large._tables["scores"].to_numpy())
    assert not is_mapped(small._tables["scores"].to_numpy())
    large.save(tmp_path / "run")
    for result in (large, sd.load(tmp_path / "run")):
        pd.testing.assert_frame_equal(result.scores, small.scores, check_exact=True)
        assert result.diagnostics == small.diagnostics


def test_a_misspelt_column_is_sought_among_those_not_read(table, sample, enlarge, tmp_path):
    table.to_parquet(path := tmp_path / "table.parquet")
    enlarge()
    with pytest.raises(sd.InputError, match=r"'unsed' does not exist\. Did you mean 'unused'"):
        sample(path, covariates=["x", "unsed"])


def test_later_changes_to_a_large_table_do_not_reach_the_sample(frame, sample, enlarge):
    enlarge()
    values = frame.x.to_numpy(copy=True)
    before, found = values.copy(), sample(pd.DataFrame({**frame, "x": values}, copy=False), covariates="x")
    values[:] = 0
    np.testing.assert_array_equal(found.frame.x, before)


def test_a_full_disk_leaves_the_rows_in_memory_if_they_fit(frame, sample, enlarge, monkeypatch, tmp_path):
    frame.to_parquet(path := tmp_path / "table.parquet")
    enlarge()
    monkeypatch.setattr(scratch, "free_disk", lambda: 0)
    found = sample(path, covariates="x").frame.x.to_numpy()
    assert not is_mapped(found) and (found == frame.x).all()
    monkeypatch.setattr(scratch, "memory", lambda: 5000)
    with pytest.raises(sd.InputError, match=r"400 rows of 3 columns take .* TMPDIR"):
        sample(path, covariates="x")
