"""A design for each family of models."""

from lightning_structdl.simulation.design import Design

DESIGNS: dict[str, Design] = {}
