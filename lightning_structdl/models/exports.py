"""The models that the package exports besides the first four, and the loading of users' own."""

from lightning_structdl.models.binary import Probit
from lightning_structdl.models.censored import Tobit
from lightning_structdl.models.choice import ConditionalLogit, MultinomialLogit
from lightning_structdl.models.continuous import Gamma, Gaussian
from lightning_structdl.models.counts import NegativeBinomial
from lightning_structdl.models.instrumental import ReducedFormIV
from lightning_structdl.models.markets import CobbDouglas, ShareLogit
from lightning_structdl.models.robust import Absolute, Cauchy, Huber, Quantile
from lightning_structdl.plugins import PluginWarning, load_plugins

__all__ = [
    "Absolute",
    "Cauchy",
    "CobbDouglas",
    "ConditionalLogit",
    "Gamma",
    "Gaussian",
    "Huber",
    "MultinomialLogit",
    "NegativeBinomial",
    "PluginWarning",
    "Probit",
    "Quantile",
    "ReducedFormIV",
    "ShareLogit",
    "Tobit",
    "load_plugins",
]
