"""What a family of fits is given, and what it must return."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from ._grid import Grid


@dataclass(frozen=True, eq=False)
class Training:
    """Successful simulations to fit, in float64.

    Attributes:
        inputs: `(n, q)`: θ, with logarithms of skewed positive parameters.
        outputs: `(n, d)`: the flattened values that the data have.
        grid: Which outputs are discrete, and so need a probability in place of a density.
        thorough: False while the fit only steers the next round, and should be quick.
        memo: Shared by the families, so that one can build on another's fit.
    """

    inputs: Tensor
    outputs: Tensor
    grid: Grid
    thorough: bool = True
    memo: dict[Any, Any] = field(default_factory=dict)


class Fit(Protocol):
    """A normalised distribution of outputs given inputs.

    `Emulator.to` moves the tensors of a fit that is a named tuple or a module.
    """

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """For `(..., q)` and `(..., d)`, which broadcast. It is differentiable in the inputs."""

    def sample(self, inputs: Tensor) -> Tensor:
        """Outputs `(n, d)` for inputs `(n, q)`, from torch's global generator."""


class Family(Protocol):
    """A way to fit. `Emulator.fit` keeps the one whose fit predicts held-out simulations best.

    docs/emulation.md has an example.
    """

    @property
    def name(self) -> str:
        """In plain words, for the description of a run."""

    def fit(self, training: Training) -> Fit | None:
        """None if the family does not suit these simulations."""
