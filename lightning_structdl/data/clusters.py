"""Clusters in one dimension or in two, and covariates that only name a row's cluster or unit."""

import re

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import listing, require
from lightning_structdl.data.panel import Panel
from lightning_structdl.data.roles import Roles

MANY_VALUES = 100
"""With fewer values, whole numbers that are equally frequent are more often years, ages or a design's levels."""
DENSE = 0.5
"""Serial numbers fill at least this share of their range, which a measurement that never repeats does not."""
_IDENTIFIER = re.compile(r"(?i:(^|[_. ])(id|identifier)($|[_. ]))|[a-z]I[dD]$|^(?i:(p|hh|person|firm|user)id)$")


def read_clusters(frame: pd.DataFrame, roles: Roles, panel: Panel | None, notes: list[str]) -> dict[str, Tensor]:
    """Each row's cluster from 0, by column. In a panel the first of them holds whole units."""
    found = {name: torch.from_numpy(pd.factorize(frame[name])[0].astype(np.int64)) for name in roles.clusters}
    if len(found) == 2:
        for fine, coarse in (roles.clusters[::-1], roles.clusters):
            if not _straddles(found[fine].numpy(), found[coarse].numpy()).any():
                notes.append(f"Each {fine!r} lies within one {coarse!r}, so clustering by both is by {coarse!r} alone.")
                del found[fine]
                break
    if panel is None:
        return found
    divided = {name: panel.straddling(clusters) for name, clusters in found.items()}
    first = min(found, key=lambda name: int(divided[name].sum()))
    require(
        not divided[first].any(),
        f"a cluster must hold whole units, but {roles.unit!r} {panel.named(divided[first])} lie in several values of "
        f"{first!r}. Give each unit one cluster, such as its first, or use cluster: [{roles.unit}, {first}].",
    )
    return {first: found[first], **found}


def identifier_notes(frame: pd.DataFrame, roles: Roles, split_by: dict[str, Tensor]) -> list[str]:
    """Covariates whose held-out values are never trained. `split_by` has the clusters that folds keep whole."""
    notes = []
    remedy = "To remove an effect for each of its values, give it as data.unit and leave it out of the covariates."
    for name in roles.covariates:
        values = frame[name]
        if name == roles.unit:
            notes.append(f"Covariate {name!r} is the unit, whose effects are removed already. Leave it out.")
        elif within := [each for each, clusters in split_by.items() if name == each or _is_nested(values, clusters)]:
            relation = "is the cluster" if name in within else f"is nested in the cluster {listing(within)}"
            notes.append(
                f"Covariate {name!r} {relation}, so a held-out row's value of it is never seen in training, and it "
                f"controls for nothing: these are not fixed effects. {remedy}"
            )
        elif _is_identifier(values):
            notes.append(
                f"Covariate {name!r} looks like an identifier ({values.nunique():,} values in {len(values):,} rows). "
                f"A learner cannot use it as fixed effects would. {remedy}"
            )
    return notes


def _straddles(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """(rows,): whether each row's inner group, numbered from 0, meets several outer ones."""
    one = np.empty(inner.max() + 1, outer.dtype)
    one[inner] = outer
    return np.asarray((np.bincount(inner, one[inner] != outer) > 0)[inner])


def _is_nested(values: pd.Series, clusters: Tensor) -> bool:
    """Whether most rows have a label that no other cluster has. A measurement of each cluster is no label."""
    if values.dtype != "category" and not _is_identifier(values):
        return False
    return bool(_straddles(pd.factorize(values, use_na_sentinel=False)[0], clusters.numpy()).mean() < 0.5)


def _is_identifier(values: pd.Series) -> bool:
    """Whether many labels or whole numbers are named as an identifier, or occur as serial numbers do."""
    if values.dtype == "float64":
        if values.hasnans or (values.to_numpy()[: MANY_VALUES * 10] % 1).any():
            return False
    elif values.dtype != "category":
        return False
    counts = np.bincount(pd.factorize(values.array, use_na_sentinel=False)[0])
    if _IDENTIFIER.search(str(values.name)):
        return len(counts) >= MANY_VALUES / 2
    if len(counts) < MANY_VALUES or counts.min() < counts.max():
        return False
    if counts[0] > 1:
        return True
    return values.dtype == "category" or bool(len(counts) >= DENSE * (values.max() - values.min()))
