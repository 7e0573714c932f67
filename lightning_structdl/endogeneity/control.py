from lightning_structdl.components import Component


class ControlFunction(Component):
    pass
