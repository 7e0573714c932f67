from lightning_structdl.components import Component


class Adversary(Component):
    pass
