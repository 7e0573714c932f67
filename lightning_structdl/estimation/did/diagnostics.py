"""What could make a difference in differences wrong: earlier trends, few clusters on one side, and poor overlap."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InferenceWarning, OverlapWarning, listing
from lightning_structdl.estimation.did.adoption import Cell
from lightning_structdl.estimation.did.comparisons import Comparisons
from lightning_structdl.estimation.did.targets import Group, grouped
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import cluster_totals
from lightning_structdl.specification.findings import Findings
from lightning_structdl.targets.base import Target

FEW = 10
"""A mean over fewer clusters has a 95% interval that covers under 90% of the time."""
CLUSTERS_PER_CELL = 20
"""With fewer treated clusters for each cell that it tests, a Wald test rejects far too often."""
DIFFERENT_TRENDS = 0.01
"""The p-value below which the earlier trends earn a warning. The summary always shows it."""
UNMATCHED = 0.05
"""The share of treated rows with hardly any like controls at which the estimates lean on extrapolation."""


def diagnose_design(comparisons: Comparisons, findings: Findings) -> None:
    adoption, unmatched, controls = comparisons.adoption, 0, []
    for cell in adoption.cells:
        found = comparisons.of(cell)
        controls.append(_count_clusters(found.rows[~found.treated], findings))
        unmatched += int((found.unmatched & found.treated).sum()) * (cell.event_time >= 0)
    cohorts = adoption.cohorts
    findings.values["adoption"] = {
        "cohorts": len(adoption.adopting),
        "treated_units": int(((cohorts >= 0) & (cohorts < adoption.never)).sum()),
        "never_treated_units": int((cohorts == adoption.never).sum()),
        "treated_rows": adoption.treated_rows,
        "unmatched_rows": unmatched,
        "controls": "never treated" if adoption.control == "never" else "not yet treated",
    }
    thin = {
        adoption.label(cell.period): None for cell, count in zip(adoption.cells, controls, strict=True) if count < FEW
    }
    findings.warn(
        thin,
        InferenceWarning,
        f"The controls lie in as few as {min(controls)} clusters in the periods {listing(thin)}, so intervals that "
        "use those periods are too narrow. Exclude them, or find more controls.",
    )
    findings.warn(
        unmatched > UNMATCHED * adoption.treated_rows,
        OverlapWarning,
        f"{unmatched:,} of {adoption.treated_rows:,} treated rows have hardly any controls with like covariates, so "
        "their trend is extrapolated. Exclude such units, or the covariates that set them apart.",
    )


def diagnose_treated_clusters(
    comparisons: Comparisons, targets: Sequence[Target], groups: Sequence[list[Group]], findings: Findings
) -> None:
    """The noise of the treated shows only in how their clusters differ, and so not at all if there is one."""
    sample, parts = findings.sample, []
    for target, own in zip(targets, groups, strict=True):
        shares = sample.weights[:, None] * comparisons.columns(own)[2]
        slopes = torch.autograd.functional.jacobian(target.combine, shares.sum(0).repeat(2))
        parts.append([cluster_totals(shares, each) @ slopes[:, : len(own)].T for each in _dimensions(findings)])
    weights = [torch.cat(each, dim=1) for each in zip(*parts, strict=True)]  # (clusters, estimates), summing to 1.
    alone = torch.stack([(each > 0).sum(0) == 1 for each in weights]).any(0).tolist()
    few = torch.stack([each.square().sum(0) * FEW > 1 + 1e-9 for each in weights]).any(0).tolist()
    findings.errors |= {position: float("nan") for position, each in enumerate(alone) if each}
    withheld = [label for label, each in zip(findings.labels, alone, strict=True) if each]
    doubtful = [label for label, each in zip(findings.labels, few, strict=True) if each and label not in withheld]
    findings.warn(
        withheld,
        InferenceWarning,
        f"The cohort behind {listing(withheld)} is one treated cluster, too small for any estimate of its own noise, "
        "so the standard error is withheld. Report means over more cohorts, or use a permutation test.",
    )
    findings.warn(
        doubtful,
        InferenceWarning,
        f"The cohorts behind {listing(doubtful)} are small: in effect fewer than {FEW} treated clusters, so the "
        "intervals are too narrow. Report means over more cohorts, such as EffectOnTreated.",
    )


def check_earlier_trends(comparisons: Comparisons, findings: Findings) -> None:
    """The Wald test that the effects before treatment and its anticipation are all zero."""
    adoption, sample = comparisons.adoption, findings.sample
    cells = [cell for cell in adoption.cells if cell.event_time < -adoption.anticipation]
    if not (groups := _testable(comparisons, cells, findings)):
        return
    _, scores, shares = comparisons.columns(groups)
    effects = sample.weights @ scores / (sample.weights @ shares)
    terms = sample.weights[:, None] * (scores - effects * shares) / (sample.weights @ shares)
    totals = cluster_totals(terms, sample.clustering)
    errors = totals.norm(dim=0).clamp_min(TINY)
    correlation = (totals / errors).T @ (totals / errors)
    if not (degrees := int(torch.linalg.matrix_rank(correlation, rtol=1e-10, hermitian=True))):
        return
    statistic = (effects / errors) @ torch.linalg.pinv(correlation, rtol=1e-10, hermitian=True) @ (effects / errors)
    p_value = float(torch.special.gammaincc(statistic.new_tensor(degrees / 2), statistic / 2))
    findings.values["earlier_trends"] = {"statistic": float(statistic), "degrees": degrees, "p_value": p_value}
    findings.warn(
        p_value < DIFFERENT_TRENDS,
        InferenceWarning,
        f"The trends of the treated and the controls differ before treatment (p = {p_value:.1g}), which puts parallel "
        "trends in doubt. Look at the EventStudy; add covariates, or allow for anticipation.",
    )


def _testable(comparisons: Comparisons, cells: list[Cell], findings: Findings) -> list[Group]:
    """Each cell if the cohorts are large enough. Otherwise the latest event times, as many as the clusters allow."""
    adoption, counts = comparisons.adoption, Counter(cell.cohort for cell in cells)
    sides = {cell: [adoption.rows[units, cell.period] for units in adoption.units(cell)] for cell in cells}

    def fewest(group: Group) -> int:
        return min(_count_clusters(torch.cat([sides[cell][side] for cell in group]), findings) for side in (0, 1))

    if all(fewest({cell: 1.0}) >= CLUSTERS_PER_CELL * counts[cell.cohort] for cell in cells):
        return [{cell: 1.0} for cell in cells]
    latest = grouped(cells, lambda cell: -cell.event_time).values()
    return [group for number, group in enumerate(latest, 1) if fewest(group) >= FEW * number]


def _count_clusters(rows: Tensor, findings: Findings) -> int:
    """In the dimension that has fewer."""
    return min(len((rows if each is None else each[rows]).unique()) for each in _dimensions(findings))


def _dimensions(findings: Findings) -> list[Tensor | None]:
    sample = findings.sample
    return [sample.clusters] if sample.second_clusters is None else [sample.clusters, sample.second_clusters]
