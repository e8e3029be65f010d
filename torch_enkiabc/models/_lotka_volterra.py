"""The stochastic predator–prey model."""

import math

from ..simulation.networks._network import ReactionNetwork
from ._priors import LogUniform
from ._task import Device, Task, constant

# Darren Wilkinson's LVperfect data, from the smfsb package, at times 0, 2, …, 30.
_PREY = [50, 145, 265, 64, 35, 52, 201, 305, 26, 19, 90, 334, 61, 15, 24, 145]
_PREDATORS = [100, 93, 248, 341, 166, 79, 54, 331, 364, 129, 50, 137, 508, 194, 65, 40]


def lotka_volterra(*, max_population: int | None = 10_000, device: Device = None) -> Task:
    """The Lotka–Volterra jump process, with Darren Wilkinson's `LVperfect` data.

    θ holds the rates of prey birth, predation and predator death, each log-uniform on
    [e⁻⁶, e²]. A simulation is `(16, 2)`: prey and predators at times 0, 2, …, 30, starting from
    (50, 100). The data were generated at θ = (1, 0.005, 0.6).

    Args:
        max_population: A path freezes once either species reaches this count.
        device: Where the prior and the data live.

    Example:
        >>> task = lotka_volterra()
        >>> task.simulator(task.theta_true.expand(100, 3)).shape
        torch.Size([100, 16, 2])
    """
    network = ReactionNetwork(
        ["prey -> 2 prey", "prey + predator -> 2 predator", "predator ->"],
        {"prey": _PREY[0], "predator": _PREDATORS[0]},
        times=range(0, 31, 2),
        max_population=max_population,
    )
    return Task(
        simulator=network,
        prior=LogUniform(constant([math.exp(-6)] * 3, device), constant([math.exp(2)] * 3, device)),
        x_o=constant(list(zip(_PREY, _PREDATORS, strict=True)), device),
        theta_true=constant([1.0, 0.005, 0.6], device),
        names=("prey_birth", "predation", "predator_death"),
        state_space=network,
    )
