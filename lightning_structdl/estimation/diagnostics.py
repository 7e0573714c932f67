"""What could make an interval wrong: measured for every run, with a warning and a remedy when it is bad."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import InferenceWarning
from lightning_structdl.estimation.records import FoldRecord
from lightning_structdl.numerics.moments import cluster_totals
from lightning_structdl.specification.findings import Findings

FEW_CLUSTERS = 30
"""With fewer, cluster-robust errors are known to be too small."""
FEW_TREATED = 6
"""With fewer clusters in an arm they are too, however many the other arms have."""
DOMINANT_SHARE, DOMINANT_MULTIPLE = 1 / 3, 20
"""A unit dominates if it makes this share of the variance, and this many times an equal share."""
DISAGREEMENT = 0.001
"""The p-value below which folds disagree. It is small, since every run is tested."""
NAMED_ROWS = 5
"""How many of the most influential rows are listed."""
_UNSEEN = "whose own shocks a cluster-robust error cannot see, so the interval is too narrow. Use a permutation test."


def diagnose_scores(records: Sequence[FoldRecord], scores: Tensor, widening: Tensor, findings: Findings) -> None:
    """What holds for any model: the scores (rows, k) must behave like many small, alike terms."""
    sample = findings.sample
    centred = sample.weights[:, None] * (scores - sample.weights @ scores / len(sample))
    dimensions = [sample.clusters] + ([] if sample.second_clusters is None else [sample.second_clusters])
    totals = [cluster_totals(centred, each).square() for each in dimensions]
    # With two dimensions, the one whose largest cluster stands out more.
    shares = max(((each / each.sum(0)).nan_to_num(0.0) for each in totals), key=_prominence)
    unit = "row" if sample.clusters is None else "cluster"
    largest, worst = float(shares.max()), int(shares.amax(0).argmax())
    top = sample.frame.index[centred[:, worst].abs().topk(min(NAMED_ROWS, len(sample))).indices.numpy()]
    findings.values["scores"] = {
        "largest_variance_share": largest,
        "most_influential_rows": [str(row) for row in top],
        "widening": float(widening.max()),
    }
    findings.warn(
        _prominence(shares) > 1,
        InferenceWarning,
        f"One {unit} makes {largest:.0%} of the variance of {findings.labels[worst]} (see row "
        f"{top.tolist()[0]!r}), so its "
        "interval is unreliable. Look for an error or an extreme treatment there, "
        "and report the estimate without it too.",
    )
    findings.warn(
        (sample.cluster_count or FEW_CLUSTERS) < FEW_CLUSTERS,
        InferenceWarning,
        f"There are only {sample.cluster_count} clusters, so cluster-robust intervals may be too narrow. Treat them as "
        "optimistic, or cluster at a finer level if the design allows.",
    )
    for clusters in (sample.clusters, sample.second_clusters):
        _few_treated_clusters(clusters, findings)
    if len(records) > 1 and sample.second_clusters is None:  # Folds that share a cluster are not independent.
        _fold_agreement([record.rows for record in records], centred, totals[0].sum(0), findings)


def _prominence(shares: Tensor) -> float:
    """The largest of the units' shares of the variance (units, k), over the share from which it dominates."""
    return float(shares.max()) / max(DOMINANT_SHARE, DOMINANT_MULTIPLE / len(shares))


def _few_treated_clusters(numbers: Tensor | None, findings: Findings) -> None:
    """A cluster-robust error sees an arm's noise only in how that arm's clusters differ from each other."""
    sample, layout = findings.sample, findings.sample.layout
    if numbers is None or layout.options:
        return
    clusters = numbers.cpu().numpy()
    for name in layout.treatments + layout.instruments:
        values = sample.frame[name]
        if sample.panel is not None:  # Only changes within a unit count.
            changing = len(numbers[sample.panel.straddling(torch.from_numpy(values.factorize()[0]))].unique())
            if 0 < changing < min(FEW_TREATED, clusters.max() + 1):
                message = f"{name!r} changes within a unit in only {changing} cluster{'s' * (changing > 1)}, {_UNSEEN}"
                findings.warnings.append(InferenceWarning(message))
                continue
        arms = values if name in layout.levels else values == values.mode().iloc[0]
        if name not in layout.levels and values.nunique() > 2 and arms.mean() < 0.5:
            continue  # A dose that most rows get in some amount.
        fewest = min(len(set(clusters[(arms == arm).to_numpy()])) for arm in arms.unique())
        findings.warn(
            fewest < min(FEW_TREATED, clusters.max() + 1),
            InferenceWarning,
            f"One side of the comparison in {name!r} lies in only {fewest} cluster{'s' * (fewest > 1)}, {_UNSEEN}",
        )


def _fold_agreement(rows: list[Tensor], centred: Tensor, variance: Tensor, findings: Findings) -> None:
    statistic = sum(centred[each].sum(0).square() / (variance * len(each) / len(centred)) for each in rows)
    tails = torch.special.gammaincc(centred.new_tensor((len(rows) - 1) / 2), statistic / 2).nan_to_num(1.0)
    p_value = min(float(tails.min()) * len(tails), 1.0)
    findings.values["folds"] = {"agreement_p_value": p_value}
    findings.warn(
        p_value < DISAGREEMENT,
        InferenceWarning,
        f"The folds disagree about {findings.labels[int(tails.argmin())]} more than chance allows (p = {p_value:.1g}). "
        "Set data.repeats to 5 or more, and data.cluster if rows are not independent.",
    )
