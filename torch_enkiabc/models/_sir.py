"""A stochastic epidemic, with the common-cold counts from Tristan da Cunha."""

from torch import Tensor

from ..simulation.networks._network import ReactionNetwork
from ._priors import LogUniform
from ._task import Device, Task, constant, parameter_rows

# Days 1 to 21, as the pints package tabulates them. Its sources are named in the docstring.
_INFECTED = [1, 1, 3, 7, 6, 10, 13, 13, 14, 14, 17, 10, 6, 6, 4, 3, 1, 1, 1, 1, 0]
_RECOVERED = [0, 0, 0, 0, 5, 7, 8, 13, 13, 16, 17, 24, 30, 31, 33, 34, 36, 36, 36, 36, 37]


def sir(*, device: Device = None) -> Task:
    """The SIR jump process, with real data: a common-cold outbreak on Tristan da Cunha.

    Infections occur at rate θ₁ S I and recoveries at rate θ₂ I. On day 1 one person is infected
    and θ₃ are susceptible, a number that is rounded up or down at random. A simulation is
    `(21, 2)`: the infected and the recovered on days 1 to 21. The priors are log-uniform on
    [0.001, 1], [0.01, 3] and [36, 100]; 36 people caught the cold after the first.

    The counts are those of the `pints` package, which takes them from Toni, Welch, Strelkowa,
    Ipsen and Stumpf (2009), Hammond and Tyrrell (1971), and Shibli, Gooch, Lewis and Tyrrell
    (1971). They are real, so `theta_true` is None.

    Args:
        device: Where the prior and the data live.

    Example:
        >>> task = sir()
        >>> task.simulator(task.prior.sample((5,))).shape
        torch.Size([5, 21, 2])
    """
    network = ReactionNetwork(
        ["susceptible + infected -> 2 infected", "infected -> recovered"],
        {"susceptible": _initial_susceptible, "infected": 1, "recovered": 0},
        times=range(1, 22),
        rates=_rates,
        observed=["infected", "recovered"],
        start_time=1,
    )
    return Task(
        simulator=network,
        prior=LogUniform(constant([0.001, 0.01, 36], device), constant([1, 3, 100], device)),
        x_o=constant(list(zip(_INFECTED, _RECOVERED, strict=True)), device),
        theta_true=None,
        names=("infection", "recovery", "initial_susceptible"),
        state_space=network,
    )


def _rates(theta: Tensor) -> Tensor:
    return theta[:, :2]


def _initial_susceptible(theta: Tensor) -> Tensor:
    return parameter_rows(theta, 3)[:, 2]
