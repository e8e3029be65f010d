"""The Gaussian example of the IEnKI-ABC paper."""

import math
from functools import partial
from typing import Any

from torch import Tensor
from torch.distributions import Independent, Normal

from .._numerics._noise import normal_like
from .._runtime._checks import count
from ._task import Device, Task, constant, likelihood_inputs, parameter_rows


def gaussian(dimension: int = 1, *, device: Device = None) -> Task:
    """x ~ N(θ, I), observed at x = 0, with the prior θ ~ N(0, I).

    Under a Gaussian kernel of SD ε the likelihood is N(x | θ, (1 + ε²) I), so the posterior is
    N(0, (1 + ε²) / (2 + ε²) I).

    Args:
        dimension: The size of both θ and x.
        device: Where the prior and the data live.

    Example:
        >>> task = gaussian()
        >>> round(task.log_likelihood(task.theta_true, task.x_o, epsilon=0.1).item(), 4)
        -0.9239
    """
    dimension = count(dimension, "dimension")
    zeros = constant([0.0] * dimension, device)
    return Task(
        simulator=partial(_simulate, dimension=dimension),
        prior=Independent(Normal(zeros, zeros + 1), 1),
        x_o=zeros.clone(),
        theta_true=zeros.clone(),
        names=("mean",) if dimension == 1 else tuple(f"mean_{i + 1}" for i in range(dimension)),
        log_likelihood=partial(_log_likelihood, dimension=dimension),
    )


def _simulate(theta: Any, *, dimension: int) -> Tensor:
    theta = parameter_rows(theta, dimension)
    return theta + normal_like(theta)


def _log_likelihood(theta: Any, x_o: Any, epsilon: float = 0.0, *, dimension: int) -> Tensor:
    theta, data, noise = likelihood_inputs(theta, x_o, epsilon, dimension, dimension)
    squares = (data - theta[..., None, :]).square() / (1 + noise)
    return -0.5 * (squares + math.log(2 * math.pi * (1 + noise))).sum((-2, -1))
