"""Coverage of group effects, simultaneous intervals and price targets, and the size of the heterogeneity test.

Every target of a draw shares one fit with the default settings.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

import lightning_structdl as sd
from lightning_structdl.data.sample import Columns
from lightning_structdl.numerics.bootstrap import simultaneous_critical_value
from lightning_structdl.simulation import smooth
from lightning_structdl.simulation.design import Array, Design, logistic, table
from lightning_structdl.simulation.study import replicate

SLOPE = sd.AverageParameter("t")
PRICES, COST, LIMITS = [1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0], 0.5, (0.5, 4.5)
POPULATION = 2_000_000


@dataclass(frozen=True)
class Family:
    """Estimates that are judged together: one true value for each, or None if it depends on the fit."""

    name: str
    target: sd.Target
    truth: list[float] | None


class TrueSortedEffects(sd.SortedEffects):
    """The true slope's mean over the rows of the groups that the fit made."""

    def value(self, model: sd.StructuralModel, t: Tensor, theta: Tensor, x: Columns) -> Tensor:
        member = self.membership(theta[:, 1:].detach())
        slope = 1 + x["x0"] / 2 + x["x1"] * x["x2"] / 2 + (torch.pi * x["x3"]).cos() / 2
        return torch.cat([member * slope[:, None, None], member], dim=1).flatten(1)


def demand_parameters(alpha: Array, beta: Array) -> tuple[Array, Array]:
    return 2.5 + 0.7 * alpha, -0.9 - 0.4 * beta


def pricing(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """Logit demand, at prices that follow a confounder. The true parameters stay in the table."""
    p = smooth.Population.draw(random, rows)
    (a, b), price = demand_parameters(p.alpha, p.beta), 2.4 + p.confounder / 4 + random.uniform(-2, 2, rows)
    return table(p.x, y=random.binomial(1, logistic(a + b * price)), t=price, a=a, b=b)


def best_price(a: Array, b: Array) -> Array:
    return np.clip(COST - (1 + special.lambertw(np.exp(a + b * COST - 1)).real) / b, *LIMITS)


def profit(a: Array, b: Array, price: Array | float) -> Array:
    return (price - COST) * logistic(a + b * price)


def slope_families(slope: float) -> list[Family]:
    """For a true slope of `slope` times β, whose mean given x0 is 1 + x0/2."""
    return [
        Family("groups", sd.ByGroup(SLOPE, "x0", bins=4), [slope * (1 + at / 8) for at in (-3, -1, 1, 3)]),
        Family("projection", sd.Projection(SLOPE, ["x0", "x1"]), [slope, slope / 2, 0]),
        Family("sorted", sd.SortedEffects(SLOPE), None if slope else [0] * 4),
        Family("test", sd.Heterogeneity(SLOPE), [0]),
    ]


def families(name: str) -> list[Family]:
    p = smooth.Population.draw(np.random.default_rng(10**6), POPULATION)
    if name == "null":
        return slope_families(0)
    if name == "binary":
        on_treated = np.average(p.beta, weights=logistic(1.5 * p.confounder))
        return [*slope_families(1), Family("effect on treated", sd.EffectOnTreated(), [on_treated])]
    a, b = demand_parameters(p.alpha, p.beta)
    best = best_price(a, b)
    return [
        Family("demand curve", sd.MeanOutcome(PRICES), [logistic(a + b * price).mean() for price in PRICES]),
        Family("estimated policy", sd.EstimatedPolicyProfit(*LIMITS, cost=COST), [profit(a, b, best).mean()]),
    ]


DESIGNS = {
    "null": Design(smooth.null, 0.0),
    "binary": Design(smooth.binary, 1.0),
    "pricing": Design(pricing, np.nan, model=sd.Logit),
}


def judge(name: str, chosen: list[Family], result: sd.Result, frame: pd.DataFrame) -> list[dict[str, object]]:
    """For each family: its errors, its standard errors and its simultaneous critical value."""
    estimates, covariance, rows, start = result.tidy()["estimate"].to_numpy(), result.covariance.to_numpy(), [], 0
    for family in chosen:
        truth = np.array(family.truth or estimates[-4:])
        own, start = slice(start, start + len(truth)), start + len(truth)
        critical = simultaneous_critical_value(torch.tensor(covariance[own, own]), 0.95, 0)
        errors, spreads = estimates[own] - truth, covariance.diagonal()[own] ** 0.5
        rows.append({"family": family.name, "errors": errors, "std_errors": spreads, "critical": critical})
    if name == "pricing":
        # The estimated policy earns less than the optimum by its regret.
        a, b = frame["a"].to_numpy(), frame["b"].to_numpy()
        regret = profit(a, b, best_price(a, b)) - profit(a, b, best_price(*result.parameters.to_numpy().T))
        rows[-1] = {**rows[-1], "errors": rows[-1]["errors"] + regret.mean()}
    return rows


def study(name: str, seeds: range, rows: int | None) -> pd.DataFrame:
    design, chosen, judged = DESIGNS[name], families(name), []
    targets = [family.target for family in chosen] + [TrueSortedEffects(SLOPE)] * (name == "binary")

    def trial(seed: int) -> sd.Result:
        result = sd.fit(design.model(), design.data(seed, rows), targets, seed=seed, enable_progress_bar=False)
        judged.extend(judge(name, chosen, result, design.draw(seed, rows)))
        return result

    replicate(trial, seeds)
    summaries = []
    for family, draws in pd.DataFrame(judged).groupby("family", sort=False):
        errors, spreads = np.stack(draws["errors"]), np.stack(draws["std_errors"])
        # Where no fold finds any variation, the test's estimate and its error are both zero, and it does not reject.
        sizes = abs(errors) / np.maximum(spreads, np.finfo(float).eps)
        summaries.append(
            {
                "design": name,
                "family": family,
                "failed": len(seeds) - len(draws),
                "bias": errors.mean(),
                "std_error": np.sqrt((spreads**2).mean()),
                "rmse": np.sqrt((errors**2).mean()),
                "pointwise": (sizes <= stats.norm.isf(0.025)).mean(1).sum() / len(seeds),
                "simultaneous": (sizes.max(1) <= draws["critical"]).sum() / len(seeds),
            }
        )
    return pd.DataFrame(summaries)


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rows", type=int)
    options = parser.parse_args(arguments)
    print("Coverage of 95% intervals. For 'test' it is the share of draws that do not reject at 5%.")
    tables = []
    for name in options.designs:
        tables.append(study(name, range(options.first_seed, options.first_seed + options.draws), options.rows))
        print(tables[-1].to_string(index=False, float_format="{:.4f}".format), flush=True)
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    main()
