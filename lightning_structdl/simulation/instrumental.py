"""The designs of Chen, Chen and Tamer."""

from lightning_structdl.simulation.design import Design

DESIGNS: dict[str, Design] = {}
