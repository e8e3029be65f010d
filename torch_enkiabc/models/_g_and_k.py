"""The g-and-k distribution, which is defined by its quantile function."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._runtime._checks import count
from ._priors import box_uniform
from ._task import Device, Task, constant, parameter_rows, synthetic_data

_THETA = [3.0, 1.0, 2.0, 0.5]


def g_and_k(size: int = 1000, *, seed: int = 0, device: Device = None) -> Task:
    """iid draws of A + B (1 + 0.8 tanh(g z / 2)) (1 + z²)ᵏ z, with standard normal z.

    θ = (A, B, g, k) has a uniform prior on [0, 10]⁴, and the data are simulated at (3, 1, 2, 0.5).
    Pass `task.summary` to the estimator. It gives a location, a scale, a skewness and a kurtosis
    from the octiles E₁ … E₇: E₄, E₆ − E₂, (E₆ + E₂ − 2 E₄) / (E₆ − E₂) and
    (E₇ − E₅ + E₃ − E₁) / (E₆ − E₂).

    Args:
        size: The number of draws in one simulation.
        seed: Picks the data set.
        device: Where the prior and the data live.

    Example:
        >>> task = g_and_k()
        >>> task.summary(task.simulator(task.prior.sample((5,)))).shape
        torch.Size([5, 4])
    """
    simulator = partial(_simulate, size=count(size, "size", 8))
    return Task(
        simulator=simulator,
        prior=box_uniform(constant([0] * 4, device), constant([10] * 4, device)),
        x_o=synthetic_data(simulator, _THETA, seed, device),
        theta_true=constant(_THETA, device),
        names=("A", "B", "g", "k"),
        summary=_octile_summaries,
    )


def _simulate(theta: Any, *, size: int) -> Tensor:
    theta = parameter_rows(theta, 4)
    location, scale, skewness, kurtosis = theta[:, :, None].unbind(1)
    z = normal_like(theta.new_empty(len(theta), size))
    tails = z.square().log1p_().mul_(kurtosis).exp_()
    return location + scale * (1 + 0.8 * (skewness / 2 * z).tanh_()) * tails * z


def _octile_summaries(data: Tensor) -> Tensor:
    # On the CPU, NumPy's vectorised sort is many times faster than torch's.
    is_cpu = data.device.type == "cpu"
    ordered = torch.from_numpy(np.sort(data.detach().numpy())) if is_cpu else data.sort().values
    # Missing values sort to the end, and are left out.
    last = ((~data.isnan()).sum(1, keepdim=True) - 1).clamp(min=0)
    positions = torch.cat([last.double() * (i / 8) for i in range(1, 8)], 1)
    below, above = (ordered.gather(1, i.long()) for i in (positions.floor(), positions.ceil()))
    e1, e2, e3, e4, e5, e6, e7 = below.lerp(above, positions.frac().to(data.dtype)).unbind(1)
    spread = e6 - e2
    return torch.stack([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread], 1)
