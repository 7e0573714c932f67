"""Which terms enter a penalised least-squares problem, and how far each is shrunk.

The problem is to minimise ½ β′(G + diag λ)β − b′β. A term is either absent or large (a spike and a slab: George and
McCulloch 1993), and its penalty λ shrinks it as the posterior mean would, given the other terms. These matrices are
small, and NumPy spends less than torch on each operation.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

LEAST_SHARE = 0.08
"""A term that would keep less than this share of its least-squares coefficient is left out."""
COLLINEAR = 1e-4
"""A term with less than this share of its variance left, beside the others, adds nothing that float32 can tell."""
JITTER, MOST_PENALTY = 1e-6, 1e4
"""Limits on a penalty, relative to the term's own curvature, that keep the system well conditioned."""
LENIENCY = 0.5
"""A term is tried if its χ² statistic passes this multiple of its cost. To stay, it needs about twice its cost."""
UPDATES = 2
"""Each solves the system once. Penalties go on from where the last Newton step left them, so a few are enough."""


@dataclass(frozen=True)
class Problem:
    """G and b, and for each term the following.

    Attributes:
        noise: The variance of its entry of b, over its entry of G's diagonal.
        cost: The log odds against it, before any evidence. A term with −∞ is not penalised.
        family: Terms with the same number from 0 may all be small together, and so shrink by no more than a ridge
            whose strength they estimate. Others have −1.
    """

    gram: Array
    pull: Array
    noise: Array
    cost: Array
    family: NDArray[np.int64]

    def of(self, terms: list[int]) -> "Problem":
        if len(at := np.array(terms)) == len(self.pull) and (np.diff(at) > 0).all():
            return self
        return Problem(
            self.gram.take(at, 0).take(at, 1), *(each[at] for each in (self.pull, self.noise, self.cost, self.family))
        )


def on_one_thread() -> AbstractContextManager[Any]:
    """For NumPy and SciPy. Their threads gain nothing on such matrices, and spin while torch's want the cores."""
    limit: AbstractContextManager[Any] = _libraries().limit(limits=1, user_api="blas")
    return limit


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  It has threads of its own, which are found only once it is loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def as_array(values: Tensor) -> Array:
    return values.cpu().double().numpy()


def log_odds(statistic: Array, cost: Array) -> Array:
    """That a term is large, given its squared t statistic, under the normal prior that suits it best."""
    statistic = np.maximum(statistic, 1.0)
    return (statistic - 1 - np.log(statistic)) / 2 - cost


def chance(odds: Array) -> Array:
    return (1 + np.tanh(odds / 2)) / 2


def kept_share(statistic: Array, cost: Array) -> Array:
    """The posterior mean of a coefficient over its least-squares estimate."""
    return chance(log_odds(statistic, cost)) * (1 - 1 / np.maximum(statistic, 1.0 + 1e-9))


def entrants(problem: Problem, penalties: Array, most: int) -> list[int]:
    """Forward selection among the terms after those that have `penalties`.

    It is lenient, since a term that adds little may yet replace several.
    """
    old, gram = len(penalties), problem.gram
    root = _inverse_root(gram[:old, :old], penalties)
    through = root @ gram[:old, old:]
    left, pull = gram[old:, old:], problem.pull[old:] - (root @ problem.pull[:old]) @ through
    noise, cost, least = problem.noise[old:], problem.cost[old:], COLLINEAR * gram.diagonal()[old:] + 1e-12
    own, found = left.diagonal() - (through * through).sum(0), list[int]()
    through, threshold = np.vstack([through, np.zeros((max(most, 0), len(pull)))]), LENIENCY * cost
    while len(found) < min(most, len(pull)):
        worth = np.where(own > least, pull**2 / (np.maximum(own, least) * noise) - threshold, -np.inf)
        if not worth[best := int(worth.argmax())] > 1:
            break
        along = through[old + len(found)] = (left[best] - through[:, best] @ through) / own[best] ** 0.5
        pull, own = pull - along * (pull[best] / own[best] ** 0.5), own - along * along
        found.append(old + best)
    return found


def survivors(problem: Problem, penalties: Array) -> tuple[list[int], Array]:
    """Backward elimination among the terms of no family. Returns those that stay, and a first penalty for each."""
    judged = (problem.family < 0) & np.isfinite(problem.cost)
    if not len(places := np.flatnonzero(judged)):
        return list(range(len(judged))), penalties
    penalties = np.where(judged, COLLINEAR * problem.gram.diagonal(), penalties)
    root = _inverse_root(problem.gram, penalties)
    estimate, inverse = (root @ problem.pull) @ root[:, places], root[:, places].T @ root[:, places]
    noise, cost, stays = problem.noise[places], problem.cost[places].copy(), np.ones(len(judged), dtype=bool)
    while True:
        own = np.maximum(inverse.diagonal(), 1e-30)
        statistic = estimate**2 / (own * noise)
        worst = int((statistic - 2 * cost).argmin())
        if cost[worst] == -np.inf or kept_share(statistic[worst], cost[worst]) > LEAST_SHARE:
            share = kept_share(statistic, problem.cost[places]).clip(LEAST_SHARE)
            penalties[places] = (1 - share) / (share * own)
            break
        stays[places[worst]], cost[worst], along = False, -np.inf, inverse[worst] / own[worst]
        estimate, inverse = estimate - along * estimate[worst], inverse - along[:, None] * inverse[worst]
    return np.flatnonzero(stays).tolist(), penalties[stays]


def shrink(problem: Problem, penalties: Array) -> tuple[Array, Array, Array]:
    """The penalties after some updates, and each term's kept share and squared t statistic."""
    size, free = problem.gram.diagonal().clip(1e-12), np.isinf(problem.cost)
    for _ in range(UPDATES):
        penalties = penalties.clip(JITTER * size, MOST_PENALTY * size)
        root = _inverse_root(problem.gram, penalties)
        own = np.einsum("ij,ij->j", root, root)
        # What each term would have with no penalty of its own: its curvature beside the others, and its coefficient.
        curvature = (1 / own - penalties).clip(JITTER * size)
        estimate, variance = (root @ problem.pull) @ root / (own * curvature), problem.noise / curvature
        spread = _spreads(estimate, variance, problem)
        statistic = estimate**2 / (variance + spread)
        small = spread / (variance + spread)
        share = (small + (1 - small) * kept_share(statistic, problem.cost)).clip(1 / MOST_PENALTY, 1)
        # Half way, since terms that stand in for each other would otherwise leave together and return together.
        penalties = np.where(free, 0.0, np.sqrt(penalties * curvature * (1 - share) / share))
    return penalties.clip(JITTER * size), np.where(free, 1.0, share), estimate**2 / variance


def solve(problem: Problem, penalties: Array) -> Array:
    from scipy.linalg.lapack import dpotrs

    found: Array = dpotrs(_cholesky(problem.gram, penalties), problem.pull, lower=True)[0]
    return found


def _spreads(estimate: Array, variance: Array, problem: Problem) -> Array:
    """For each term, the variance of its family's small coefficients, by Fisher scoring. Zero for a term with none."""
    family, squares = problem.family + 1, estimate**2
    spread = np.where(family > 0, variance, 0.0)
    for _ in range(UPDATES):
        total = variance + spread
        weights = chance(-log_odds(squares / total, problem.cost)) / total**2
        sums, sizes = np.bincount(family, weights * (squares - variance)), np.bincount(family, weights)
        spread = (sums / sizes.clip(1e-30)).clip(0)[family] * (family > 0)
    return spread


def inverse_of(gram: Array, penalties: Array) -> Array:
    root = _inverse_root(gram, penalties)
    return root.T @ root


def _inverse_root(gram: Array, penalties: Array) -> Array:
    """R, with R′R the inverse of the penalised system."""
    from scipy.linalg.lapack import dtrtri

    root: Array = dtrtri(_cholesky(gram, penalties), lower=True, overwrite_c=True)[0]
    return root


def _cholesky(gram: Array, penalties: Array) -> Array:
    """Raises LinAlgError unless the penalised system is positive definite."""
    from scipy.linalg.lapack import dpotrf

    system = gram.copy()
    system.flat[:: len(gram) + 1] += penalties + JITTER * gram.diagonal() + 1e-12
    factor, failed = dpotrf(system.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return np.asarray(factor)
