"""A design for each family of models."""

from lightning_structdl.models.censored import Tobit
from lightning_structdl.simulation import smooth
from lightning_structdl.simulation.design import Design

DESIGNS: dict[str, Design] = {"tobit": Design(smooth.tobit, 1.0, model=Tobit)}
