"""Which covariates a target varies with, from regressions of its scores."""

import numpy as np
import pandas as pd
import torch

from lightning_structdl.core.exceptions import InferenceWarning, listing, require
from lightning_structdl.core.notices import warn
from lightning_structdl.data.sample import Sample
from lightning_structdl.numerics.explained import explained, explained_beyond_others, orthonormal
from lightning_structdl.results.facts import Facts

ROWS_PER_TERM, MAX_TERMS = 3, 600
"""A regression needs so many rows or clusters for each term, and with more terms than this it takes minutes."""


def drivers(run: Facts, sample: Sample, scores: pd.DataFrame) -> pd.DataFrame:
    """The table of `Result.drivers`, from the scores of the targets that are plain means."""
    require(sample.x.names, "the run has no covariates to rank.")
    rules = (run.config["model"].get("init_args", {}).get("restrictions") or {}).values()
    require(
        not any(rule.get("constant") or rule.get("covariates") is not None for rule in rules),
        "covariates cannot be ranked when the restrictions say which of them a parameter sees. Fit without those.",
    )
    require(scores.shape[1], f"a row has no value of its own for {listing(run.labels)}. Estimate a Contrast, say.")
    shares, clusters, features = sample.weights / sample.weights.sum(), sample.clustering, sample.x
    centred = shares.new_tensor(scores.to_numpy(copy=True))
    centred -= shares @ centred
    most = min((run.n_clusters or len(sample)) // ROWS_PER_TERM, MAX_TERMS)
    columns = {name: features.only([name]) for name in features.names}
    bases = {name: orthonormal(each.dense().double(), shares) for name, each in columns.items() if each.width <= most}
    found = np.full((len(columns), 4, scores.shape[1]), np.nan)
    rows = [features.names.index(name) for name in bases]
    for row, basis in zip(rows, bases.values(), strict=True):
        found[row, :2] = torch.stack(explained(centred, basis, shares, clusters)).numpy()
    if wide := [name for name in columns if name not in bases]:
        warn(InferenceWarning(f"There are too many levels or entries in {listing(wide)} to rank, or to hold fixed."))
    if sum(basis.shape[1] for basis in bases.values()) <= most:
        for row, net in zip(rows, explained_beyond_others(centred, [*bases.values()], shares, clusters), strict=True):
            found[row, 2:] = torch.stack(net).numpy()
    else:
        warn(InferenceWarning("There are too many covariates to hold the others fixed, so the net columns are empty."))
    tables = []
    for label, (variance, p_value, net, net_p_value) in zip(scores, found.T, strict=True):
        figures = {"spread": variance**0.5, "p_value": p_value, "net_spread": net**0.5, "net_p_value": net_p_value}
        table = pd.DataFrame({"target": label, "covariate": features.names, **figures})
        tables.append(table.sort_values(["spread", "p_value"], ascending=[False, True]))
    return pd.concat(tables, ignore_index=True)
