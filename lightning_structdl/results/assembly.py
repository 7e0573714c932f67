"""Turns a finished run into a `Result`."""

from functools import cache
from importlib.metadata import version
from typing import Any

import pandas as pd
from torch import Tensor

from lightning_structdl.core import VERSION
from lightning_structdl.core.components import describe
from lightning_structdl.core.scratch import Scratch
from lightning_structdl.data import codes
from lightning_structdl.estimation.aggregation import aggregate
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.estimation.records import FoldRecord
from lightning_structdl.estimation.run import Run
from lightning_structdl.results.facts import Facts
from lightning_structdl.results.result import Result

_LIBRARIES = ("lightning-structdl", "torch", "pytorch-lightning", "torchmetrics", "numpy", "pandas")


def assemble(run: Run) -> Result:
    plan, sample = run.plan, run.plan.sample
    finished = plan.complete(run.records)
    found, findings = aggregate(plan, finished)
    records = {fold.name: each for fold in plan.folds if isinstance(each := finished[fold.name], FoldRecord)}
    row_wise = [target.is_average for target, each in zip(plan.targets, plan.labels, strict=True) for _ in each]
    per_row = {
        "parameters": (found.parameters[:, -len(plan.reported_parameters) :], plan.reported_parameters),
        "scores": (found.scores, findings.labels),
        "values": (found.values, findings.labels),
        **findings.tables,
    }
    tables = {name: _table(each, sample.frame.index, names) for name, (each, names) in per_row.items()}
    curves = [
        (name, int(step), *losses)
        for name, record in records.items()
        if record.history is not None
        for step, *losses in record.history.curve.tolist()
    ]
    tables |= {
        "values": tables["values"].loc[:, row_wise],
        "rows": _used_rows(plan),
        "curves": pd.DataFrame(curves, columns=["fold", "step", "training_loss", "validation_loss"]),
    }
    config = {"model": describe(plan.model), "data": plan.data.config(), "targets": describe(plan.targets)}
    facts = Facts(
        model=type(plan.model).__name__,
        n_obs=len(sample),
        n_clusters=sample.cluster_count,
        folds=plan.model.sampling.folds,
        repeats=len(records) // plan.model.sampling.folds,
        labels=findings.labels,
        estimates=found.estimate.tolist(),
        plugin=found.plugin.tolist(),
        covariance=found.covariance.tolist(),
        layout=sample.layout,
        diagnostics=findings.values,
        warnings=[{"kind": type(each).__name__, "message": str(each)} for each in findings.warnings],
        config={"seed_everything": plan.seed, **config},
        versions=dict(_versions()),
    )
    predictor = plan.predictor({name: record.fitted for name, record in records.items()})
    return Result(facts, tables, predictor, plan.model, plan.targets)


def _table(values: Tensor, index: pd.Index, names: list[str]) -> pd.DataFrame:
    """A table of a copy of the values (rows, columns), which goes straight to disk if it is large."""
    return pd.DataFrame(Scratch(values.nbytes).copy(values.numpy().T).T, index, names, copy=False)


@cache
def _versions() -> dict[str, str]:
    return {name: VERSION if name == "lightning-structdl" else version(name) for name in _LIBRARIES}


def _used_rows(plan: Plan[Any]) -> pd.DataFrame:
    """The columns that the fit read, which a run keeps so that it can estimate further targets."""
    data, layout = plan.data, plan.sample.layout
    treatments = [f"{name}_{option}" for name in layout.treatments for option in layout.options] or layout.treatments
    names = layout.outcomes + treatments + data.covariates + layout.instruments + data.design_columns
    return codes.stored(plan.sample.frame[list(dict.fromkeys(names + plan.target_columns))])
