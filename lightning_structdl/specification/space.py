"""The parameters of a bound model, and the structure that the user imposes on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lightning_structdl.core.exceptions import require, unknown
from lightning_structdl.networks.towers import Structure
from lightning_structdl.numerics.coordinates import Bound


@dataclass(frozen=True)
class Restriction:
    """Structure on one parameter.

    Args:
        constant: Whether it is the same for everyone.
        covariates: The only covariates that it depends on.
        lower: A limit that it stays above.
        upper: A limit that it stays below.

    Example:
        >>> import lightning_structdl as sd
        >>> partially_linear = sd.Linear(restrictions={"educ": sd.Restriction(constant=True)})
        >>> downward_sloping = sd.Logit(restrictions={"price": sd.Restriction(upper=0, covariates=["income"])})
    """

    constant: bool = False
    covariates: list[str] | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        require(not (self.constant and self.covariates), "a parameter cannot be constant and also have covariates.")
        ordered = self.lower is None or self.upper is None or self.lower < self.upper
        require(ordered, f"a lower limit ({self.lower}) must be below the upper one ({self.upper}).")


@dataclass(frozen=True)
class Space:
    """The coordinates of θ: the model's parameters, then a constant coefficient for each control.

    Attributes:
        sees: For each, its covariates.
        equation: For each, the equation that it belongs to.
        limits: For each, its lower and upper limit.
        covariates: All the covariates.
        curved_controls: Whether the intercept also gets a network of the controls.
    """

    names: list[str]
    sees: list[list[str]]
    equation: list[int]
    limits: list[tuple[float | None, float | None]]
    covariates: list[str]
    controls: int = 0
    curved_controls: bool = False

    @classmethod
    def of(
        cls,
        names: list[str],
        equations: int,
        restrictions: Mapping[str, Restriction],
        covariates: Sequence[str],
        controls: int,
        curved_controls: bool,
    ) -> "Space":
        require(len(set(names)) == len(names), f"two parameters share a name among {names}. Rename the column.")
        for name, restriction in restrictions.items():
            if name not in names:
                raise unknown("under 'restrictions', the parameter", name, names)
            for covariate in set(restriction.covariates or ()) - set(covariates):
                raise unknown(f"under the restriction on {name!r}, the covariate", covariate, covariates)
        rules = [restrictions.get(name, Restriction()) for name in names] + [Restriction(constant=True)] * controls
        sees = [
            [] if rule.constant else list(covariates if rule.covariates is None else rule.covariates) for rule in rules
        ]
        equation = [index * equations // len(names) for index in range(len(names))] + [0] * controls
        limits = [(rule.lower, rule.upper) for rule in rules]
        names = names + [f"control {index + 1}" for index in range(controls)]
        return cls(names, sees, equation, limits, list(covariates), controls, curved_controls and controls > 0)

    @property
    def classical(self) -> bool:
        """Whether there is no network: nothing is then split or trained."""
        return not any(self.sees) and not self.curved_controls

    @property
    def free(self) -> list[int]:
        """The positions of the parameters that see every covariate and have no limits."""
        whole = (k for k, seen in enumerate(self.sees) if set(seen) == set(self.covariates))
        return [k for k in whole if tuple(self.limits[k]) == (None, None)]

    @property
    def firsts(self) -> list[int]:
        """The position of each equation's first parameter, such as its intercept."""
        return [self.equation.index(each) for each in sorted(set(self.equation))]

    @property
    def restricted(self) -> bool:
        """Whether some parameter is not a free function of all the inputs."""
        return self.controls > 0 or any(set(seen) != set(self.covariates) for seen in self.sees)

    @property
    def reach(self) -> list[set[str]]:
        """What each parameter depends on, with the controls' network as one more input."""
        return [
            set(seen) | ({""} if self.curved_controls and index == 0 else set()) for index, seen in enumerate(self.sees)
        ]

    @property
    def order(self) -> list[int]:
        """From the least restricted to the most."""
        return sorted(range(len(self.names)), key=lambda index: -len(self.reach[index]))

    @property
    def bounds(self) -> list[Bound]:
        return [(index, *self.limits[index]) for index in self.order if tuple(self.limits[index]) != (None, None)]

    @property
    def structure(self) -> Structure:
        return Structure(self.sees, self.controls, [0] if self.curved_controls else [])
