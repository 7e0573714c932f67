"""Whether a series has left many weak effects, of which none would earn a term alone."""

from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.series.terms import Kind, SeriesColumns, selected

DIFFUSE = 2.5
"""The z statistic above which it has."""


def is_diffuse(x: Tensor, columns: SeriesColumns, gradient: Tensor) -> bool:
    """A score test of all the cosines in x (columns, rows) together, for each output's gradient (outputs, rows).

    It is that of Goeman, van de Geer and van Houwelingen (2006). Ignoring that cosines are correlated costs only time.
    """
    if not (waves := columns.of_kind(Kind.WAVE)):
        return False
    x, gradient = selected(x, waves), gradient - gradient.mean(1, keepdim=True)
    seen = x.new_tensor(columns.seen)[:, waves]
    squares, variances = (gradient @ x.T).square() * seen, gradient.square() @ x.square_().T * seen
    return bool(((squares - variances).sum(1) / (2 * variances.square().sum(1) + TINY_FLOAT32).sqrt()).max() > DIFFUSE)
