"""Nonparametric instrumental variables: average derivatives by sieve minimum distance (Chen, Chen and Tamer)."""

from lightning_structdl.npiv.bases import Polynomial, Splines
from lightning_structdl.npiv.model import NPIV
from lightning_structdl.npiv.targets import WeightedMarginalEffect
from lightning_structdl.npiv.variance import NeighbourVariance, ProjectedVariance

__all__ = ["NPIV", "NeighbourVariance", "Polynomial", "ProjectedVariance", "Splines", "WeightedMarginalEffect"]
