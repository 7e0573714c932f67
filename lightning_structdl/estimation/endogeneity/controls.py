"""What a classical last step controls for: fixed effects, the covariates, and some of their curves and products."""

from collections.abc import Collection

import torch
from torch import Tensor

from lightning_structdl.data.covariates import Number
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.distance import Projection
from lightning_structdl.numerics.double_selection import CELLS, select_terms
from lightning_structdl.numerics.units import Units
from lightning_structdl.numerics.within import demeaned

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


def selected_terms(sample: Sample, names: Collection[str], targets: Tensor, given: Tensor, most: float) -> Tensor:
    """Terms in the named covariates that predict a target (rows, k) beyond the `given` columns: (rows, terms)."""
    positions = sample.x.positions(names, plain=True)
    if not 0 < len(positions) * len(sample) <= CELLS:
        return targets[:, :0]
    controls = projection_on(sample, given)

    def net(columns: Tensor) -> Tensor:
        return (within := net_of_effects(sample, columns)) - controls(within)

    return select_terms(sample.x.at(positions).dense().double(), targets, net, sample.weights, sample.clusters, most)


def net_of_effects(sample: Sample, columns: Tensor) -> Tensor:
    """The columns (rows, k), less their unit and period effects if the sample is a panel."""
    panel = sample.panel
    return columns if panel is None else demeaned(columns, Units(panel.units, sample.weights), panel.periods)


def projection_on(sample: Sample, *blocks: Tensor) -> Projection:
    """Weighted least squares on a constant and these blocks of columns, net of any fixed effects."""
    centred = [net_of_effects(sample, block - block.mean(0)) for block in blocks]
    return Projection(torch.cat([torch.ones_like(sample.y[:, :1]), *centred], dim=1), sample.weights / len(sample))
