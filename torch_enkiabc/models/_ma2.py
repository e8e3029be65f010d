"""The moving-average model of order two."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._runtime._checks import count
from ._priors import InvertibleMA2
from ._task import Device, Task, constant, likelihood_inputs, parameter_rows, synthetic_data

_THETA = [0.6, 0.2]


def ma2(length: int = 50, *, seed: int = 0, device: Device = None) -> Task:
    """xₜ = wₜ + θ₁ wₜ₋₁ + θ₂ wₜ₋₂ with standard normal w, and its exact likelihood.

    The prior is uniform on the triangle |θ₁| ≤ 1 + θ₂ ≤ 2, where the model is identifiable. The
    data are the raw series, simulated at θ = (0.6, 0.2).

    Args:
        length: The number of values in the series.
        seed: Picks the data set.
        device: Where the prior and the data live.

    Example:
        >>> task = ma2()
        >>> task.log_likelihood(task.prior.sample((7,)), task.x_o).shape
        torch.Size([7])
    """
    length = count(length, "length")
    simulator = partial(_simulate, length=length)
    return Task(
        simulator=simulator,
        prior=InvertibleMA2(constant([0.0, 0.0], device)),
        x_o=synthetic_data(simulator, _THETA, seed, device),
        theta_true=constant(_THETA, device),
        names=("theta_1", "theta_2"),
        log_likelihood=partial(_log_likelihood, length=length),
    )


def _simulate(theta: Any, *, length: int) -> Tensor:
    theta = parameter_rows(theta, 2)
    noise = normal_like(theta.new_empty(len(theta), length + 2))
    series = torch.addcmul(noise[:, 2:], theta[:, :1], noise[:, 1:-1])
    return series.addcmul_(theta[:, 1:], noise[:, :-2])


def _log_likelihood(theta: Any, x_o: Any, epsilon: float = 0.0, *, length: int) -> Tensor:
    """Factor the banded covariance as L D Lᵀ, one row at a time, in time linear in `length`."""
    theta, data, noise = likelihood_inputs(theta, x_o, epsilon, 2, length)
    first, second = theta[..., :1], theta[..., 1:]
    lag_0, lag_1, lag_2 = 1 + first**2 + second**2 + noise, first * (1 + second), second
    # Before the series starts, a precision of zero gives the missing values no weight.
    zero = torch.zeros_like(first)
    precisions, errors, weight_1, total = (zero, zero), (zero, zero), zero, zero
    for value in data.T:
        weight_2 = lag_2 * precisions[1]
        covariance = lag_1 - lag_2 * weight_1
        weight_1 = covariance * precisions[0]
        variance = lag_0 - weight_1 * covariance - weight_2 * lag_2
        error = value - weight_1 * errors[0] - weight_2 * errors[1]
        total = total + error**2 / variance + (2 * math.pi * variance).log()
        precisions, errors = (1 / variance, precisions[0]), (error, errors[0])
    return -0.5 * total.sum(-1)
