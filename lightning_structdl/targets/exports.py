"""The targets that the package exports beside the three basic ones."""

from lightning_structdl.targets.custom import Average, Combination, MomentCondition
from lightning_structdl.targets.demand import ConsumerSurplus, Elasticity, ReturnsToScale, WillingnessToPay
from lightning_structdl.targets.effects import Curvature, EffectOnTreated, MeanOutcome
from lightning_structdl.targets.heterogeneity import ByGroup, Heterogeneity, Projection, SortedEffects
from lightning_structdl.targets.policies import (
    EstimatedPolicyProfit,
    OptimalPrice,
    OptimalProfit,
    PersonalizationGain,
    PolicyValue,
)

__all__ = [
    "Average",
    "ByGroup",
    "Combination",
    "ConsumerSurplus",
    "Curvature",
    "EffectOnTreated",
    "Elasticity",
    "EstimatedPolicyProfit",
    "Heterogeneity",
    "MeanOutcome",
    "MomentCondition",
    "OptimalPrice",
    "OptimalProfit",
    "PersonalizationGain",
    "PolicyValue",
    "Projection",
    "ReturnsToScale",
    "SortedEffects",
    "WillingnessToPay",
]
