"""Least squares and two-stage least squares with the covariates as linear controls: what a reader compares with."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.data.covariates import Number
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.distance import Projection
from lightning_structdl.numerics.instruments import LinearIV
from lightning_structdl.numerics.units import Units
from lightning_structdl.numerics.within import demeaned
from lightning_structdl.specification.findings import Findings

MAX_CONTROLS, MAX_CONTROL_CELLS = 1_000, 100_000_000
"""Beyond so many columns, or numbers in all, least squares would take longer or more memory than the fit itself."""
ROWS_PER_CONTROL = 10
"""With so many rows or clusters for each, further controls cost at most about 5% in precision."""


def linear_covariates(sample: Sample, most: float) -> Tensor | None:
    """The covariates as a regression takes them, (rows, columns); None if that is more than `most` columns."""
    positions = sample.x.positions(sample.x.names, plain=True)
    if len(positions) > min(most, MAX_CONTROLS, MAX_CONTROL_CELLS / len(sample)):
        return None
    matrix, sources = sample.x.at(positions).dense().double(), [sample.x.sources[each] for each in positions]
    for number in sample.encoder.columns:
        if isinstance(number, Number):  # Networks read a z-score whose tails are compressed.
            values = matrix.new_tensor(sample.frame[number.name].to_numpy(float))
            matrix[:, sources.index(number.name)] = ((values - number.centre) / number.scale).nan_to_num(0.0)
    return matrix


def net_of_effects(sample: Sample, columns: Tensor) -> Tensor:
    """The columns (rows, k), less their unit and period effects if the sample is a panel."""
    panel = sample.panel
    return columns if panel is None else demeaned(columns, Units(panel.units, sample.weights), panel.periods)


def projection_on(sample: Sample, *blocks: Tensor) -> Projection:
    """Weighted least squares on a constant and these blocks of columns, net of any fixed effects."""
    centred = [net_of_effects(sample, block - block.mean(0)) for block in blocks]
    return Projection(torch.cat([torch.ones_like(sample.y[:, :1]), *centred], dim=1), sample.weights / len(sample))


def partial_out(sample: Sample, columns: Tensor, predictions: Tensor, treatments: int, *exogenous: Tensor) -> LinearIV:
    """The linear model in what the covariates leave of y, so many treatments and the instruments.

    `columns` holds those side by side, and `predictions` their out-of-fold means given the covariates. The residuals
    are regressed once more on all the predictions and on the covariates, as far as there are rows for that. It undoes
    the learner's shrinkage, and where the truth is linear it gives the classical residuals.
    """
    most = units(sample) / ROWS_PER_CONTROL
    varying = predictions[:, (predictions != predictions[0]).any(0)]
    blocks = (linear_covariates(sample, most), varying if varying.shape[1] <= most else None)
    controls = projection_on(sample, *exogenous, *(each for each in blocks if each is not None))
    y, t, z = net_of_effects(sample, columns - predictions).tensor_split([1, 1 + treatments], dim=1)
    return LinearIV.net_of(controls, y[:, 0], t, z, sample.clustering)


def leverage_correction(linear: LinearIV) -> float:
    """The factor on a covariance for the controls that `partial_out` fitted beside the constant."""
    return len(linear.y) / (len(linear.y) - linear.controls + 1)


def units(sample: Sample) -> int:
    """The independent draws: rows, or clusters."""
    return sample.cluster_count or len(sample)


def cluster_correction(sample: Sample, coefficients: int) -> float:
    """The usual factor on a clustered covariance, G/(G − 1)·(N − 1)/(N − K); 1 without clusters. Periods add to K."""
    if (clusters := sample.cluster_count) is None:
        return 1.0
    coefficients += 0 if sample.panel is None else int(sample.panel.periods.max())
    return clusters / (clusters - 1) * (len(sample) - 1) / max(len(sample) - coefficients, 1)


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
