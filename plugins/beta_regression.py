"""Beta regression, for a rate that lies strictly between 0 and 1."""

from torch import Tensor
from torch.distributions import Beta

import lightning_structdl as sd


class BetaRegression(sd.StructuralModel):
    """A rate in (0, 1): E[Y] = logistic(index), and the variance is E[Y]·(1 − E[Y]) / (1 + precision)."""

    extra_parameters = ("log_precision",)
    expected_hessian = True

    def distribution(self, t: Tensor, theta: Tensor) -> Beta:
        index, precision = self.index(t, theta), theta[..., -1].exp()
        return Beta(index.sigmoid() * precision, (-index).sigmoid() * precision, validate_args=False)

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        return -self.distribution(t, theta).log_prob(y)

    def mean(self, t: Tensor, theta: Tensor) -> Tensor:
        return self.index(t, theta).sigmoid()

    def sample(self, t: Tensor, theta: Tensor) -> Tensor:
        return self.distribution(t, theta).sample()

    def check(self, y: Tensor, name: str) -> None:
        if y.min() <= 0 or y.max() >= 1:
            raise sd.InputError(
                f"outcome {name!r} must lie strictly between 0 and 1 for BetaRegression, but runs from {y.min():g} to "
                f"{y.max():g}. Fractional allows 0 and 1."
            )
