"""What a family of fits is given, and what it must return."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..._runtime._random import derive_seed
from ._grid import Grid

_RIVALS = 50  # values of θ, among which each x is to find its own


class Layout(NamedTuple):
    """Where the fitted outputs lie within one simulation, which tells a family their neighbours.

    Values that the data lack, that never vary, or that follow from others have no column.

    Attributes:
        shape: Of one simulation, after any summary.
        places: `(d,)`, rising: the index of each column in the flattened simulation.

    Example:
        >>> torch.unravel_index(Layout((3, 2), torch.tensor([0, 1, 5])).places, (3, 2))
        (tensor([0, 0, 2]), tensor([0, 1, 1]))
    """

    shape: tuple[int, ...]
    places: Tensor


@dataclass(frozen=True, eq=False)
class Training:
    """Successful simulations to fit, in float64.

    Attributes:
        inputs: `(n, q)`: θ, with logarithms of skewed positive parameters.
        outputs: `(n, d)`: the flattened values that the data have.
        grid: Which outputs are discrete, and so need a probability in place of a density.
        thorough: False while the fit only steers the next round, and should be quick.
        memo: Shared by the families, so that one can build on another's fit.
        layout: Where the outputs lie within one simulation. None if they have no order.
        observed: `(trials, d)`: the data, if the fit is for particular ones.
        previous: The `warm_start` of this family's fit in the round before, if there was one.
        seed: Of `generator`.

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
    layout: Layout | None = None
    observed: Tensor | None = None
    previous: Mapping[str, Tensor] | None = None
    seed: int = 0

    def generator(self, label: str) -> torch.Generator:
        """A new CPU generator, whose stream depends on these simulations and `label` alone."""
        return torch.Generator().manual_seed(derive_seed(self.seed, label))


class Fit(Protocol):
    """A normalised distribution of outputs given inputs.

    `Emulator.to` moves the tensors of a fit that is a named tuple or a module. A fit may also have:

    - `width`: about how many numbers `log_prob` holds at once for one pair of an input and an
      output, so that batches can be cut to fit in memory.
    - `warm_start`: a dict of tensors, which comes back as `Training.previous` in the next round.
      Unlike a fit, it can be kept in a file, so a study that is reopened goes on alike.
    - `residuals(inputs, outputs)`: `(..., d)`, each standard normal under the fit, given the
      outputs before it. The checks and `robust` read them.
    - `marginal(kept)`: the fit of the outputs that `kept` `(d,)` marks, or None if it has no closed
      form. It spares a new fit for each trial that lacks some values.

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

    Besides `name` and `fit`, a family may have:

    - `cost(training)`: the rough time of a fit, where 1 is the built-in regression's. Cheap
      families run first and win ties, and dear ones that lose are tried again less often.
    - `variants(training)`: other families, such as itself with a longer memory. They are tried
      while this one is among the leaders.
    - `is_thread_safe`: True if `fit` draws only from `training.generator`, so that it may run
      beside other fits. Otherwise torch's global generator is seeded for it.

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


def as_families(families: Any) -> tuple[Family, ...] | None:
    if families is None:
        return None
    given = tuple(families) if isinstance(families, Iterable) else ()
    if not given or not all(
        not isinstance(each, type)
        and isinstance(getattr(each, "name", None), str)
        and callable(getattr(each, "fit", None))
        for each in given
    ):
        raise TypeError(
            "families must be a list of objects that each have a name and a fit method, not "
            f"{families!r}. Leave it out for the built-in ones."
        )
    return given


def width_of(fit: Fit | None, num_outputs: int) -> int:
    """Its `width`, or a guess."""
    return getattr(fit, "width", 24 * num_outputs)


def pairing_scores(
    log_prob: Callable[[Tensor, Tensor], Tensor], inputs: Tensor, outputs: Tensor
) -> Tensor:
    """The log chance that a fit gives each output of its own input, among some of the others.

    Like a posterior, this ignores any factor of the density that is the same for every θ.
    """
    blocks = zip(inputs.split(_RIVALS), outputs.split(_RIVALS), strict=True)
    tables = (log_prob(theta, x[:, None]).nan_to_num(-1e30, -1e30, -1e30) for theta, x in blocks)
    return torch.cat([table.log_softmax(1).diag() for table in tables])


def uniform_like(values: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(values.shape, generator=generator, dtype=values.dtype, device="cpu").to(
        values
    )
