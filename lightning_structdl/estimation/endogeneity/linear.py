"""Least squares and two-stage least squares with the covariates as linear controls: what a reader compares with."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.endogeneity.controls import (
    ROWS_PER_CONTROL,
    linear_covariates,
    net_of_effects,
    projection_on,
    selected_terms,
)
from lightning_structdl.numerics.double_selection import REDUNDANT
from lightning_structdl.numerics.instruments import LinearIV
from lightning_structdl.specification.findings import Findings


def partial_out(sample: Sample, columns: Tensor, predictions: Tensor, treatments: int, *exogenous: Tensor) -> LinearIV:
    """The linear model in what the covariates leave of y, so many treatments and the instruments.

    `columns` holds those side by side, and `predictions` their out-of-fold means given the covariates. Each column is
    regressed on its own prediction, on the covariates and on selected terms in them, as far as there are rows for
    that. It undoes the learner's shrinkage, and where the truth is linear it gives the classical residuals.

    A prediction's coefficient is never negative. What the controls leave of it can be mere differences between the
    folds, which mirror each fold's own noise. Fitting those would cost many degrees of freedom unseen.
    """
    most, weights = units(sample) / ROWS_PER_CONTROL, sample.weights
    covariates = linear_covariates(sample, most)
    given = torch.cat([*exogenous, columns[:, :0] if covariates is None else covariates], dim=1)
    controls = projection_on(sample, given, selected_terms(sample, sample.x.names, columns, given, most))
    columns, predictions = net_of_effects(sample, columns), net_of_effects(sample, predictions - predictions.mean(0))
    beyond = predictions - controls(predictions)
    sizes = weights @ beyond.square()
    varies = sizes > REDUNDANT * (weights @ (columns - columns.mean(0)).square())
    scales = (weights @ (beyond * columns) / sizes).where(varies, 0.0).clamp_min(0)
    y, t, z = (columns - columns.mean(0) - scales * beyond).tensor_split([1, 1 + treatments], dim=1)
    linear = LinearIV.net_of(controls, y[:, 0], t, z, sample.clustering)
    return replace(linear, controls=linear.controls + int(scales.any()))


def leverage_correction(linear: LinearIV) -> float:
    """The factor on a covariance for the controls that `partial_out` fitted beside the constant."""
    return len(linear.y) / (len(linear.y) - linear.controls + 1)


def units(sample: Sample) -> int:
    """The independent draws: rows, or clusters."""
    return sample.cluster_count or len(sample)


def cluster_correction(sample: Sample, coefficients: int) -> float:
    """The usual factor on a clustered covariance, G/(G − 1)·(N − 1)/(N − K); 1 without clusters. Periods add to K."""
    return sample.cluster_correction(coefficients + (0 if sample.panel is None else int(sample.panel.periods.max())))


def split_treatments(sample: Sample, endogenous: Sequence[str] | None = None) -> tuple[list[int], list[int]]:
    """Where the endogenous treatments stand in t, by default all, and where the others do."""
    layout = sample.layout
    inner = [position for name in endogenous or layout.treatments for position in layout.positions(name)]
    return inner, [position for position in range(len(layout.columns)) if position not in inner]


def linear_iv(sample: Sample, endogenous: Sequence[str] | None = None) -> LinearIV | None:
    """The model with linear controls; None if the covariates are too many for it."""
    if (covariates := linear_covariates(sample, len(sample) / 2)) is None:
        return None
    inner, outer = split_treatments(sample, endogenous)
    controls, z = projection_on(sample, sample.t[:, outer], covariates), sample.layout.instrument_values(sample.t)
    y, t, z = (net_of_effects(sample, each - each.mean(0)) for each in (sample.y[:, :1], sample.t[:, inner], z))
    return LinearIV.net_of(controls, y[:, 0], t, z, sample.clustering)


def report_linear(findings: Findings, endogenous: Sequence[str] | None = None) -> None:
    """Report each endogenous treatment's slope by least squares and by two-stage least squares."""
    sample = findings.sample
    if (linear := linear_iv(sample, endogenous)) is None or not linear.identified:
        return
    names = sample.layout.expanded(list(endogenous or sample.layout.treatments))
    correction = cluster_correction(sample, linear.controls + len(names))
    fits = {"least_squares": linear.least_squares(), "two_stage_least_squares": linear.two_stage()}
    figures = findings.values["linear"] = {}
    for method, (estimate, influence) in fits.items():
        errors = (linear.covariance(influence).diagonal() * correction).sqrt()
        for name, slope, error in zip(names, estimate.tolist(), errors.tolist(), strict=True):
            figures |= {f"{method}[{name}]": slope, f"{method}_std_error[{name}]": error}
