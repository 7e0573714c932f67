"""Structural deep learning with valid inference, on PyTorch Lightning."""

from importlib.metadata import version as _version

from lightning_structdl.api import fit
from lightning_structdl.callbacks.aggregation import Aggregation
from lightning_structdl.callbacks.logging import RunLogging
from lightning_structdl.callbacks.stages import InfluenceScores
from lightning_structdl.callbacks.stages import LambdaEstimation
from lightning_structdl.data.sheets import ReadOptions
from lightning_structdl.data.folds import NoSplitting
from lightning_structdl.data.folds import ThreeWay
from lightning_structdl.data.folds import TwoWay
from lightning_structdl.data.module import CrossFitDataModule
from lightning_structdl.endogeneity.adversary import Adversary
from lightning_structdl.endogeneity.control import ControlFunction
from lightning_structdl.engine.space import Restriction
from lightning_structdl.exceptions import DataWarning
from lightning_structdl.exceptions import FitError
from lightning_structdl.exceptions import InferenceWarning
from lightning_structdl.exceptions import InputError
from lightning_structdl.exceptions import OverlapWarning
from lightning_structdl.exceptions import StructDLError
from lightning_structdl.exceptions import StructDLWarning
from lightning_structdl.exceptions import TrainingWarning
from lightning_structdl.exceptions import WeakInstrumentWarning
from lightning_structdl.lambdas.assigned import PropensityLambda
from lightning_structdl.lambdas.assigned import RandomizedLambda
from lightning_structdl.lambdas.constant import ConstantLambda
from lightning_structdl.lambdas.learned import LearnedLambda
from lightning_structdl.lambdas.regressed import RegressedLambda
from lightning_structdl.lambdas.representer import LearnedRepresenter
from lightning_structdl.models.binary import Fractional
from lightning_structdl.models.binary import Logit
from lightning_structdl.models.counts import Poisson
from lightning_structdl.models.linear import Linear
from lightning_structdl.models.structural import StructuralModel
from lightning_structdl.networks.mlp import MLP
from lightning_structdl.networks.training import Training
from lightning_structdl.results.result import Result
from lightning_structdl.results.result import load
from lightning_structdl.simulation.calibration import calibrate
from lightning_structdl.targets.base import Target
from lightning_structdl.targets.effects import AverageParameter
from lightning_structdl.targets.effects import Contrast
from lightning_structdl.targets.effects import MarginalEffect
from lightning_structdl.models.exports import *
from lightning_structdl.targets.exports import *
from lightning_structdl.npiv import *
from lightning_structdl.strategies import *

__version__ = _version("lightning-structdl")

__all__ = [
    "Adversary",
    "Aggregation",
    "AverageParameter",
    "ConstantLambda",
    "Contrast",
    "ControlFunction",
    "CrossFitDataModule",
    "DataWarning",
    "FitError",
    "Fractional",
    "InferenceWarning",
    "InfluenceScores",
    "FoldParallel",
    "InputError",
    "LambdaEstimation",
    "LearnedLambda",
    "LearnedRepresenter",
    "Linear",
    "Logit",
    "MLP",
    "MarginalEffect",
    "NoSplitting",
    "OverlapWarning",
    "Poisson",
    "PropensityLambda",
    "RandomizedLambda",
    "ReadOptions",
    "RegressedLambda",
    "Restriction",
    "Result",
    "RunLogging",
    "StructDLError",
    "StructDLWarning",
    "StructuralModel",
    "Target",
    "ThreeWay",
    "Training",
    "TrainingWarning",
    "TwoWay",
    "WeakInstrumentWarning",
    "calibrate",
    "fit",
    "load",
]
