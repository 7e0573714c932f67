"""The models that the package exports besides the first four."""

from lightning_structdl.models.binary import Probit
from lightning_structdl.models.censored import Tobit

__all__ = ["Probit", "Tobit"]
