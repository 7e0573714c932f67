"""The columns that the sieves read: treatments, instruments and covariates, as plain numbers in the user's units."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import require, unknown
from lightning_structdl.data.covariates import Category, Encoder, Number
from lightning_structdl.data.expressions import column
from lightning_structdl.data.layout import Layout
from lightning_structdl.data.sample import Sample
from lightning_structdl.networks.features import Features
from lightning_structdl.numerics.sieve_choice import Roles


def covariate_matrix(frame: pd.DataFrame, encoder: Encoder, features: Features) -> Tensor:
    """(rows, columns) in float64. Numbers are as given, a gap being the median with a flag; labels are indicators."""
    blocks = [np.empty((len(frame), 0))]
    for encoding in encoder.columns:
        block = features.only([encoding.name], plain=True).dense().cpu().double().numpy()
        if isinstance(encoding, Number):  # The networks' z-score has compressed tails, which would bend a linear h.
            median = np.interp(0.5, encoding.ranks, encoding.knots)
            block[:, 0] = encoding.read(column(frame, encoding.name)).fillna(median).to_numpy()
        blocks.append(block)
    return torch.from_numpy(np.hstack(blocks))


def input_matrix(sample: Sample) -> Tensor:
    """What the sieves read: (rows, treatments + instruments + covariates), on the sample's device."""
    return torch.cat([sample.t, covariate_matrix(sample.frame, sample.encoder, sample.x).to(sample.t)], dim=1)


def input_names(layout: Layout, encoder: Encoder) -> list[tuple[str, str]]:
    """For each column of `input_matrix`, the table's column that it comes from and a name of its own."""
    names = [(name, each) for name in layout.treatments + layout.instruments for each in layout.expanded([name])]
    for encoding in encoder.columns:
        parts: list[object]
        if isinstance(encoding, Category):
            parts = ["missing" if level is None else level for level in encoding.levels]
        else:
            parts = [None] if isinstance(encoding, Number) else [*range(len(encoding.centre))]
            parts += ["missing"] * encoding.gaps
        names += [(encoding.name, encoding.name + ("" if part is None else f"[{part}]")) for part in parts]
    return names


def input_roles(sample: Sample, linear: list[str], additive: list[str]) -> Roles:
    layout = sample.layout
    sources, known = [name for name, _ in input_names(layout, sample.encoder)], layout.treatments + sample.encoder.names
    for option, names in {"linear": linear, "additive": additive}.items():
        for name in names:
            if name not in known:
                raise unknown(f"under {option!r}, the treatment or covariate", name, known)
    for name in linear:
        require(name not in additive, f"{name!r} is under both 'linear' and 'additive'. Keep it under one.")
    treatments, first_covariate = len(layout.columns), sample.t.shape[1]
    own = (frozenset(k for k, source in enumerate(sources) if source in names) for names in (linear, additive))
    return Roles(range(treatments), range(treatments, first_covariate), range(first_covariate, len(sources)), *own)
