"""What the comparison needs to know about an inference problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor, nn
from torch.distributions import Distribution

NUM_DRAWS = 2000


@dataclass(frozen=True)
class Problem:
    """One model with one observation.

    Attributes:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`. sbi's methods call it.
        prior: A torch distribution with event shape `(parameters,)`.
        x_o: The observation, `(*event)`.
        reference: Returns at least `NUM_DRAWS` draws from the true posterior. It is called once,
            and the draws are kept beside the results.
        methods: Methods to run beside sbi's, by name. Each takes this problem and a budget of
            simulations; `PseudoMarginal` makes one from a likelihood estimator.
        embedding: Builds the network through which NPE and SNPE read a flattened simulation.
    """

    simulator: Callable[[Tensor], Tensor]
    prior: Distribution
    x_o: Tensor
    reference: Callable[[], Tensor]
    methods: Mapping[str, Callable[["Problem", int], "Outcome"]] = field(default_factory=dict)
    embedding: Callable[[], nn.Module] = nn.Identity


@dataclass(frozen=True)
class Outcome:
    """What a method returns: draws `(NUM_DRAWS, parameters)`, and what they cost."""

    draws: Tensor
    simulations: int
    training_cpu_seconds: float = 0.0
    note: str = ""
