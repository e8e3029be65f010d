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

    Example:
        >>> import torch
        >>> counts = torch.arange(10.0).double()[:, None]
        >>> training = Training(counts / 10, counts, Grid.of(counts))
        >>> training.grid.is_continuous, training.grid.step.tolist()
        (False, [1.0])
    """

    inputs: Tensor
    outputs: Tensor
    grid: Grid
    thorough: bool = True
    memo: dict[Any, Any] = field(default_factory=dict)


class Fit(Protocol):
    """A normalised distribution of outputs given inputs.

    `Emulator.to` moves the tensors of a fit that is a named tuple or a module.

    Example:
        >>> import torch
        >>> class UnitNoise:
        ...     def log_prob(self, inputs, outputs):
        ...         return torch.distributions.Normal(inputs, 1.0).log_prob(outputs).sum(-1)
        ...     def sample(self, inputs):
        ...         return inputs + torch.randn_like(inputs)
        >>> UnitNoise().log_prob(torch.zeros(5, 1, 2), torch.zeros(3, 2)).shape
        torch.Size([5, 3])
    """

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """For `(..., q)` and `(..., d)`, which broadcast. It is differentiable in the inputs."""

    def sample(self, inputs: Tensor) -> Tensor:
        """Outputs `(n, d)` for inputs `(n, q)`, from torch's global generator."""


class Family(Protocol):
    """A way to fit. `Emulator.fit` keeps the one whose fit predicts held-out simulations best.

    Example:
        >>> import torch
        >>> from torch_enkiabc import Emulator
        >>> class Shift:  # a family that serves as its own fit
        ...     name = "theta plus an offset and unit noise"
        ...     def fit(self, training):
        ...         fit = Shift()
        ...         fit.offset = (training.outputs - training.inputs).mean(0)
        ...         return fit
        ...     def log_prob(self, inputs, outputs):
        ...         noise = torch.distributions.Normal(self.offset, 1.0)
        ...         return noise.log_prob(outputs - inputs).sum(-1)
        ...     def sample(self, inputs):
        ...         return inputs + self.offset + torch.randn_like(inputs)
        >>> theta, noise = torch.randn(2, 300, 1)
        >>> Emulator.fit(theta, theta + 5 + noise, families=[Shift()]).family.name
        'theta plus an offset and unit noise'
    """

    @property
    def name(self) -> str:
        """In plain words, for the description of a run."""

    def fit(self, training: Training) -> Fit | None:
        """None if the family does not suit these simulations."""
